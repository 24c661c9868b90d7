#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "common/macros.h"
#include "initiator-tools/hint/layout.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

#define SECTOR UINT64_C(512)
#define TOP makedev(254, 0)

static int print_run(void *context, dev_t device, uint64_t offset, uint64_t length)
{
	char *text = context;

	sprintf(text + strlen(text), "%u:%u %u+%u;", major(device), minor(device),
		(unsigned int)(offset / SECTOR), (unsigned int)(length / SECTOR));
	return 0;
}

/* Tables as Linux prints them, of 254:0 and of 254:1. */
static const struct {
	const char *top, *lower;
	unsigned int start, length;
	const char *runs;
} stacks[] = {
	{ "0 100 linear 8:0 2048\n100 50 linear 8:16 8\n", "", 90, 20, "8:0 2138+10;8:16 8+10;" },
	{ "0 100 linear 8:0 0", "", 96, 50, "8:0 96+4;" },
	{ "0 4096 striped 2 128 8:0 2048 8:16 64\n", "", 120, 400, "8:0 2168+144;8:16 64+256;" },
	{ "0 4096 striped 2 128 8:0 0 8:16 0\n", "", 130, 8, "8:16 2+8;" },
	{ "0 100 crypt aes-xts-plain64 --- 7 254:1 32 1 allow_discards\n",
	  "0 200 linear 8:0 1000\n", 1, 2, "8:0 1033+2;" },
	/* pvmove has finished one segment and is copying the next. */
	{ "0 200 linear 254:1 0\n",
	  "0 100 linear 8:16 0\n100 100 mirror core 1 1024 2 8:0 500 8:16 100 1 handle_errors\n",
	  99, 3, "8:16 99+1;8:0 500+2;8:16 100+2;" },
	{ "0 100 snapshot-origin 254:1\n", "0 100 linear 8:0 8\n", 5, 5, "8:0 13+5;" },
	{ "0 10 error \n10 10 linear 8:0 0\n20 10 zero \n", "", 0, 30, "8:0 0+10;" },
};

START_TEST(finds_the_places_of_known_stacks)
{
	struct layout layout = { 0 };
	char runs[200] = "";

	ck_assert_int_eq(layout_add_table(&layout, TOP, stacks[_i].top, NULL), 0);
	ck_assert_int_eq(layout_add_table(&layout, TOP + 1, stacks[_i].lower, NULL), 0);
	layout_translate(&layout, TOP, stacks[_i].start * SECTOR, stacks[_i].length * SECTOR,
			 print_run, runs);
	ck_assert_str_eq(runs, stacks[_i].runs);
	layout_free(&layout);
}
END_TEST

static const struct {
	const char *table;
	int result;
} refused[] = {
	{ "0 100 thin \n", -EOPNOTSUPP },
	{ "0 8 linear 8:0 0\n8 8 cache \n", -EOPNOTSUPP },
	{ "0 100 raid raid5_ls\n", -EOPNOTSUPP },
	{ "0 100 snapshot \n", -EOPNOTSUPP },
	{ "0 100 linear 8:0\n100 100 linear 8:0 0\n", -EINVAL },
	{ "0 100 linear sda 0\n", -EINVAL },
	{ "0 100 striped 0 128\n", -EINVAL },
	{ "0 100 striped 2 0 8:0 0 8:16 0\n", -EINVAL },
	{ "0 100 striped 4000000000 8 8:0 0\n", -EINVAL },
	{ "0 99999999999999999999 linear 8:0 0\n", -EINVAL },
	{ "0 100 crypt \n", -EINVAL },
	{ "0 100\n", -EINVAL },
};

START_TEST(does_not_guess)
{
	struct layout layout = { 0 };

	ck_assert_int_eq(layout_add_table(&layout, TOP, refused[_i].table, NULL),
			 refused[_i].result);
	layout_free(&layout);
}
END_TEST

START_TEST(ends_where_tables_loop)
{
	struct layout layout = { 0 };

	ck_assert_int_eq(layout_add_table(&layout, TOP, "0 8 linear 254:0 0", NULL), 0);
	ck_assert_int_eq(layout_translate(&layout, TOP, 0, SECTOR, print_run, NULL), -ELOOP);
	layout_free(&layout);
}
END_TEST

START_TEST(notices_a_move_within_one_disk)
{
	struct layout before = { 0 }, same = { 0 }, after = { 0 };

	layout_add_table(&before, TOP, "0 8 linear 8:0 0", NULL);
	layout_add_linear(&same, TOP, 8 * SECTOR, (struct layout_leg){ makedev(8, 0), 0 });
	layout_add_table(&after, TOP, "0 8 linear 8:0 8", NULL);
	ck_assert(layout_equal(&before, &same));
	ck_assert(!layout_equal(&before, &after));
	layout_free(&before);
	layout_free(&same);
	layout_free(&after);
}
END_TEST

static const char *const published[][3] = {
	{ "crypt", "aes-xts-plain64 5ec2e7 0 8:0 32 1 allow_discards",
	  "aes-xts-plain64 ------ 0 8:0 32" },
	{ "crypt", "aes 5ec2e7", "" },
	{ "integrity", "8:0 0 32 J 1 internal_hash:hmac(sha256):5ec2e7", "" },
	{ "raid", "raid5_ls 3 128 region_size 1024", "raid5_ls" },
	{ "linear", "8:0 2048", "8:0 2048" },
};

START_TEST(publishes_no_keys)
{
	char arguments[100];

	snprintf(arguments, sizeof(arguments), "%s", published[_i][1]);
	arguments[layout_public_arguments(published[_i][0], arguments)] = '\0';
	ck_assert_str_eq(arguments, published[_i][2]);
}
END_TEST

/* Device n lies on devices n + 1 and up, and the last few are disks. */
#define LAYERS 3
#define DEVICES (LAYERS + 3)
#define SEGMENTS 4
#define SEGMENT_SECTORS 48
#define DEVICE_SECTORS (SEGMENTS * SEGMENT_SECTORS)

struct model {
	struct model_segment {
		unsigned int chunk, legs, device[3], offset[3];
	} segments[LAYERS][SEGMENTS];
	int visits[DEVICES][DEVICE_SECTORS];
};

/* One sector at a time, as the kernel does it. */
static void follow_sector(struct model *model, unsigned int device, unsigned int sector)
{
	if (device >= LAYERS) {
		model->visits[device][sector]++;
		return;
	}

	const struct model_segment *segment = &model->segments[device][sector / SEGMENT_SECTORS];
	unsigned int within = sector % SEGMENT_SECTORS, chunk = segment->chunk;

	for (unsigned int leg = 0; leg < segment->legs; leg++)
		if (!chunk)
			follow_sector(model, segment->device[leg], segment->offset[leg] + within);
		else if (within / chunk % segment->legs == leg)
			follow_sector(model, segment->device[leg],
				      segment->offset[leg] +
					      within / chunk / segment->legs * chunk +
					      within % chunk);
}

static int cancel_run(void *context, dev_t device, uint64_t offset, uint64_t length)
{
	struct model *model = context;

	for (uint64_t sector = offset / SECTOR; sector < (offset + length) / SECTOR; sector++)
		model->visits[minor(device)][sector]--;
	return 0;
}

static void invent_segment(struct model_segment *segment, unsigned int device, char *line,
			   uint64_t *seed)
{
	segment->legs = 1 + random_below(seed, 3);
	segment->chunk = random_below(seed, 3) ? 1U << random_below(seed, 4) : 0;
	if (segment->chunk)
		line += sprintf(line, "striped %u %u", segment->legs, segment->chunk);
	else if (segment->legs > 1)
		line += sprintf(line, "mirror core 2 8 nosync %u", segment->legs);
	else
		line += sprintf(line, "linear");
	for (unsigned int leg = 0; leg < segment->legs; leg++) {
		segment->device[leg] = device + 1 + random_below(seed, DEVICES - device - 1);
		segment->offset[leg] = random_below(seed, DEVICE_SECTORS - SEGMENT_SECTORS);
		line += sprintf(line, " 254:%u %u", segment->device[leg], segment->offset[leg]);
	}
}

START_TEST(agrees_with_following_each_sector)
{
	static const struct model empty;

	for (uint64_t round = 0; round < 2000; round++) {
		struct model model = empty;
		struct layout layout = { 0 };
		uint64_t seed = round;

		for (unsigned int n = 0; n < LAYERS * SEGMENTS; n++) {
			char line[200];
			int length = sprintf(line, "%u %u ", n % SEGMENTS * SEGMENT_SECTORS,
					     SEGMENT_SECTORS);

			invent_segment(&model.segments[n / SEGMENTS][n % SEGMENTS], n / SEGMENTS,
				       line + length, &seed);
			if (layout_add_table(&layout, TOP + n / SEGMENTS, line, NULL))
				ck_abort_msg("refused: %s", line);
		}

		unsigned int start = random_below(&seed, DEVICE_SECTORS);
		unsigned int length = random_below(&seed, DEVICE_SECTORS - start + 1);

		for (unsigned int sector = start; sector < start + length; sector++)
			follow_sector(&model, 0, sector);
		layout_translate(&layout, TOP, start * SECTOR, length * SECTOR, cancel_run, &model);
		ck_assert_msg(!memcmp(model.visits, empty.visits, sizeof(empty.visits)), "seed %u",
			      (unsigned int)round);
		layout_free(&layout);
	}
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("layout");
	TCase *tests = tcase_create("all");

	tcase_add_loop_test(tests, finds_the_places_of_known_stacks, 0, ARRAY_LENGTH(stacks));
	tcase_add_loop_test(tests, does_not_guess, 0, ARRAY_LENGTH(refused));
	tcase_add_test(tests, ends_where_tables_loop);
	tcase_add_test(tests, notices_a_move_within_one_disk);
	tcase_add_loop_test(tests, publishes_no_keys, 0, ARRAY_LENGTH(published));
	tcase_add_test(tests, agrees_with_following_each_sector);
	suite_add_tcase(suite, tests);
	return suite;
}

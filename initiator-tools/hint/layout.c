#include "initiator-tools/hint/layout.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "common/macros.h"

#define TABLE_SECTOR 512
#define MOST_SECTORS (UINT64_C(1) << 52) /* so that sums of bytes cannot overflow */
#define MOST_LAYERS 32			 /* tables that were read at different times may loop */

void layout_free(struct layout *layout)
{
	free(layout->segments);
	free(layout->legs);
	*layout = (struct layout){ 0 };
}

bool layout_equal(const struct layout *a, const struct layout *b)
{
	if (a->segment_count != b->segment_count || a->leg_count != b->leg_count)
		return false;
	for (size_t i = 0; i < a->segment_count; i++) {
		const struct layout_segment *one = &a->segments[i], *other = &b->segments[i];

		if (one->device != other->device || one->start != other->start ||
		    one->length != other->length || one->chunk != other->chunk ||
		    one->leg_count != other->leg_count)
			return false;
	}
	for (size_t i = 0; i < a->leg_count; i++)
		if (a->legs[i].device != b->legs[i].device ||
		    a->legs[i].offset != b->legs[i].offset)
			return false;
	return true;
}

static int add_segment(struct layout *layout, struct layout_segment segment)
{
	void *segments = reallocarray(layout->segments, layout->segment_count + 1, sizeof(segment));

	if (!segments)
		return -ENOMEM;
	segment.first_leg = layout->leg_count;
	layout->segments = segments;
	layout->segments[layout->segment_count++] = segment;
	return 0;
}

/* To the last segment. */
static int add_leg(struct layout *layout, struct layout_leg leg)
{
	void *legs = reallocarray(layout->legs, layout->leg_count + 1, sizeof(leg));

	if (!legs)
		return -ENOMEM;
	layout->legs = legs;
	layout->legs[layout->leg_count++] = leg;
	layout->segments[layout->segment_count - 1].leg_count++;
	return 0;
}

int layout_add_linear(struct layout *layout, dev_t device, uint64_t length, struct layout_leg lower)
{
	int result =
		add_segment(layout, (struct layout_segment){ .device = device, .length = length });

	return result ? result : add_leg(layout, lower);
}

/* The rest of a table's line. Reading past its end, or a bad number, sets `malformed`. */
struct words {
	const char *next;
	bool malformed;
};

static size_t take_word(struct words *words, const char **word)
{
	*word = words->next + strspn(words->next, " ");

	size_t length = strcspn(*word, " \n");

	words->next = *word + length;
	words->malformed |= !length;
	return length;
}

static void skip_words(struct words *words, uint64_t count)
{
	for (const char *word; count && !words->malformed; count--)
		take_word(words, &word);
}

static uint64_t parse_number(struct words *words, const char *text, const char *end)
{
	uint64_t number = 0;

	words->malformed |= text == end;
	for (; text < end && !words->malformed; text++) {
		number = 10 * number + (*text - '0');
		words->malformed = *text < '0' || *text > '9' || number > MOST_SECTORS;
	}
	return words->malformed ? 0 : number;
}

static uint64_t take_number(struct words *words)
{
	const char *word;
	size_t length = take_word(words, &word);

	return parse_number(words, word, word + length);
}

static dev_t take_device(struct words *words)
{
	const char *word;
	size_t length = take_word(words, &word);
	const char *colon = memchr(word, ':', length);

	words->malformed |= !colon;
	if (!colon)
		return 0;

	uint64_t major_number = parse_number(words, word, colon);

	return makedev(major_number, parse_number(words, colon + 1, word + length));
}

/* Each is "DEVICE OFFSET". */
static int take_legs(struct layout *layout, struct words *words, uint64_t count)
{
	int result = 0;

	words->malformed |= !count;
	for (; count && !result && !words->malformed; count--) {
		dev_t device = take_device(words);

		result = add_leg(layout,
				 (struct layout_leg){ device, take_number(words) * TABLE_SECTOR });
	}
	return result;
}

static int take_linear(struct layout *layout, struct words *words)
{
	return take_legs(layout, words, 1);
}

static int take_striped(struct layout *layout, struct words *words)
{
	uint64_t count = take_number(words), chunk = take_number(words);

	words->malformed |= !chunk;
	layout->segments[layout->segment_count - 1].chunk = chunk * TABLE_SECTOR;
	return take_legs(layout, words, count);
}

/* The cipher, the key and the first IV come before the device. */
static int take_crypt(struct layout *layout, struct words *words)
{
	skip_words(words, 3);
	return take_legs(layout, words, 1);
}

/* What pvmove copies with. A log's type and its counted arguments come before the legs. */
static int take_mirror(struct layout *layout, struct words *words)
{
	skip_words(words, 1);
	skip_words(words, take_number(words));
	return take_legs(layout, words, take_number(words));
}

/* A volume keeps its own data in place while it has snapshots. */
static int take_origin(struct layout *layout, struct words *words)
{
	uint64_t start = layout->segments[layout->segment_count - 1].start;

	return add_leg(layout, (struct layout_leg){ take_device(words), start });
}

static int take_nothing(struct layout *layout, struct words *words)
{
	(void)layout;
	(void)words;
	return 0;
}

static const struct segment_type {
	const char *name;
	int (*take)(struct layout *layout, struct words *words);
} segment_types[] = {
	{ "linear", take_linear }, { "striped", take_striped }, { "crypt", take_crypt },
	{ "mirror", take_mirror }, { "error", take_nothing },	{ "snapshot-origin", take_origin },
	{ "zero", take_nothing },
};

static const struct segment_type *find_type(const char *name, size_t length)
{
	for (size_t i = 0; i < ARRAY_LENGTH(segment_types); i++)
		if (strlen(segment_types[i].name) == length &&
		    !memcmp(segment_types[i].name, name, length))
			return &segment_types[i];
	return NULL;
}

int layout_add_table(struct layout *layout, dev_t device, const char *table, struct error *error)
{
	for (const char *line = table, *name; *line; line += *line == '\n') {
		struct words words = { .next = line };
		struct layout_segment segment = { .device = device };

		segment.start = take_number(&words) * TABLE_SECTOR;
		segment.length = take_number(&words) * TABLE_SECTOR;

		size_t length = take_word(&words, &name);
		const struct segment_type *type = find_type(name, length);

		if (!type && !words.malformed)
			return error_set(
				error, -EOPNOTSUPP,
				"is a %.*s volume, which decides for itself where data goes",
				(int)length, name);
		if (type && (add_segment(layout, segment) || type->take(layout, &words)))
			return error_set(error, -ENOMEM, "has a table too large for the memory");
		if (words.malformed)
			return error_set(error, -EINVAL, "has a malformed table");
		line = strchrnul(line, '\n');
	}
	return 0;
}

size_t layout_public_arguments(const char *type, char *arguments)
{
	struct words words = { .next = arguments };
	const char *key;

	if (strcmp(type, "crypt") == 0) {
		skip_words(&words, 1);

		size_t length = take_word(&words, &key);

		memset(arguments + (key - arguments), '-', length);
		skip_words(&words, 3);
		return words.malformed ? 0 : words.next - arguments;
	}
	/* The level. Types that are not known here may have keys anywhere. */
	if (strcmp(type, "raid") == 0)
		return strcspn(arguments, " ");
	return find_type(type, strlen(type)) ? strlen(arguments) : 0;
}

/* How many of a segment's bytes before `position` are on one of its legs. */
static uint64_t bytes_on_leg(const struct layout_segment *segment, size_t leg, uint64_t position)
{
	if (!segment->chunk)
		return position;

	uint64_t chunks = position / segment->chunk, turn = chunks % segment->leg_count;
	uint64_t bytes = chunks / segment->leg_count * segment->chunk;

	if (leg == turn)
		return bytes + position % segment->chunk;
	return leg < turn ? bytes + segment->chunk : bytes;
}

struct walk {
	const struct layout *layout;
	layout_visitor *visit;
	void *context;
};

/* One leg's chunks are neighbours there, so a run of any length is one run on each leg. */
static int descend(const struct walk *walk, int depth, dev_t device, uint64_t start, uint64_t end)
{
	const struct layout *layout = walk->layout;
	bool at_bottom = true;
	int result = 0;

	if (start >= end)
		return 0;
	if (depth > MOST_LAYERS)
		return -ELOOP;
	for (size_t i = 0; i < layout->segment_count && !result; i++) {
		const struct layout_segment *segment = &layout->segments[i];

		if (segment->device != device)
			continue;
		at_bottom = false;
		if (end <= segment->start || start >= segment->start + segment->length)
			continue;

		uint64_t from = MAX(start, segment->start) - segment->start;
		uint64_t to = MIN(end - segment->start, segment->length);

		for (size_t n = 0; n < segment->leg_count && !result; n++) {
			const struct layout_leg *leg = &layout->legs[segment->first_leg + n];

			result = descend(walk, depth + 1, leg->device,
					 leg->offset + bytes_on_leg(segment, n, from),
					 leg->offset + bytes_on_leg(segment, n, to));
		}
	}
	return at_bottom ? walk->visit(walk->context, device, start, end - start) : result;
}

int layout_translate(const struct layout *layout, dev_t device, uint64_t offset, uint64_t length,
		     layout_visitor *visit, void *context)
{
	return descend(&(struct walk){ layout, visit, context }, 0, device, offset,
		       offset + length);
}

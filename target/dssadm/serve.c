#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "common/cli.h"
#include "common/listener.h"
#include "common/macros.h"
#include "target/admin/request.h"
#include "target/dssadm/commands.h"
#include "target/dssadm/fields.h"
#include "target/dssadm/interrupt.h"
#include "target/dssadm/tgtd.h"

#define DEFAULT_PORT "3260"
#define DEFAULT_IQN "iqn.2026-01.org.tgt-dss:storage"
#define MAX_ALLOWED 64

static const char help[] =
	"usage: dssadm serve --cache SSD --backing HDD [--backing HDD]... [OPTION]...\n"
	"Runs a private, stock tgtd in the foreground, with the disks as LUNs 1, 2 and so on. Needs\n"
	"neither installation nor root. ^C stops it; dirty data stays in the cache.\n\n"
	"  --portal ADDRESS[:PORT]  where to listen (default: 127.0.0.1:3260; port 0: any free one)\n"
	"  --iqn NAME               the target's name (default: " DEFAULT_IQN ")\n"
	"  --allow ADDRESS[/BITS]   admit only these initiators; may be repeated (default: all)\n"
	"  --sector-size 512|4096   (default: 512)\n"
	"  --verbose                show tgtd's own messages too\n"
	"  --json                   announce the LUNs as one line of JSON\n\n"
	"Examples:\n"
	"  dssadm serve --cache cache.img --backing disk.img\n"
	"  dssadm serve --cache /dev/nvme0n1 --backing /dev/sdb --portal 10.0.0.1 --allow 10.0.0.2\n";

struct service {
	const char *cache, *portal, *iqn, *sector_size;
	const char *disks[CACHE_MAX_VOLUMES], *allowed[MAX_ALLOWED];
	size_t disk_count, allowed_count;
	bool json;
	struct listener_text bound; /* the portal in numbers, as tgtd shows it */
	struct tgtd tgtd;
};

static const char *without_comma(const char *option, const char *text)
{
	if (strchr(text, ','))
		cli_misuse("%s: tgtd cannot take '%s', which has a comma; use a link to it", option,
			   text);
	return text;
}

static void parse(struct service *service, int argc, char **argv)
{
	static const struct option flags[] = {
		{ "cache", required_argument, NULL, 'c' },
		{ "backing", required_argument, NULL, 'b' },
		{ "portal", required_argument, NULL, 'p' },
		{ "iqn", required_argument, NULL, 'i' },
		{ "allow", required_argument, NULL, 'a' },
		{ "sector-size", required_argument, NULL, 's' },
		{ "verbose", no_argument, NULL, 'v' },
		{ "json", no_argument, NULL, 'j' },
		{ 0 },
	};
	int option;

	while ((option = cli_next_option(argc, argv, "", flags, help)) != -1) {
		if ((option == 'b' && service->disk_count == CACHE_MAX_VOLUMES) ||
		    (option == 'a' && service->allowed_count == MAX_ALLOWED))
			cli_misuse("at most %d disks and %d addresses", CACHE_MAX_VOLUMES,
				   MAX_ALLOWED);
		if (option == 'c')
			service->cache = without_comma("--cache", optarg);
		if (option == 'b')
			service->disks[service->disk_count++] = without_comma("--backing", optarg);
		if (option == 'p')
			service->portal = optarg;
		if (option == 'i')
			service->iqn = optarg;
		if (option == 'a')
			service->allowed[service->allowed_count++] = optarg;
		if (option == 's')
			service->sector_size = optarg;
		service->tgtd.verbose |= option == 'v';
		service->json |= option == 'j';
	}
	cli_expect_operands(argc, argv, 0, 0, "");
	if (!service->cache || !service->disk_count)
		cli_misuse("expected --cache SSD and --backing HDD");
	if (strcmp(service->sector_size, "512") != 0 && strcmp(service->sector_size, "4096") != 0)
		cli_misuse("--sector-size must be 512 or 4096");
	if (!*service->iqn || strlen(service->iqn) > 223 || strpbrk(service->iqn, " ,/="))
		cli_misuse("--iqn: '%s' is not an iSCSI name, such as " DEFAULT_IQN, service->iqn);
}

/* Binds the portal for a moment: tgtd would not say why it cannot, nor which port it was given. */
static int try_portal(struct service *service)
{
	const char *colon = strrchr(service->portal, ':');
	bool has_port = colon ? !strchr(colon, ']')
			      : !service->portal[strspn(service->portal, "0123456789")];
	struct sockaddr_storage address;
	struct error error;
	char text[128];

	snprintf(text, sizeof(text), "%s%s", service->portal, has_port ? "" : ":" DEFAULT_PORT);
	if (listener_parse(text, &address, &error))
		cli_misuse("--portal: %s", error.message);

	int descriptor = listener_open(&address, &error);

	if (descriptor < 0)
		return cli_fail("--portal: %s", error.message);
	close(descriptor);
	service->bound = listener_format((struct sockaddr *)&address);
	if (!service->allowed_count && !listener_is_loopback(&address))
		cli_warn("whoever reaches %s can write to these disks; see --allow",
			 service->bound.text);
	return CLI_OK;
}

static int add_luns(struct service *service)
{
	char options[PATH_MAX + 8];
	char number[24];

	snprintf(options, sizeof(options), "cache=%s", service->cache);
	for (size_t i = 0; i < service->disk_count; i++) {
		snprintf(number, sizeof(number), "%zu", i + 1);
		if (!tgtd_tell(&service->tgtd, "new", "logicalunit", "--tid", "1", "--lun", number,
			       "--bstype", "dss", "--backing-store", service->disks[i], "--bsopts",
			       options, "--blocksize", service->sector_size, NULL))
			return cli_fail("cannot serve %s", service->disks[i]);
	}
	return CLI_OK;
}

static int open_portal(struct service *service)
{
	struct tgtd *tgtd = &service->tgtd;
	char parameter[sizeof(service->bound) + 8];

	if (!service->allowed_count)
		service->allowed[service->allowed_count++] = "ALL";
	for (size_t i = 0; i < service->allowed_count; i++)
		if (!tgtd_tell(tgtd, "bind", "target", "--tid", "1", "--initiator-address",
			       service->allowed[i], NULL))
			return cli_fail("cannot admit %s: %s", service->allowed[i], tgtd->reply);
	snprintf(parameter, sizeof(parameter), "portal=%s", service->bound.text);
	if (!tgtd_tell(tgtd, "new", "portal", "--param", parameter, NULL) ||
	    !tgtd_tell(tgtd, "show", "portal", NULL) || !strstr(tgtd->reply, service->bound.text))
		return cli_fail("tgtd cannot listen on %s; choose another with --portal",
				service->bound.text);
	return CLI_OK;
}

static void announce(const struct service *service)
{
	json_t *luns = json_array();
	json_t *all = json_pack("{s:s, s:o, s:i, s:o}", "portal", service->bound.text, "iqn",
				admin_string(service->iqn), "tgtd_pid", service->tgtd.process,
				"luns", luns);
	char url[512];

	for (size_t i = 0; all && i < service->disk_count; i++) {
		snprintf(url, sizeof(url), "iscsi://%s/%s/%zu", service->bound.text, service->iqn,
			 i + 1);
		json_array_append_new(luns, json_pack("{s:o, s:o}", "url", admin_string(url),
						      "backing", admin_string(service->disks[i])));
		if (!service->json)
			printf("Serving %s as %s\n", service->disks[i], url);
	}
	if (service->json) {
		json_dumpf(all, stdout, 0);
		putchar('\n');
	}
	json_decref(all);
	fflush(stdout);
}

static int run(struct service *service, int interrupts)
{
	struct tgtd *tgtd = &service->tgtd;
	struct pollfd events[] = { { .fd = interrupts, .events = POLLIN },
				   { .fd = tgtd->log, .events = POLLIN } };

	if (!tgtd_tell(tgtd, "new", "target", "--tid", "1", "--targetname", service->iqn, NULL))
		return cli_fail("cannot make the target %s: %s", service->iqn, tgtd->reply);
	if (add_luns(service) || open_portal(service))
		return CLI_FAILED;
	announce(service);
	while (!events[0].revents && tgtd_relay(tgtd))
		poll(events, ARRAY_LENGTH(events), -1);
	return CLI_OK;
}

int serve_main(int argc, char **argv)
{
	struct service service = { .portal = "127.0.0.1",
				   .iqn = DEFAULT_IQN,
				   .sector_size = "512" };
	struct error error;

	parse(&service, argc, argv);
	if (try_portal(&service))
		return CLI_FAILED;

	int interrupts = interrupt_descriptor();

	/* Whoever read the announcement may be gone, and that must not stop the target. */
	signal(SIGPIPE, SIG_IGN);
	if (tgtd_start(&service.tgtd, &error))
		return cli_fail("%s", error.message);

	int status = run(&service, interrupts);

	if (!tgtd_stop(&service.tgtd))
		return cli_fail("tgtd ended abruptly; acknowledged writes are safe in the cache");
	return status;
}

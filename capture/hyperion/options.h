/* The options that commands share: where the archive is, and which packets are meant. */
#pragma once

#include "capture/cluster/cluster.h"
#include "capture/writer/writer.h"
#include "common/cli.h"

enum shared_option {
	OPTION_VOLUME = 256,
	OPTION_JSON,
	OPTION_SOCKET,
	OPTION_FROM,
	OPTION_TO,
	OPTION_STREAM,
	OPTION_BPF,
	OPTION_LIST,
	OPTION_NO_INDEX,
	OPTION_EXPLAIN,
	OPTION_NATS, /* and upwards, in the order of CLUSTER_OPTIONS */
	OPTION_NATS_LAST = OPTION_NATS + 8,
	FIRST_OWN_OPTION,
};

/* clang-format off */
#define VOLUME_OPTIONS \
	{ "volume", required_argument, NULL, OPTION_VOLUME }, \
	{ "json", no_argument, NULL, OPTION_JSON }
#define SOURCE_OPTIONS \
	VOLUME_OPTIONS, \
	{ "socket", required_argument, NULL, OPTION_SOCKET }
#define CLUSTER_OPTIONS \
	{ "nats", required_argument, NULL, OPTION_NATS }, \
	{ "nats-user", required_argument, NULL, OPTION_NATS + 1 }, \
	{ "nats-password-file", required_argument, NULL, OPTION_NATS + 2 }, \
	{ "nats-token-file", required_argument, NULL, OPTION_NATS + 3 }, \
	{ "nats-credentials", required_argument, NULL, OPTION_NATS + 4 }, \
	{ "nats-ca", required_argument, NULL, OPTION_NATS + 5 }, \
	{ "nats-certificate", required_argument, NULL, OPTION_NATS + 6 }, \
	{ "nats-key", required_argument, NULL, OPTION_NATS + 7 }, \
	{ "nats-timeout", required_argument, NULL, OPTION_NATS + 8 }
#define SELECTION_OPTIONS \
	{ "from", required_argument, NULL, OPTION_FROM }, \
	{ "to", required_argument, NULL, OPTION_TO }, \
	{ "stream", required_argument, NULL, OPTION_STREAM }, \
	{ "bpf", required_argument, NULL, OPTION_BPF }, \
	{ "list", required_argument, NULL, OPTION_LIST }, \
	{ "no-index", no_argument, NULL, OPTION_NO_INDEX }, \
	{ "explain", no_argument, NULL, OPTION_EXPLAIN }
/* clang-format on */

#define VOLUME_HELP                                                                             \
	"  --volume V       a file, a block device or iscsi://HOST[:PORT]/IQN/LUN; repeat it\n" \
	"                   for each device of a striped volume\n"                              \
	"  --json           print JSON\n"
#define SOURCE_HELP \
	VOLUME_HELP \
	"  --socket PATH    in place of --volume: ask the recorder on this control socket\n"
#define CLUSTER_HELP                                                                              \
	"  --nats URL       ask every monitor on this NATS server. The exit status is 3 if one\n" \
	"                   is missing from the answer\n"                                         \
	"  --nats-user NAME --nats-password-file FILE, --nats-token-file FILE,\n"                 \
	"  --nats-credentials FILE\n"                                                             \
	"                   three ways to log in\n"                                               \
	"  --nats-ca FILE, --nats-certificate FILE --nats-key FILE\n"                             \
	"                   for TLS: whom to trust, and who we are\n"                             \
	"  --nats-timeout T give up on a monitor that is silent this long (default 10s)\n"
#define SELECTION_HELP                                                                               \
	"  --from TIME      from this time on: 2026-12-20 14:00, RFC 3339, epoch seconds, 15m ago\n" \
	"  --to TIME        before this time\n"                                                      \
	"  --stream NAME    only this stream; repeat it for more\n"                                  \
	"  --bpf FILTER     only packets that this libpcap filter accepts too\n"                     \
	"  --list FILE      only packets with one of these addresses, networks and names, one a\n"   \
	"                   line; - is standard input. Says which entries were seen\n"               \
	"  --no-index       read every packet\n"                                                     \
	"  --explain        show the plan and the bytes read, on standard error\n"

struct archive_source {
	struct streamfs_location location;
	const char *socket;
	bool is_cluster;
	struct cluster_settings cluster;
	bool json;
};

/* Returns whether the option was one of SOURCE_OPTIONS or CLUSTER_OPTIONS. */
bool source_option(struct archive_source *source, int option);
/* Exits unless a volume was named. */
void source_require_volume(const struct archive_source *source);
/* Returns an exit status, having said what went wrong. */
int source_open(const struct archive_source *source, struct archive **archive);
/* Opens, makes the change if it names a stream, asks for the status and closes. */
int source_change_stream(const struct archive_source *source,
			 const struct archive_stream_change *change, json_t **status);
/* Opens, asks and closes. */
int source_ask(const struct archive_source *source, const struct archive_question *question,
	       json_t **answer);

struct selection {
	struct archive_query query;
	bool explain;
	char *streams;
	char *expression;
	struct array list;
};

void selection_init(struct selection *selection);
void selection_option(struct selection *selection, int option);
/* Takes the operands as the expression. Exits if the query is malformed. */
void selection_finish(struct selection *selection, int argc, char **argv);
void selection_free(struct selection *selection);

/* The place of the option's value among the words, which end with NULL. Exits if it is none. */
int option_choice(const char *option, const char *const *words);

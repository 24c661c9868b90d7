#include "capture/hyperion/options.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "capture/control/control.h"
#include "capture/expression/list.h"
#include "common/macros.h"
#include "common/units.h"
#include "initiator-tools/libdss/dss.h"

/* Keeps a copy of the URL, and hides its passwords from ps. */
static const char *take_volume(char *argument)
{
	char *path = strdup(argument);

	if (!path)
		exit(cli_fail("out of memory"));
	dss_hide_password(argument);
	return path;
}

#ifdef WITH_CLUSTER
static void take_cluster_option(struct archive_source *source, int option)
{
	static const struct option options[] = { CLUSTER_OPTIONS };
	const char *name = options[option - OPTION_NATS].name;
	struct error error;

	if (!source->is_cluster)
		cluster_settings_init(&source->cluster);
	source->is_cluster = true;
	if (cluster_settings_set(&source->cluster,
				 option == OPTION_NATS ? name : name + strlen("nats-"), optarg,
				 &error))
		cli_misuse("--%s: %s", name, error.message);
	if (option == OPTION_NATS)
		cluster_hide_credentials(optarg);
}

static int open_cluster(const struct archive_source *source, struct archive **archive)
{
	struct error error;

	if (source->location.count || source->socket)
		cli_misuse("the --nats options go with neither --volume nor --socket");
	if (cluster_open(&source->cluster, archive, &error))
		cli_misuse("%s", error.message);
	return CLI_OK;
}
#else
static void take_cluster_option(struct archive_source *source, int option)
{
	(void)source, (void)option;
	cli_misuse("this program was built without its cluster part");
}
#endif

bool source_option(struct archive_source *source, int option)
{
	struct streamfs_location *location = &source->location;

	if (option == OPTION_VOLUME && location->count == STREAMFS_MAX_DEVICES)
		cli_misuse("a volume has at most %d devices", STREAMFS_MAX_DEVICES);
	if (option == OPTION_VOLUME)
		location->paths[location->count++] = take_volume(optarg);
	else if (option == OPTION_SOCKET)
		source->socket = optarg;
	else if (option >= OPTION_NATS && option <= OPTION_NATS_LAST)
		take_cluster_option(source, option);
	else if (option == OPTION_JSON)
		source->json = true;
	else
		return false;
	return true;
}

void source_require_volume(const struct archive_source *source)
{
	if (!source->location.count)
		cli_misuse("name a volume with --volume");
}

int source_open(const struct archive_source *source, struct archive **archive)
{
	struct error error;
	int result;

#ifdef WITH_CLUSTER
	if (source->is_cluster)
		return open_cluster(source, archive);
#endif
	if (source->socket) {
		result = archive_connect(source->socket, archive, &error);
	} else {
		source_require_volume(source);
		result = archive_find(&source->location, archive, &error);
	}
	return result ? cli_fail("%s", error.message) : CLI_OK;
}

int source_change_stream(const struct archive_source *source,
			 const struct archive_stream_change *change, json_t **status)
{
	struct archive *archive;
	struct error error;
	int result = source_open(source, &archive);

	if (result)
		return result;
	if (change->name)
		result = archive_change_stream(archive, change, &error);
	if (!result)
		result = archive_ask(archive, &(struct archive_question){ .kind = ASK_STATUS },
				     status, &error);
	archive_close(archive);
	return result ? cli_fail("%s", error.message) : CLI_OK;
}

int source_ask(const struct archive_source *source, const struct archive_question *question,
	       json_t **answer)
{
	struct archive *archive;
	struct error error;
	int status = source_open(source, &archive);

	if (status)
		return status;
	if (archive_ask(archive, question, answer, &error))
		status = cli_fail("%s", error.message);
	archive_close(archive);
	return status;
}

static void append_word(char **text, const char *separator, const char *word)
{
	char *longer;

	if (asprintf(&longer, "%s%s%s", *text ? *text : "", *text ? separator : "", word) < 0)
		exit(cli_fail("out of memory"));
	free(*text);
	*text = longer;
}

void selection_init(struct selection *selection)
{
	*selection = (struct selection){ 0 };
	archive_query_init(&selection->query);
}

static int64_t time_option(const char *option)
{
	uint64_t time = cli_time(option, optarg);

	return (int64_t)MIN(time, INT64_MAX);
}

/* Adds a file's lines to the list. */
static void read_list(struct array *list, const char *path)
{
	const size_t step = 65536;
	bool named = strcmp(path, "-") != 0;
	FILE *file = named ? fopen(path, "re") : stdin;
	size_t start = list->size;
	char *room = NULL;

	while (file && !feof(file) && !ferror(file) && list->size <= LIST_MAX_SIZE) {
		room = array_reserve(list, step + 2);
		if (!room)
			exit(cli_fail("out of memory"));
		list->size += fread(room, 1, step, file);
	}
	if (!file || ferror(file))
		exit(cli_fail("cannot read the list %s: %s", path, strerror(errno)));
	if (named)
		fclose(file);
	if (!room)
		return;
	if (memchr((char *)list->data + start, 0, list->size - start))
		cli_misuse("the list %s is not plain text; unpack it, or save it as UTF-8", path);
	memcpy((char *)list->data + list->size++, "\n", 2);
}

void selection_option(struct selection *selection, int option)
{
	struct archive_query *query = &selection->query;

	if (option == OPTION_FROM)
		query->from = time_option("--from");
	else if (option == OPTION_TO)
		query->to = time_option("--to");
	else if (option == OPTION_STREAM)
		append_word(&selection->streams, ",", optarg);
	else if (option == OPTION_BPF && query->bpf)
		cli_misuse("give --bpf once, and join filters with 'and'");
	else if (option == OPTION_BPF)
		query->bpf = optarg;
	else if (option == OPTION_LIST)
		read_list(&selection->list, optarg);
	else if (option == OPTION_NO_INDEX)
		query->no_index = true;
	else if (option == OPTION_EXPLAIN)
		selection->explain = true;
}

static void warn_of_doubts(const struct archive_query *query)
{
	struct time_reading reading = { .now_ns = query->now };
	struct expression *expression;

	expression_read(query->expression, &reading, &expression, NULL);
	expression_free(expression);
	if (*reading.remark.message)
		cli_warn("%s", reading.remark.message);
}

void selection_finish(struct selection *selection, int argc, char **argv)
{
	struct archive_query *query = &selection->query;
	struct expression *expression;
	struct error error;

	for (int i = optind; i < argc; i++)
		append_word(&selection->expression, " ", argv[i]);
	query->expression = selection->expression;
	query->streams = selection->streams;
	query->list = selection->list.data;
	if (query->from > query->to)
		cli_misuse("--from is later than --to");
	if (archive_query_parse(query, &expression, &error))
		cli_misuse("%s", error.message);
	expression_free(expression);
	warn_of_doubts(query);
}

void selection_free(struct selection *selection)
{
	free(selection->streams);
	free(selection->expression);
	array_free(&selection->list);
}

int option_choice(const char *option, const char *const *words)
{
	char *list = NULL;

	for (int i = 0; words[i]; i++)
		if (!strcasecmp(optarg, words[i]))
			return i;
	for (int i = 0; words[i]; i++)
		append_word(&list, words[i + 1] ? ", " : " or ", words[i]);
	cli_misuse("%s takes %s, not '%s'", option, list, optarg);
}

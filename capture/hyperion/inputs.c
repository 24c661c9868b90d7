#include "capture/hyperion/inputs.h"

#include <errno.h>
#include <fts.h>
#include <stdbool.h>
#include <sys/stat.h>

#include "capture/packet/reader.h"
#include "common/cli.h"
#include "common/error.h"

/* -EBADMSG if it is no capture file. Other faults are left for the import to report. */
static int read_first_time(const char *path, int64_t *time)
{
	struct packet_reader *reader;
	struct packet packet;
	struct error error;
	int result = packet_reader_open(path, &reader, &error);

	if (result)
		return result;
	if (packet_reader_next(reader, &packet, 1, &error) > 0)
		*time = packet.time;
	packet_reader_close(reader);
	return 0;
}

static void add_input(struct array *inputs, const char *path, int64_t first_time)
{
	struct input input = { strdup(path), ARRAY_COUNT(inputs, input), first_time };

	if (!input.path || !array_append(inputs, &input, sizeof(input)))
		exit(cli_fail("out of memory"));
}

static int by_name(const FTSENT **one, const FTSENT **other)
{
	return strverscmp((*one)->fts_name, (*other)->fts_name);
}

static int add_folder(struct array *inputs, char *path)
{
	FTS *walk = fts_open((char *[]){ path, NULL }, FTS_LOGICAL | FTS_NOCHDIR, by_name);
	size_t before = inputs->size;
	int status = CLI_OK;

	if (!walk)
		return cli_fail("%s: %s", path, strerror(errno));
	for (FTSENT *entry; (entry = fts_read(walk));) {
		int64_t time = INT64_MAX;

		if (entry->fts_level && entry->fts_name[0] == '.')
			fts_set(walk, entry, FTS_SKIP);
		else if (entry->fts_info == FTS_DNR || entry->fts_info == FTS_ERR ||
			 entry->fts_info == FTS_NS)
			status = cli_fail("%s: %s", entry->fts_path, strerror(entry->fts_errno));
		else if (entry->fts_info == FTS_SLNONE)
			status = cli_fail("%s is a link to nothing", entry->fts_path);
		else if (entry->fts_info != FTS_F)
			continue;
		else if (!entry->fts_statp->st_size ||
			 read_first_time(entry->fts_path, &time) == -EBADMSG)
			cli_warn("%s is no capture file, and is passed over", entry->fts_path);
		else
			add_input(inputs, entry->fts_path, time);
	}
	fts_close(walk);
	if (inputs->size == before && !status)
		return cli_fail("%s holds no capture file", path);
	return status;
}

int inputs_gather(char **paths, struct array *inputs)
{
	int status = CLI_OK;

	for (; *paths; paths++) {
		int64_t time = INT64_MAX;
		struct stat file;
		bool exists = strcmp(*paths, "-") != 0 && !stat(*paths, &file);

		if (exists && S_ISDIR(file.st_mode)) {
			status = add_folder(inputs, *paths) ?: status;
			continue;
		}
		if (exists && S_ISREG(file.st_mode))
			read_first_time(*paths, &time);
		add_input(inputs, *paths, time);
	}
	return status;
}

static int by_time(const void *one, const void *other)
{
	const struct input *first = one;
	const struct input *second = other;

	if (first->first_time != second->first_time)
		return first->first_time < second->first_time ? -1 : 1;
	return (first->place > second->place) - (first->place < second->place);
}

void inputs_sort_by_time(struct array *inputs)
{
	if (inputs->size)
		qsort(inputs->data, ARRAY_COUNT(inputs, struct input), sizeof(struct input),
		      by_time);
}

void inputs_free(struct array *inputs)
{
	struct input *input = inputs->data;

	for (size_t i = 0; i < ARRAY_COUNT(inputs, *input); i++)
		free(input[i].path);
	array_free(inputs);
}

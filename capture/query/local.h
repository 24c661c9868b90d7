/* An archive that this process reads itself, from a volume or beside its writer. */
#pragma once

#include "capture/query/archive.h"
#include "capture/query/reader_pool.h"

struct local_archive {
	struct archive archive;
	struct archive_recorder recorder;
	struct reader_pool readers;
};

/* NULL for any other kind of archive. */
struct local_archive *local_archive_of(struct archive *archive);

/* The ways of asking, each in a file of its own. */
int search_start(struct local_archive *local, const struct archive_query *query,
		 struct archive_cursor **cursor, struct error *error);
int answer_count(struct local_archive *local, const struct archive_question *question,
		 json_t **answer, struct error *error);
int answer_timeline(struct local_archive *local, const struct archive_question *question,
		    json_t **answer, struct error *error);
int answer_top(struct local_archive *local, const struct archive_question *question,
	       json_t **answer, struct error *error);
int answer_flows(struct local_archive *local, const struct archive_question *question,
		 json_t **answer, struct error *error);
int answer_status(struct local_archive *local, json_t **answer, struct error *error);
int store_start(struct archive *archive, const struct archive_store_request *request,
		struct archive_store **store, struct error *error);

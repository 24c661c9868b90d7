/* An archive that this process reads itself, from a volume or beside its writer. */
#pragma once

#include <pthread.h>

#include "capture/query/archive.h"

#define IDLE_READERS 4

struct local_archive {
	struct archive archive;
	struct streamfs_location location;
	struct archive_writer *writer; /* or NULL */
	struct archive_recorder recorder;
	uint8_t uuid[16];

	pthread_mutex_t lock;
	struct lent_reader {
		struct streamfs_reader *reader;
		struct streamfs_traffic charged; /* to earlier questions */
	} idle[IDLE_READERS];
	unsigned int idle_count;
};

/* NULL for any other kind of archive. */
struct local_archive *local_archive_of(struct archive *archive);

/* Readers are kept between questions, since opening one may mean logging in to a target. */
int local_borrow_reader(struct local_archive *local, struct lent_reader *lent, struct error *error);
void local_return_reader(struct local_archive *local, struct lent_reader *lent, bool reusable);

/* The ways of asking, each in a file of its own. */
int search_start(struct local_archive *local, const struct archive_query *query,
		 struct archive_cursor **cursor, struct error *error);
int answer_count(struct local_archive *local, const struct archive_question *question,
		 json_t **answer, struct error *error);
int answer_timeline(struct local_archive *local, const struct archive_question *question,
		    json_t **answer, struct error *error);
int answer_top(struct local_archive *local, const struct archive_question *question,
	       json_t **answer, struct error *error);
int answer_status(struct local_archive *local, json_t **answer, struct error *error);

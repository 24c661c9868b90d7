/* What a cluster keeps in JetStream. Functions give -ENOENT for a stream that does not exist. */
#pragma once

#include "capture/cluster/link.h"

/* Makes whichever of the roster, the groups' stream and this group's stream is missing. */
int store_create(struct nats_link *link, const char *group, struct error *error);

/* `filter`, if not NULL, lists subjects in State.Subjects. Free with jsStreamInfo_Destroy(). */
int store_describe(struct nats_link *link, const char *stream, const char *filter,
		   jsStreamInfo **info, struct error *error);

static inline int store_subject_count(const jsStreamInfo *info)
{
	return info->State.Subjects ? info->State.Subjects->Count : 0;
}

/* Returns once the server has the message. With `only_if_absent`, an earlier one stays. */
int store_put(struct nats_link *link, const char *subject, const struct message *message,
	      bool only_if_absent, struct error *error);
int store_purge(struct nats_link *link, const char *stream, const char *filter,
		struct error *error);

/* Removes one run's summaries, and the group's summary of that interval with the last of them. */
int store_remove_run(struct nats_link *link, const char *group, const char *subject,
		     struct error *error);

struct stored {
	const char *subject;
	const void *bytes;
	size_t length;
	uint64_t sequence;
	int64_t age; /* nanoseconds, by the server's clock alone */
};

/* Anything but 0 ends the replay and is its result. */
typedef int store_visitor(void *context, const struct stored *stored);

/* Visits the matching messages after sequence number `after`, oldest first. */
int store_replay(struct nats_link *link, const char *stream, const char *filter, uint64_t after,
		 store_visitor *visit, void *context, struct error *error);

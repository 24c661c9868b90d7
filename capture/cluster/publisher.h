/*
 * Keeps JetStream's copy of a monitor's summaries equal to the volume's: sends new ones, sends
 * again what the server has lost, and removes those whose packets have expired. For one thread.
 */
#pragma once

#include "capture/cluster/manifest.h"
#include "capture/cluster/roster.h"
#include "capture/query/archive.h"

/* Set the first three members and leave the rest zero. */
struct publisher {
	struct archive *archive;
	struct monitor_name name;
	struct heartbeat heartbeat; /* `started` and `flags` are the caller's to set */

	struct nats_link *link;
	struct manifest manifest;
	bool recalled; /* the manifest is an earlier process's, and not yet checked */
	uint64_t stored_manifest_digest;
	uint64_t audited_first_sequence;
	int64_t next_audit_ms;
	int64_t next_heartbeat_ms;
	uint64_t summaries_sent;
	uint64_t bytes_sent;
};

/* Starts on a new link, with the manifest that an earlier process left if it has none itself. */
int publisher_join(struct publisher *publisher, struct nats_link *link, struct error *error);
/*
 * One pass over the volume. `summaries` describes the group's stream. A long pass sends heartbeats
 * on the way.
 */
int publisher_update(struct publisher *publisher, const jsStreamInfo *summaries,
		     struct error *error);
int publisher_heartbeat(struct publisher *publisher, struct error *error);
void publisher_free(struct publisher *publisher);

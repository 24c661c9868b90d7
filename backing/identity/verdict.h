/*
 * The one decision on whether cached data belongs to a disk: evidence in, a verdict and a message
 * out. It does no I/O. doc/cache.md has the same rules as a table.
 *
 * Dirty data is never dropped, left behind or given to another disk without the operator's word,
 * and each refusal names the way out.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "backing/identity/host_record.h"
#include "common/error.h"

/* What the kernel's bookkeeping says of the time since the cache last had the disk. */
enum stamp_evidence {
	STAMP_UNKNOWN,
	STAMP_UNTOUCHED,    /* proof that nothing wrote to it */
	STAMP_WRITTEN,	    /* something else surely did */
	STAMP_OTHER_DEVICE, /* the kernel has it as another device: swapped, or plugged in anew */
};

/* What reading the disk says. Blank regions that are still blank say nothing. */
enum content_evidence {
	CONTENT_UNKNOWN,
	CONTENT_MATCHES,
	CONTENT_DIFFERS,
};

/* A disk that is offered, or one that the cache remembers. No text is NULL. */
struct disk_facts {
	const char *identity, *path, *label;
	uint64_t size;
	uint64_t modified_ns; /* or 0 */

	/* Only of a remembered one. */
	uint64_t dirty;
	uint64_t idle_seconds; /* since it was last attached or released */
	bool busy;	       /* open, or in a job */
	bool gone;	       /* its path no longer leads to it */

	bool blank; /* only of an offered one: its fingerprints are all zeros */
};

struct volume_question {
	const char *cache;
	struct disk_facts disk;
	const struct disk_facts *volumes;
	size_t count;
	const char *adopt_from; /* the recorded path of the disk that is meant, or NULL */
	bool adopt, known_only;
	bool full; /* the cache has no room for one more */
};

struct volume_choice {
	int index;     /* into `volumes`, or -1 for a new one */
	bool recycled; /* it is a clean one that is to be forgotten, and its place reused */
	int displaced; /* a clean one that has the adopted disk's identity and must go, or -1 */
};

/* A name can pass to another disk; a serial number or a birth time cannot. */
bool verdict_is_only_a_name(const char *identity);

/* Which of the cache's volumes is this disk? */
int verdict_choose_volume(const struct volume_question *question, struct volume_choice *choice,
			  struct error *error);

/* A closed volume with dirty data and no larger than the disk, and how the disk compares with it.
 */
struct volume_candidate {
	struct disk_facts facts;
	enum stamp_evidence stamp;
	enum content_evidence content;
};

struct trust_question {
	const char *cache;
	struct disk_facts disk;
	uint64_t recorded_size, dirty, serial; /* as the SSD has them */
	bool is_new;			       /* to this cache */
	enum stamp_evidence stamp;
	enum content_evidence content;
	const struct volume_candidate *candidates;
	size_t candidate_count;
	const struct host_record *own;	   /* the host's record of it in this cache, or NULL */
	const struct host_record *other;   /* that of dirty data for it elsewhere, or NULL */
	const struct host_record *similar; /* that of a dirty disk that it resembles, or NULL */
	const char *successor;		   /* the cache that replaced this one, or NULL */
	bool adopt;
};

enum trust {
	TRUST_ALL,
	TRUST_AFTER_CHECK, /* clean blocks are kept, and compared with the disk before use */
	TRUST_SUSPECT,	   /* the same, even if the operator has turned that off */
	TRUST_NOTHING,
};

/* How much of what is cached for it may be served? Returns an enum trust, or a refusal. */
int verdict_trust(const struct trust_question *question, struct error *error);

/* Whether the disk has changed under the dirty data, which is then not the last word on it. */
bool verdict_is_overtaken(const struct trust_question *question);

/*
 * May the disk be served with no cache? `record` is the one that weighs most, or NULL.
 * `missing_cache` is the cache that its LUN names and cannot open, or NULL if it names none.
 */
int verdict_without_cache(const struct disk_facts *disk, const struct host_record *record,
			  const char *missing_cache, struct error *error);

/* Whether a disk may be a copy of a dirty one in another cache, or that one moved. */
bool verdict_resembles(const struct disk_facts *disk, const struct disk_facts *original);

/* The refusal for a cache that lacks the dirty data which the host knows of. */
int verdict_refuse_forgotten(const char *path, const char *cache, struct error *error);

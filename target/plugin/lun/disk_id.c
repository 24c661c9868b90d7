#include "target/plugin/lun/disk_id.h"

#include <sys/random.h>
#include <xxhash.h>

#include "backing/identity/verdict.h"
#include "target/plugin/lun/config.h"

/* Hosts compare these across releases, so the hash must never change. */
static void digest(const char *text, uint8_t id[VENDOR_DISK_ID_SIZE])
{
	XXH128_canonical_t hash;

	XXH128_canonicalFromHash(&hash, XXH3_128bits(text, strlen(text)));
	memcpy(id, hash.digest, VENDOR_DISK_ID_SIZE);
}

static void saved(struct cache_job *job, int result)
{
	(void)result;
	free(job);
}

static void begin_lineage(struct lun *lun)
{
	struct cache_job *save = malloc(sizeof(*save));
	uint64_t random[2];

	if (!save)
		return;
	*save = (struct cache_job){ .kind = CACHE_JOB_SAVE, .done = saved };
	if (getrandom(random, sizeof(random), GRND_NONBLOCK) != sizeof(random) ||
	    !lun_save_note(lun, "lineage",
			   json_sprintf("%016" PRIx64 "%016" PRIx64, random[0], random[1]), save))
		free(save);
}

static const char *lineage_of(const struct lun *lun)
{
	return json_string_value(json_object_get(lun->note, "lineage"));
}

struct vendor_disk disk_id_of(struct lun *lun)
{
	struct vendor_disk disk = { .pending = false };
	struct volume_stats stats;

	volume_get_stats(lun->volume, &stats);
	if (!verdict_is_only_a_name(stats.identity))
		digest(stats.identity, disk.device);
	if (!lineage_of(lun))
		begin_lineage(lun);
	if (lineage_of(lun))
		digest(lineage_of(lun), disk.lineage);
	return disk;
}

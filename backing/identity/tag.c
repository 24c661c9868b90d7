#include "backing/identity/tag.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "backing/core/core.h"
#include "backing/metadata/marker.h"

#define RETRY_NS (5 * NS_PER_SECOND)

struct tag_fields {
	char uuid[33], server[65];
	const char *cache_path;
};

static const char *found_on(const struct device *disk)
{
	const struct io_queue_operations *operations = disk->queue->operations;

	return operations->found_tag ? operations->found_tag(disk) : NULL;
}

static struct tag_fields parse(const char *text)
{
	struct tag_fields fields = { 0 };
	int end = 0;

	if (sscanf(text, "%32s %64s %n", fields.uuid, fields.server, &end) < 1)
		fields.uuid[0] = '\0';
	fields.cache_path = text + end;
	return fields;
}

static struct tag_fields this_server(void)
{
	struct tag_fields fields = { 0 };

	if (gethostname(fields.server, sizeof(fields.server) - 1) || !*fields.server)
		strcpy(fields.server, "unknown");
	return fields;
}

int tag_check_others(const struct device *disk, const char *uuid, const char *identity,
		     const char *path, struct error *error)
{
	const char *text = found_on(disk);
	struct host_record record;

	if (!text || !*text)
		return 0;

	struct tag_fields tag = parse(text);

	/* Of a cache of this server's, the host's record knows more. */
	if (!strcmp(tag.uuid, uuid) || (!strcmp(tag.server, this_server().server) &&
					host_record_read(&record, tag.uuid, identity)))
		return 0;
	return error_set(
		error, -ESTALE,
		"%s may lack dirty data that is in the cache %s on the server %s; run 'dssadm flush' there, or give that data up with 'rbd image-meta remove IMAGE tgt-dss.cache'",
		path, tag.cache_path, tag.server);
}

int tag_check_own(const struct volume *volume, const char *path, struct error *error)
{
	const struct cache *cache = volume->cache;
	const char *text = found_on(&volume->disk);

	if (!text || !volume->blocks.dirty ||
	    !strcmp(parse(text).uuid, uuid_text(cache->superblock.uuid).text))
		return 0;
	return error_set(
		error, -ESTALE,
		"%s has gone on without its cache %s, which has %" PRIu64
		" dirty blocks for it; 'dssadm detach --discard' gives them up, and 'dssadm attach --adopt' lays them over it",
		path, cache->path, volume->blocks.dirty);
}

int tag_begin(struct volume *volume)
{
	struct disk_tag *tag = &volume->tag;
	const char *found = found_on(&volume->disk);
	char *own;

	if (!found || volume->read_only)
		return 0;
	if (asprintf(&own, "%s %s %s", uuid_text(volume->cache->superblock.uuid).text,
		     this_server().server, volume->cache->path) < 0)
		return -ENOMEM;
	*tag = (struct disk_tag){ own, .is_own = !strcmp(found, own), .is_none = !*found };
	return 0;
}

static bool is_wanted(const struct volume *volume)
{
	const struct cache *cache = volume->cache;
	const struct registration *registration = &volume->registration;

	if (volume->blocks.dirty || registration->wants_dirty || registration->state == HOST_DIRTY)
		return true;
	return !volume->tag.closing && volume->record->used && !cache->failed &&
	       !cache->superblock.settings.write_through;
}

/* On another thread. */
static int write_tag(struct io *io)
{
	const struct volume *volume = io->context;
	const struct disk_tag *tag = &volume->tag;

	return volume->disk.queue->operations->set_tag(&volume->disk, tag->setting ? tag->own : "");
}

static void written(struct io *io, int result)
{
	struct volume *volume = io->context;
	struct disk_tag *tag = &volume->tag;

	if (result && !tag->retry_ns)
		cache_log(volume->cache, "cannot %s %s: %s; %s", tag->setting ? "tag" : "untag",
			  volume_path(volume), strerror(-result),
			  tag->setting ? "its writes go to the disk until that is mended"
				       : "other caches will refuse it");
	tag->writing = false;
	tag->is_own = !result && tag->setting;
	tag->is_none = !result && !tag->setting;
	tag->retry_ns = result ? volume->cache->now_ns + RETRY_NS : 0;
	cache_wake(volume->cache);
}

void tag_advance(struct volume *volume)
{
	struct disk_tag *tag = &volume->tag;
	const struct registration *registration = &volume->registration;

	if (!tag->own || tag->writing || volume->cache->now_ns < tag->retry_ns ||
	    volume_is_fenced(volume))
		return;
	tag->setting = is_wanted(volume);
	if (tag->setting
		    ? tag->is_own
		    : tag->is_none || registration->due || registration->phase != REGISTRATION_IDLE)
		return;
	tag->writing = true;
	tag->is_own = false;
	io_start_call(volume->cache->queue, &tag->io, write_tag, written, volume);
}

bool tag_sync(struct volume *volume)
{
	if (!volume->tag.own)
		return true;
	if (!registration_sync(volume))
		return false;
	tag_advance(volume);
	return !volume->tag.writing;
}

bool tag_close(struct volume *volume)
{
	volume->tag.closing = true;
	if (!tag_sync(volume))
		return false;
	free(volume->tag.own);
	volume->tag = (struct disk_tag){ 0 };
	return true;
}

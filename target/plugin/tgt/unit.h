/* tgt's logical unit, and our part of it, which tgt allocates right behind its own. */
#pragma once

#include "backing/io/ceph_name.h"
#include "target/admin/lun_settings.h"
#include "target/plugin/tgt/tgt.h"

#define ASC_CAPACITY_CHANGED 0x2a09

typedef int command_handler(int host_no, struct scsi_cmd *cmd);

struct unit {
	struct lun_options options;
	struct lun *lun; /* NULL while the unit has no disk */
	bool ordered;	 /* the task attribute of the command being dispatched */
	bool announced;	 /* to the sessions that are older than it */
	command_handler *stock_mode_sense, *stock_capacity, *stock_short_capacity;
	void (*stock_done)(struct target *target, struct scsi_cmd *cmd);
	struct service_action service_actions_in[3];
};

static inline struct unit *unit_of(const struct scsi_lu *lu)
{
	return (struct unit *)(lu + 1);
}

/* Is tgt still creating it? It joins its target's list last. */
static inline bool unit_is_new(const struct scsi_lu *lu)
{
	return !lu->device_siblings.next;
}

static inline uint64_t unit_sectors(const struct scsi_lu *lu)
{
	return lu->size >> lu->blk_shift;
}

static inline void unit_set_online(struct scsi_lu *lu, bool online)
{
	lu->attrs.online = online ? 1 : 0;
}

static inline void unit_set_read_only(struct scsi_lu *lu)
{
	lu->attrs.readonly = 1;
}

/* Raises a unit attention. */
static inline void unit_notify(struct scsi_lu *lu, uint16_t asc)
{
	/* No session has the number 0, so all of them are told. */
	ua_sense_add_other_it_nexus(0, lu, asc);
}

static inline void unit_notify_session(struct scsi_lu *lu, uint64_t session, uint16_t asc)
{
	ua_sense_add_it_nexus(session, lu, asc);
}

static inline void unit_set_size(struct scsi_lu *lu, uint64_t size, bool tell_sessions)
{
	if (tell_sessions && size != lu->size)
		unit_notify(lu, ASC_CAPACITY_CHANGED);
	lu->size = size;
}

/*
 * Takes the size from the disk itself, unless that could mean waiting for Ceph. False, with errno
 * set, if it cannot be opened.
 */
static inline bool unit_measure(struct scsi_lu *lu, char *path)
{
	if (ceph_is_image(path))
		return true;

	uint32_t block_size;
	int descriptor = backed_file_open(path, O_RDONLY | O_NONBLOCK, &lu->size, &block_size);

	if (descriptor >= 0)
		close(descriptor);
	return descriptor >= 0;
}

/* False if tgt will not, as when the unit has commands. */
static inline bool unit_delete(struct scsi_lu *lu)
{
	return !tgt_device_destroy(lu->tgt->tid, lu->lun, 1);
}

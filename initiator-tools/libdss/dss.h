/*
 * libdss: asynchronous, class-tagged I/O to one iSCSI LUN. Any target works; those that know no
 * classes ignore them.
 *
 * Functions return 0 or -errno, and dss_error() then has a message that holds no password.
 * Nothing here prints, exits, raises a signal or starts a thread. A handle serves one thread at a
 * time. Offsets and lengths are bytes, in whole sectors. Requests in flight are not ordered.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

struct dss;

/* A request's flags are one class, or a user-defined number from 10 to 31, plus DSS_FUA. */
#define DSS_NONE 0U
#define DSS_TEMP 1U
#define DSS_RANDOM1 2U
#define DSS_RANDOM2 3U
#define DSS_RANDOM3 4U
#define DSS_RANDOM4 5U
#define DSS_RANDOM5 6U
#define DSS_SEQUENTIAL 7U
#define DSS_EVICT 8U
#define DSS_UPDATE 9U
#define DSS_FUA 0x100U /* complete only once the data would survive power loss */

enum dss_option {
	/* How long to try to get a lost connection back. 0: not at all. Default 30,000. */
	DSS_OPTION_RECONNECT_MS = 1,
	/* A connection that owes an answer and is silent this long is lost. Default 30,000. */
	DSS_OPTION_TIMEOUT_MS = 2,
	/* 1 (default): send again what was in flight on a lost connection. 0: fail it. */
	DSS_OPTION_RESEND = 3,
};

enum dss_property {
	DSS_PROPERTY_SIZE = 1, /* bytes */
	DSS_PROPERTY_SECTOR_SIZE = 2,
	DSS_PROPERTY_CONNECTED = 3,
	/* Logins after the first. Across one, a target may have lost writes not yet flushed. */
	DSS_PROPERTY_RECONNECTS = 4,
	DSS_PROPERTY_PENDING = 5,	    /* requests whose callback is still to come */
	DSS_PROPERTY_UNMAP = 6,		    /* the LUN is thin */
	DSS_PROPERTY_UNMAP_ZEROES = 7,	    /* unmapped sectors read as zeros */
	DSS_PROPERTY_COMPARE_AND_WRITE = 8, /* its longest length; 0 if the LUN states none */
	DSS_PROPERTY_CLASSES = 9,	    /* the target is tgt-dss */
};

/* Returns NULL when out of memory. */
struct dss *dss_new(void);
/* Logs out. Requests still pending complete with -ECANCELED. Not for use in a callback. */
void dss_free(struct dss *dss);

int dss_set_option(struct dss *dss, enum dss_option option, uint64_t value);
/* The default is $DSS_INITIATOR_NAME, or else a name made from the host's. */
int dss_set_initiator_name(struct dss *dss, const char *name);
/*
 * CHAP credentials: ours, and those the target must show. They override the URL's, which override
 * $LIBISCSI_CHAP_USERNAME, _PASSWORD, _TARGET_USERNAME and _TARGET_PASSWORD.
 */
int dss_set_chap(struct dss *dss, const char *user, const char *password);
int dss_set_target_chap(struct dss *dss, const char *user, const char *password);

/* Logs in to iscsi://[USER[%PASSWORD]@]HOST[:PORT]/IQN/LUN. One attempt, within the timeout. */
int dss_connect(struct dss *dss, const char *url);

/* Overwrites a URL's password in place. Copy an argument, then call this to keep it out of ps. */
void dss_hide_password(char *url);

uint64_t dss_get(const struct dss *dss, enum dss_property property);
const char *dss_name(const struct dss *dss);  /* the URL without credentials */
const char *dss_error(const struct dss *dss); /* the last failure; in a callback, its own */

/*
 * Called once for each accepted request, from dss_process(), dss_wait() or dss_free() and never
 * from the call that submitted it. It may submit requests but not wait. `result` is 0, or:
 *   -EIO         the medium or the target failed
 *   -ENOSPC      a thin LUN is out of space
 *   -EROFS       the LUN is read-only
 *   -EBUSY       another initiator holds a reservation
 *   -EOPNOTSUPP  the target does not know the command
 *   -EINVAL      the target refused a field of the command
 *   -EILSEQ      dss_compare_and_write() found other data
 *   -ECONNRESET  the connection broke and the request was not sent again: it may have been done
 *   -ETIMEDOUT   the connection did not come back in time; the next request starts a new try
 *   -ESTALE      another disk, or a smaller one, is behind the URL now
 *   -ECANCELED   dss_free()
 */
typedef void dss_callback(void *context, int result);

/*
 * Requests. Buffers must stay valid until the callback. With a NULL callback, the call waits and
 * returns the result. Lengths beyond the target's limits are split.
 */
int dss_read(struct dss *dss, void *buffer, size_t length, uint64_t offset, unsigned int flags,
	     dss_callback *callback, void *context);
int dss_write(struct dss *dss, const void *buffer, size_t length, uint64_t offset,
	      unsigned int flags, dss_callback *callback, void *context);
/* Makes every write that has completed survive power loss. */
int dss_flush(struct dss *dss, dss_callback *callback, void *context);
/* The range then reads as zeros only with DSS_PROPERTY_UNMAP_ZEROES. */
int dss_unmap(struct dss *dss, uint64_t length, uint64_t offset, dss_callback *callback,
	      void *context);
/* Loads a range into the target's cache, at the class in `flags`. */
int dss_prefetch(struct dss *dss, uint64_t length, uint64_t offset, unsigned int flags,
		 dss_callback *callback, void *context);
/* Atomically writes `wanted` if the LUN holds `expected`. Copies both. Never sent twice. */
int dss_compare_and_write(struct dss *dss, const void *expected, const void *wanted, size_t length,
			  uint64_t offset, unsigned int flags, dss_callback *callback,
			  void *context);
/*
 * Any other SCSI command, with a CDB of up to 16 bytes, which is copied. One that changes the LUN
 * must be safe to repeat, unless DSS_OPTION_RESEND is 0. What a reply leaves unfilled is zeroed.
 */
int dss_command_in(struct dss *dss, const uint8_t *cdb, size_t cdb_length, void *reply,
		   size_t length, dss_callback *callback, void *context);
int dss_command_out(struct dss *dss, const uint8_t *cdb, size_t cdb_length, const void *data,
		    size_t length, dss_callback *callback, void *context);

/*
 * For an event loop: one descriptor, the same across reconnections, that is readable whenever
 * dss_process() has work, timers included. Do not read or close it.
 */
int dss_fd(struct dss *dss);
/*
 * Sends, receives and runs callbacks, and returns how many requests completed. It blocks only to
 * look up a host name, and to send write data ahead of the answer to a target's keep-alive.
 */
int dss_process(struct dss *dss);
/*
 * The same, but waits until one completes, a signal arrives or `timeout_ms` has passed. With a
 * negative timeout it waits as long as any request is pending.
 */
int dss_wait(struct dss *dss, int timeout_ms);

#ifdef __cplusplus
}
#endif

/*
 * The insides of a handle. request.c turns a call into SCSI commands, queue.c sends and completes
 * them, session.c keeps a connection under them, probe.c learns what is at its other end, and
 * loop.c drives all of these. log_hooks.c makes up for two faults of libiscsi.
 *
 * libiscsi's callbacks only take notes, except that its log may make us send. Connections are
 * dropped, and users called, from loop.c.
 */
#pragma once

#include <stdbool.h>
#include <sys/queue.h>

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>

#include "classifier/vendor.h"
#include "initiator-tools/libdss/dss.h"
#include "initiator-tools/libdss/url.h"

#define DSS_NEVER UINT64_MAX

struct dss_command {
	TAILQ_ENTRY(dss_command) link;
	struct dss_request *request;
	struct scsi_task *task; /* while libiscsi has it */
	struct scsi_iovec data;
	uint8_t cdb[16];
	uint8_t cdb_length;
	uint8_t parameters[24]; /* UNMAP's */
	unsigned int refusals;
};

struct dss_request {
	STAILQ_ENTRY(dss_request) link;
	struct dss *dss;
	dss_callback *callback;
	void *context;
	const char *verb;
	uint64_t offset, length; /* for messages */
	enum scsi_xfer_dir direction;
	bool may_be_short, never_resend;
	int result;
	bool refused; /* by the target, for the reason in `sense`; otherwise the session failed */
	struct scsi_sense sense;
	size_t unfinished;
	struct dss_command commands[];
};

struct dss_lun {
	uint64_t size;
	uint32_t sector_size;
	uint32_t transfer_sectors, unmap_sectors, compare_sectors; /* most in one command */
	bool thin, unmap_zeroes, has_classes;
	uint8_t identity[512];
	struct vendor_disk disk;
};

struct dss_probe {
	unsigned int step, attentions;
	bool has_waited; /* for a LUN that was starting */
	struct scsi_task *task;
	struct scsi_iovec data;
	uint8_t reply[VENDOR_PAGE_MAX_LENGTH];
	struct dss_lun lun;
};

enum dss_state {
	DSS_STATE_DOWN,	  /* until a request starts a new try */
	DSS_STATE_PAUSED, /* between two tries */
	DSS_STATE_DIALLING,
	DSS_STATE_LOGGING_IN, /* and probing */
	DSS_STATE_READY,
};

struct dss_session {
	enum dss_state state;
	struct iscsi_context *iscsi;
	char redirection[DSS_TEXT_SIZE];
	unsigned int redirections;
	bool target_answered; /* our CHAP challenge */
	int failure;	      /* of the present connection, or else of the last one */
	struct error cause;
	uint64_t heard_ns, retry_ns, pause_ns, give_up_ns;
	uint64_t logins;
	uint32_t isid[2];
};

TAILQ_HEAD(dss_commands, dss_command);
STAILQ_HEAD(dss_requests, dss_request);

struct dss_queue {
	struct dss_commands waiting, sent;
	struct dss_requests finished;
	size_t sent_count, sent_with_data, pending;
	uint64_t hold_until_ns; /* the target said it was busy */
};

/* What is behind dss_fd(), once somebody has asked for it. */
struct dss_watch {
	int epoll, timer;
	int socket, events;
	uint64_t timer_ns;
};

struct dss {
	struct dss_session session;
	struct dss_queue queue;
	struct dss_probe probe;
	struct dss_watch watch;
	struct dss_lun lun;
	bool in_callback, closing, resend;
	uint64_t reconnect_ns, timeout_ns;
	struct dss_url url;
	struct dss_account account, target_account;
	char initiator[DSS_TEXT_SIZE];
	char name[2 * DSS_TEXT_SIZE + 32];
	struct error error;
};

/* Makes the first try of dss_connect(), or begins to reconnect. */
void dss_session_start(struct dss *dss);
/* Notes that the connection is of no more use. The first cause is kept. */
void dss_session_fail(struct dss *dss, int code, const char *cause);
void dss_session_ready(struct dss *dss);
void dss_session_service(struct dss *dss, int events);
/* Acts on failures and deadlines. */
void dss_session_advance(struct dss *dss, uint64_t now_ns);
uint64_t dss_session_deadline(const struct dss *dss);
void dss_session_close(struct dss *dss);

void dss_log_hooks_for_login(struct iscsi_context *iscsi);
void dss_log_hooks_for_traffic(struct iscsi_context *iscsi);
/* As iscsi_service(). */
int dss_log_hooks_service(struct dss *dss, int events);

/* Ends in dss_session_ready() or dss_session_fail(). */
void dss_probe_start(struct dss *dss);
void dss_probe_abandon(struct dss *dss);

/* Takes a request whose `unfinished` commands are filled in. */
void dss_queue_add(struct dss *dss, struct dss_request *request);
bool dss_queue_can_send(const struct dss *dss);
/* Hands commands to libiscsi and returns how many. */
size_t dss_queue_send(struct dss *dss);
/* After a connection is gone: what it carried waits again, or fails. */
void dss_queue_recall(struct dss *dss);
void dss_queue_fail_waiting(struct dss *dss, int result);
/* Runs callbacks and returns how many. */
int dss_queue_deliver(struct dss *dss);

/* One pass: send, wait at most until `until_ns`, receive, call back. -EINTR after a signal. */
int dss_loop_turn(struct dss *dss, uint64_t until_ns);
/* Sends all that libiscsi has ready, waiting for room, unless the target stops taking it. */
void dss_loop_drain(struct dss *dss);
/* Brings dss_fd() up to date with what there is to do. */
void dss_loop_rearm(struct dss *dss);
void dss_loop_forget_socket(struct dss *dss);

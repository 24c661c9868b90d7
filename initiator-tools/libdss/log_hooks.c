/* Two things that libiscsi tells only its log: a target's CHAP proof, and its keep-alives. */
#include <poll.h>
#include <pthread.h>
#include <string.h>

#include "initiator-tools/libdss/handle.h"

#define DETAIL_LEVEL 6
#define PROOF_LINE "TargetLoginReply: CHAP_R=0x"

/* The handle that libiscsi is receiving for, since its log function is given no context. */
static _Thread_local struct dss *receiver;
/* libiscsi formats every thread's lines in one buffer. */
static pthread_mutex_t login_lines = PTHREAD_MUTEX_INITIALIZER;

/*
 * libiscsi checks a target's answer to mutual CHAP, but also accepts a target that skips
 * authentication altogether.
 */
static void watch_for_proof(int level, const char *line)
{
	(void)level;
	if (receiver && !strncmp(line, PROOF_LINE, strlen(PROOF_LINE)))
		receiver->session.target_answered = true;
}

#ifdef ISCSI_MISNUMBERS_KEEP_ALIVES
/*
 * libiscsi 1.19 gives its answer to a keep-alive the CmdSN of the first unsent PDU. If that is
 * a write's data, the number is stale and it drops the connection (its pull request 328). So the
 * data goes first. After login it logs nothing else at this level while it receives.
 */
static void watch_for_keep_alives(int level, const char *line)
{
	(void)line;
	if (receiver && level == DETAIL_LEVEL)
		dss_loop_drain(receiver);
}
#endif

void dss_log_hooks_for_login(struct iscsi_context *iscsi)
{
	iscsi_set_log_fn(iscsi, watch_for_proof);
	iscsi_set_log_level(iscsi, DETAIL_LEVEL);
}

void dss_log_hooks_for_traffic(struct iscsi_context *iscsi)
{
#ifdef ISCSI_MISNUMBERS_KEEP_ALIVES
	iscsi_set_log_fn(iscsi, watch_for_keep_alives);
	iscsi_set_log_level(iscsi, DETAIL_LEVEL);
#else
	iscsi_set_log_level(iscsi, 0);
#endif
}

int dss_log_hooks_service(struct dss *dss, int events)
{
	struct dss *outer = receiver;
	bool exclusive = !outer && dss->session.state == DSS_STATE_LOGGING_IN;

	if (exclusive)
		pthread_mutex_lock(&login_lines);
	/* libiscsi must not be made to send in the middle of sending. */
	receiver = (events & POLLOUT) ? NULL : dss;

	int result = iscsi_service(dss->session.iscsi, events);

	receiver = outer;
	if (exclusive)
		pthread_mutex_unlock(&login_lines);
	return result;
}

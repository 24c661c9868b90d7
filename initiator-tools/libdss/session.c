/*
 * One connection after another. libiscsi's own reconnection is off: it repeats commands that must
 * not be repeated, does not check that the same disk answers, and cannot be given a deadline.
 */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

#include "common/clock.h"
#include "common/macros.h"
#include "initiator-tools/libdss/handle.h"

#define FIRST_PAUSE_NS (20 * NS_PER_MS)
#define LONGEST_PAUSE_NS (500 * NS_PER_MS)
#define LOGOUT_NS NS_PER_SECOND
#define MOST_REDIRECTIONS 8
#define NO_PROOF "the target did not prove who it is; check its CHAP account"

void dss_session_fail(struct dss *dss, int code, const char *cause)
{
	if (!dss->session.failure)
		dss->session.failure = error_set(&dss->session.cause, code, "%s", cause);
}

/* libiscsi gives the target's login status only as text. */
static void explain_refusal(struct dss *dss, const char *text)
{
	struct error cause;
	int code;

	if (strstr(text, "Target not found"))
		code = error_set(&cause, -ENOENT,
				 "no such target, or it does not admit %s; iscsi-ls lists them",
				 dss->initiator);
	else if (strstr(text, "CHAP"))
		code = error_set(&cause, -EACCES, NO_PROOF);
	else if (strstr(text, "Authentication") || strstr(text, "Authorization"))
		code = error_set(&cause, -EACCES, "login refused; %s",
				 *dss->url.account.user ? "check the CHAP user name and password"
							: "the target may need a CHAP account");
	else
		code = error_set(&cause, -ECONNABORTED, "login failed: %s", text);
	dss_session_fail(dss, code, cause.message);
}

static void logged_in(struct iscsi_context *iscsi, int status, void *data, void *context)
{
	struct dss *dss = context;
	struct dss_session *session = &dss->session;

	(void)data;
	if (status == SCSI_STATUS_GOOD && *dss->url.target_account.user &&
	    !session->target_answered) {
		dss_session_fail(dss, -EACCES, NO_PROOF);
	} else if (status == SCSI_STATUS_GOOD) {
		dss_log_hooks_for_traffic(iscsi);
		dss_probe_start(dss);
	} else if (status == SCSI_STATUS_REDIRECT) {
		if (session->redirections++ < MOST_REDIRECTIONS)
			snprintf(session->redirection, sizeof(session->redirection), "%s",
				 iscsi_get_target_address(iscsi));
		dss_session_fail(dss, -ELOOP, "the target redirects the login without end");
	} else {
		explain_refusal(dss, iscsi_get_error(iscsi));
	}
}

static void dialled(struct iscsi_context *iscsi, int status, void *data, void *context)
{
	struct dss *dss = context;

	(void)data;
	if (status == SCSI_STATUS_GOOD && !iscsi_login_async(iscsi, logged_in, dss))
		dss->session.state = DSS_STATE_LOGGING_IN;
	else
		dss_session_fail(dss, -ECONNRESET, iscsi_get_error(iscsi));
}

static void configure(const struct dss *dss, struct iscsi_context *iscsi)
{
	const struct dss_url *url = &dss->url;

	iscsi_set_noautoreconnect(iscsi, 1);
	iscsi_set_session_type(iscsi, ISCSI_SESSION_NORMAL);
	iscsi_set_targetname(iscsi, url->target);
	/* With the same ISID, a new login makes the target end what is left of the old session. */
	iscsi_set_isid_random(iscsi, dss->session.isid[0], dss->session.isid[1]);
	if (*url->account.user)
		iscsi_set_initiator_username_pwd(iscsi, url->account.user, url->account.password);
	if (*url->target_account.user) {
		iscsi_set_target_username_pwd(iscsi, url->target_account.user,
					      url->target_account.password);
		dss_log_hooks_for_login(iscsi);
	}
}

static void dial(struct dss *dss)
{
	struct dss_session *session = &dss->session;
	const char *portal = *session->redirection ? session->redirection : dss->url.portal;

	session->state = DSS_STATE_DIALLING;
	session->failure = 0;
	session->target_answered = false;
	session->iscsi = iscsi_create_context(dss->initiator);
	if (!session->iscsi) {
		dss_session_fail(dss, -ENOMEM, "out of memory");
		return;
	}
	configure(dss, session->iscsi);
	if (iscsi_connect_async(session->iscsi, portal, dialled, dss))
		dss_session_fail(dss, -EHOSTUNREACH,
				 "cannot find or reach that host; check its name and the network");
	else
		fcntl(iscsi_get_fd(session->iscsi), F_SETFD, FD_CLOEXEC);
	*session->redirection = '\0';
	session->heard_ns = clock_monotonic_ns();
}

void dss_session_start(struct dss *dss)
{
	struct dss_session *session = &dss->session;

	session->state = DSS_STATE_PAUSED;
	session->retry_ns = session->pause_ns = session->give_up_ns = 0;
	session->redirections = 0;
}

void dss_session_ready(struct dss *dss)
{
	struct dss_session *session = &dss->session;

	if (session->state == DSS_STATE_READY)
		return;
	session->state = DSS_STATE_READY;
	session->logins++;
	session->redirections = 0;
	/*
	 * With requests waiting, the outage lasts until one is answered. Otherwise a target that
	 * takes logins but whose disk hangs would be tried for ever.
	 */
	if (TAILQ_EMPTY(&dss->queue.waiting))
		session->give_up_ns = 0;
}

static void hang_up(struct dss *dss)
{
	struct dss_session *session = &dss->session;

	if (session->iscsi) {
		dss_loop_forget_socket(dss);
		iscsi_destroy_context(session->iscsi);
		session->iscsi = NULL;
	}
	dss_probe_abandon(dss);
	dss_queue_recall(dss);
}

static void recover(struct dss *dss, uint64_t now_ns)
{
	struct dss_session *session = &dss->session;

	hang_up(dss);
	if (!session->give_up_ns) {
		session->give_up_ns = now_ns + dss->reconnect_ns;
		session->pause_ns = 0;
	}
	session->state = DSS_STATE_PAUSED;
	session->retry_ns = now_ns;
	if (*session->redirection)
		return;
	if (!session->logins || session->failure == -ESTALE || now_ns >= session->give_up_ns) {
		int result = dss->reconnect_ns ? -ETIMEDOUT : -ECONNRESET;

		session->state = DSS_STATE_DOWN;
		dss_queue_fail_waiting(dss, session->failure == -ESTALE ? -ESTALE : result);
		return;
	}
	session->retry_ns = MIN(now_ns + session->pause_ns, session->give_up_ns);
	session->pause_ns = MIN(2 * session->pause_ns + FIRST_PAUSE_NS, LONGEST_PAUSE_NS);
}

uint64_t dss_session_deadline(const struct dss *dss)
{
	const struct dss_session *session = &dss->session;

	if (session->state == DSS_STATE_DOWN)
		return DSS_NEVER;
	if (session->state == DSS_STATE_PAUSED)
		return session->retry_ns;
	if (session->failure)
		return 0;
	if (session->state == DSS_STATE_READY && !dss->queue.sent_count && !dss->probe.task)
		return DSS_NEVER;
	return session->heard_ns + dss->timeout_ns;
}

void dss_session_advance(struct dss *dss, uint64_t now_ns)
{
	if (now_ns < dss_session_deadline(dss))
		return;
	if (dss->session.state == DSS_STATE_PAUSED) {
		dial(dss);
		return;
	}
	dss_session_fail(dss, -ETIMEDOUT, "the target does not answer");
	recover(dss, now_ns);
}

static void explain_hangup(struct dss *dss)
{
	int code = 0;
	socklen_t size = sizeof(code);
	struct error cause;

	getsockopt(iscsi_get_fd(dss->session.iscsi), SOL_SOCKET, SO_ERROR, &code, &size);
	if (code && dss->session.state == DSS_STATE_DIALLING)
		dss_session_fail(dss,
				 error_set(&cause, -code, "%s; is the target running there?",
					   strerror(code)),
				 cause.message);
	else
		dss_session_fail(dss, -ECONNRESET, "the target closed the connection");
}

void dss_session_service(struct dss *dss, int events)
{
	bool ended = events & (POLLERR | POLLHUP | POLLRDHUP);

	if (ended && dss->session.state == DSS_STATE_DIALLING) {
		explain_hangup(dss);
		return;
	}

	/* Answers that arrived before the end still count. */
	int result = dss_log_hooks_service(dss, events & (ended ? POLLIN : POLLIN | POLLOUT));

	if (ended)
		explain_hangup(dss);
	else if (result)
		dss_session_fail(dss, -EPROTO, "the answer is not valid iSCSI; check the port");
}

static void logged_out(struct iscsi_context *iscsi, int status, void *data, void *context)
{
	(void)iscsi, (void)status, (void)data;
	dss_session_fail(context, -ECANCELED, "logged out");
}

static void log_out(struct dss *dss)
{
	struct dss_session *session = &dss->session;
	uint64_t until_ns = clock_monotonic_ns() + MIN(dss->timeout_ns, LOGOUT_NS);
	uint64_t now_ns;

	if (iscsi_logout_async(session->iscsi, logged_out, dss))
		return;
	while (!session->failure && (now_ns = clock_monotonic_ns()) < until_ns) {
		struct pollfd socket = { .fd = iscsi_get_fd(session->iscsi),
					 .events = iscsi_which_events(session->iscsi) | POLLRDHUP };

		if (poll(&socket, 1, (until_ns - now_ns) / NS_PER_MS + 1) > 0)
			dss_session_service(dss, socket.revents);
	}
}

void dss_session_close(struct dss *dss)
{
	if (dss->session.state == DSS_STATE_READY && !dss->queue.sent_count)
		log_out(dss);
	hang_up(dss);
	dss->session.state = DSS_STATE_DOWN;
}

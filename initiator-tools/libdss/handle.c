/* Creating, configuring and connecting a handle. */
#include "initiator-tools/libdss/handle.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/macros.h"

#define DEFAULT_TIMEOUT_NS (30 * NS_PER_SECOND)
#define LONGEST_MS (UINT64_C(1) << 40) /* 34 years, which keeps deadlines from overflowing */

static void name_after_host(char *name)
{
	char host[HOST_NAME_MAX + 1] = "";

	gethostname(host, sizeof(host) - 1);
	for (char *letter = host; *letter; letter++)
		*letter = isalnum((unsigned char)*letter) ? tolower((unsigned char)*letter) : '-';
	snprintf(name, DSS_TEXT_SIZE, "iqn.2026-01.org.tgt-dss:%s", host);
}

struct dss *dss_new(void)
{
	struct dss *dss = calloc(1, sizeof(*dss));
	const char *initiator = getenv("DSS_INITIATOR_NAME");

	if (!dss)
		return NULL;
	TAILQ_INIT(&dss->queue.waiting);
	TAILQ_INIT(&dss->queue.sent);
	STAILQ_INIT(&dss->queue.finished);
	dss->watch.epoll = dss->watch.timer = dss->watch.socket = -1;
	dss->resend = true;
	dss->reconnect_ns = dss->timeout_ns = DEFAULT_TIMEOUT_NS;
	if (!initiator || dss_set_initiator_name(dss, initiator))
		name_after_host(dss->initiator);

	/* Two sessions of one host with the same ISID would end each other. */
	if (getrandom(dss->session.isid, sizeof(dss->session.isid), GRND_NONBLOCK) < 0) {
		dss->session.isid[0] = getpid();
		dss->session.isid[1] = clock_monotonic_ns();
	}
	return dss;
}

void dss_free(struct dss *dss)
{
	if (!dss)
		return;
	dss->closing = true;
	dss_session_close(dss);
	dss_queue_fail_waiting(dss, -ECANCELED);
	dss_queue_deliver(dss);
	if (dss->watch.epoll >= 0) {
		close(dss->watch.epoll);
		close(dss->watch.timer);
	}
	explicit_bzero(dss, sizeof(*dss));
	free(dss);
}

int dss_set_option(struct dss *dss, enum dss_option option, uint64_t value)
{
	switch (option) {
	case DSS_OPTION_RECONNECT_MS:
		dss->reconnect_ns = MIN(value, LONGEST_MS) * NS_PER_MS;
		return 0;
	case DSS_OPTION_TIMEOUT_MS:
		if (!value)
			return error_set(&dss->error, -EINVAL, "the timeout must be at least 1 ms");
		dss->timeout_ns = MIN(value, LONGEST_MS) * NS_PER_MS;
		dss_loop_rearm(dss);
		return 0;
	case DSS_OPTION_RESEND:
		dss->resend = value;
		return 0;
	}
	return error_set(&dss->error, -EINVAL, "this libdss has no option %d", option);
}

static bool fits(const char *text)
{
	return text && *text && strlen(text) < DSS_TEXT_SIZE;
}

int dss_set_initiator_name(struct dss *dss, const char *name)
{
	if (!fits(name))
		return error_set(&dss->error, -EINVAL, "an initiator name has 1 to 255 characters");
	snprintf(dss->initiator, sizeof(dss->initiator), "%s", name);
	return 0;
}

static int set_account(struct dss *dss, struct dss_account *account, const char *user,
		       const char *password)
{
	if (!fits(user) || !fits(password))
		return error_set(&dss->error, -EINVAL,
				 "a CHAP user name and password have 1 to 255 characters each");
	snprintf(account->user, sizeof(account->user), "%s", user);
	snprintf(account->password, sizeof(account->password), "%s", password);
	return 0;
}

int dss_set_chap(struct dss *dss, const char *user, const char *password)
{
	return set_account(dss, &dss->account, user, password);
}

int dss_set_target_chap(struct dss *dss, const char *user, const char *password)
{
	return set_account(dss, &dss->target_account, user, password);
}

/* Resolves one of the URL's accounts: what the program set wins, and the environment fills gaps. */
static int choose_account(struct dss *dss, struct dss_account *account,
			  const struct dss_account *set, const char *user_variable,
			  const char *password_variable)
{
	const char *user = getenv(user_variable), *password = getenv(password_variable);

	if (*set->user)
		*account = *set;
	if (!*account->user && fits(user))
		snprintf(account->user, sizeof(account->user), "%s", user);
	if (!*account->password && fits(password))
		snprintf(account->password, sizeof(account->password), "%s", password);
	if (*account->user && !*account->password)
		return error_set(&dss->error, -EINVAL, "%s: the CHAP user has no password; set %s",
				 dss->name, password_variable);
	return 0;
}

static int read_url(struct dss *dss, const char *text)
{
	struct dss_url *url = &dss->url;
	int result = dss_url_parse(text ? text : "", url, &dss->error);

	if (result)
		return result;
	snprintf(dss->name, sizeof(dss->name), "iscsi://%s/%s/%u", url->portal, url->target,
		 url->lun);
	result = choose_account(dss, &url->account, &dss->account, "LIBISCSI_CHAP_USERNAME",
				"LIBISCSI_CHAP_PASSWORD");
	if (!result)
		result = choose_account(dss, &url->target_account, &dss->target_account,
					"LIBISCSI_CHAP_TARGET_USERNAME",
					"LIBISCSI_CHAP_TARGET_PASSWORD");
	if (!result && *url->target_account.user && !*url->account.user)
		return error_set(&dss->error, -EINVAL,
				 "%s: mutual CHAP needs an account for the initiator too",
				 dss->name);
	return result;
}

int dss_connect(struct dss *dss, const char *url)
{
	struct dss_session *session = &dss->session;

	if (dss->in_callback)
		return error_set(&dss->error, -EDEADLK, "a callback must not wait");
	if (session->state != DSS_STATE_DOWN)
		return error_set(&dss->error, -EISCONN, "%s: already connected", dss->name);
	session->logins = 0;
	memset(&dss->lun, 0, sizeof(dss->lun));

	int result = read_url(dss, url);

	if (result)
		return result;
	dss_session_start(dss);
	while (session->state != DSS_STATE_READY && session->state != DSS_STATE_DOWN)
		dss_loop_turn(dss, DSS_NEVER);
	if (session->logins)
		return 0;
	return error_set(&dss->error, session->failure, "%s: %s", dss->name,
			 session->cause.message);
}

uint64_t dss_get(const struct dss *dss, enum dss_property property)
{
	switch (property) {
	case DSS_PROPERTY_SIZE:
		return dss->lun.size;
	case DSS_PROPERTY_SECTOR_SIZE:
		return dss->lun.sector_size;
	case DSS_PROPERTY_CONNECTED:
		return dss->session.state == DSS_STATE_READY;
	case DSS_PROPERTY_RECONNECTS:
		return dss->session.logins ? dss->session.logins - 1 : 0;
	case DSS_PROPERTY_PENDING:
		return dss->queue.pending;
	case DSS_PROPERTY_UNMAP:
		return dss->lun.thin;
	case DSS_PROPERTY_UNMAP_ZEROES:
		return dss->lun.unmap_zeroes;
	case DSS_PROPERTY_COMPARE_AND_WRITE:
		return (uint64_t)dss->lun.compare_sectors * dss->lun.sector_size;
	case DSS_PROPERTY_CLASSES:
		return dss->lun.has_classes;
	}
	return 0;
}

const char *dss_name(const struct dss *dss)
{
	return dss->name;
}

const char *dss_error(const struct dss *dss)
{
	return dss->error.message;
}

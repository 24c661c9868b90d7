/* Moving bytes and waiting, for callers with an event loop and without. */
#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>

#include "common/clock.h"
#include "common/macros.h"
#include "initiator-tools/libdss/handle.h"

/* A target may itself be waiting for us to read, which we cannot do while we drain. */
#define DRAIN_STALL_NS (2 * NS_PER_SECOND)

static bool usable(const struct dss *dss)
{
	return dss->session.iscsi && !dss->session.failure;
}

/* libiscsi sends data with writev(), which raises SIGPIPE once the target has gone. */
static void write_without_signal(struct dss *dss)
{
	sigset_t pipe, before;

	sigemptyset(&pipe);
	sigaddset(&pipe, SIGPIPE);
	pthread_sigmask(SIG_BLOCK, &pipe, &before);
	dss_session_service(dss, POLLOUT);
	if (dss->session.failure)
		sigtimedwait(&pipe, NULL, &(struct timespec){ 0 });
	pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void dss_loop_drain(struct dss *dss)
{
	struct iscsi_context *iscsi = dss->session.iscsi;
	uint64_t now_ns = clock_monotonic_ns(), until_ns = now_ns + DRAIN_STALL_NS;

	while (usable(dss) && (iscsi_which_events(iscsi) & POLLOUT) && now_ns < until_ns) {
		struct pollfd socket = { .fd = iscsi_get_fd(iscsi), .events = POLLOUT };
		struct timespec timeout = clock_timespec(until_ns - now_ns);

		ppoll(&socket, 1, &timeout, NULL);
		now_ns = clock_monotonic_ns();
		if (socket.revents & ~POLLOUT)
			return;
		if (socket.revents) {
			write_without_signal(dss);
			dss->session.heard_ns = now_ns;
			until_ns = now_ns + DRAIN_STALL_NS;
		}
	}
}

static void cork(int socket, int on)
{
	setsockopt(socket, IPPROTO_TCP, TCP_CORK, &on, sizeof(on));
}

/* libiscsi writes each header and each payload alone. Corked, a batch is one TCP segment. */
static void transmit(struct dss *dss)
{
	size_t count = dss_queue_send(dss);

	if (!usable(dss) || dss->session.state == DSS_STATE_DIALLING ||
	    !(iscsi_which_events(dss->session.iscsi) & POLLOUT))
		return;

	int socket = iscsi_get_fd(dss->session.iscsi);
	bool has_data = dss->queue.sent_with_data;

	if (count > 1 || has_data)
		cork(socket, 1);
	if (has_data)
		write_without_signal(dss);
	else
		dss_session_service(dss, POLLOUT);
	if (count > 1 || has_data)
		cork(socket, 0);
}

static uint64_t next_deadline(const struct dss *dss)
{
	uint64_t deadline = dss_session_deadline(dss);

	if (!STAILQ_EMPTY(&dss->queue.finished))
		return 0;
	if (dss->queue.hold_until_ns && dss_queue_can_send(dss))
		return MIN(deadline, dss->queue.hold_until_ns);
	return deadline;
}

static struct pollfd interest(const struct dss *dss)
{
	struct iscsi_context *iscsi = dss->session.iscsi;

	if (!usable(dss))
		return (struct pollfd){ .fd = -1 };

	bool has_commands = dss_queue_can_send(dss) && !dss->queue.hold_until_ns;

	return (struct pollfd){ .fd = iscsi_get_fd(iscsi),
				.events = iscsi_which_events(iscsi) | POLLRDHUP |
					  (has_commands ? POLLOUT : 0) };
}

int dss_loop_turn(struct dss *dss, uint64_t until_ns)
{
	transmit(dss);

	struct pollfd socket = interest(dss);
	uint64_t now_ns = clock_monotonic_ns();
	uint64_t deadline = next_deadline(dss);

	deadline = MIN(deadline, until_ns);

	struct timespec timeout = clock_timespec(deadline > now_ns ? deadline - now_ns : 0);

	if (ppoll(&socket, 1, deadline == DSS_NEVER ? NULL : &timeout, NULL) < 0)
		return -errno;
	now_ns = clock_monotonic_ns();
	if (socket.revents) {
		/* Room in a socket that was full also shows that the target is alive. */
		dss->session.heard_ns = now_ns;
		if (dss->session.state != DSS_STATE_DIALLING)
			socket.revents &= ~POLLOUT;
		if (socket.revents)
			dss_session_service(dss, socket.revents);
	}
	dss_session_advance(dss, now_ns);

	int count = dss_queue_deliver(dss);

	transmit(dss);
	dss_loop_rearm(dss);
	return count;
}

int dss_wait(struct dss *dss, int timeout_ms)
{
	uint64_t until_ns = DSS_NEVER;

	if (dss->in_callback)
		return error_set(&dss->error, -EDEADLK, "a callback must not wait");
	if (timeout_ms >= 0)
		until_ns = clock_monotonic_ns() + timeout_ms * NS_PER_MS;
	else if (!dss->queue.pending)
		until_ns = 0;
	for (;;) {
		int count = dss_loop_turn(dss, until_ns);

		if (count == -EINTR)
			return 0;
		if (count < 0)
			return error_set(&dss->error, count, "cannot wait: %s", strerror(-count));
		if (count || clock_monotonic_ns() >= until_ns)
			return count;
	}
}

int dss_process(struct dss *dss)
{
	return dss_wait(dss, 0);
}

void dss_loop_forget_socket(struct dss *dss)
{
	struct dss_watch *watch = &dss->watch;

	if (watch->socket >= 0)
		epoll_ctl(watch->epoll, EPOLL_CTL_DEL, watch->socket, NULL);
	watch->socket = -1;
}

void dss_loop_rearm(struct dss *dss)
{
	struct dss_watch *watch = &dss->watch;

	if (watch->epoll < 0 || dss->in_callback)
		return;

	struct pollfd socket = interest(dss);

	if (socket.fd >= 0 && (watch->socket < 0 || socket.events != watch->events)) {
		struct epoll_event event = { .events = socket.events };

		if (epoll_ctl(watch->epoll, watch->socket < 0 ? EPOLL_CTL_ADD : EPOLL_CTL_MOD,
			      socket.fd, &event))
			dss_session_fail(dss, -errno, "cannot watch the connection");
		watch->socket = socket.fd;
		watch->events = socket.events;
	}

	/* A timer that is early costs one idle pass, so it is not moved with every answer. */
	uint64_t deadline = next_deadline(dss);

	if (deadline < watch->timer_ns || watch->timer_ns <= clock_monotonic_ns()) {
		struct itimerspec timer = { 0 };

		if (deadline != DSS_NEVER)
			timer.it_value = clock_timespec(MAX(deadline, 1));
		timerfd_settime(watch->timer, TFD_TIMER_ABSTIME, &timer, NULL);
		watch->timer_ns = deadline;
	}
}

int dss_fd(struct dss *dss)
{
	struct dss_watch *watch = &dss->watch;

	if (watch->epoll >= 0)
		return watch->epoll;

	int epoll = epoll_create1(EPOLL_CLOEXEC);
	int timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);

	if (epoll < 0 || timer < 0 ||
	    epoll_ctl(epoll, EPOLL_CTL_ADD, timer, &(struct epoll_event){ .events = EPOLLIN })) {
		int code = errno;

		if (epoll >= 0)
			close(epoll);
		if (timer >= 0)
			close(timer);
		return error_set(&dss->error, -code, "cannot make a descriptor: %s",
				 strerror(code));
	}
	*watch = (struct dss_watch){ epoll, timer, .socket = -1, .timer_ns = DSS_NEVER };
	dss_loop_rearm(dss);
	return epoll;
}

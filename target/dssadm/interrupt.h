/* Lets a command that runs until it is told to stop end in good order. */
#pragma once

#include <signal.h>
#include <sys/signalfd.h>

/* A descriptor that is readable once SIGINT, SIGTERM or SIGHUP has come. They no longer kill. */
static inline int interrupt_descriptor(void)
{
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigaddset(&signals, SIGHUP);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	return signalfd(-1, &signals, SFD_CLOEXEC);
}

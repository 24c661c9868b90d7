#include "capture/cluster/subject.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

/* Dots part the tokens of a subject, and host names have them. */
#define DOT_IN_NAME '~'

static void replace(char *text, char from, char to)
{
	while ((text = strchr(text, from)))
		*text = to;
}

static struct subject token(const char *name)
{
	struct subject token;

	snprintf(token.text, CLUSTER_NAME_SIZE, "%s", name);
	replace(token.text, '.', DOT_IN_NAME);
	return token;
}

__attribute__((format(printf, 1, 2))) static struct subject compose(const char *format, ...)
{
	struct subject subject;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(subject.text, sizeof(subject.text), format, arguments);
	va_end(arguments);
	return subject;
}

struct subject subject_of_monitor(const char *topic, const struct monitor_name *name)
{
	return compose("hyperion.%s.%s.%s", topic, token(name->group).text, token(name->node).text);
}

/* Reads the token that ends at *end, and moves *end to the dot before it. */
static bool take_last_name(const char *subject, const char **end, char name[CLUSTER_NAME_SIZE])
{
	const char *dot = memrchr(subject, '.', *end - subject);

	if (!dot || *end - dot > CLUSTER_NAME_SIZE)
		return false;
	snprintf(name, CLUSTER_NAME_SIZE, "%.*s", (int)(*end - dot - 1), dot + 1);
	replace(name, DOT_IN_NAME, '.');
	*end = dot;
	return cluster_name_is_valid(name);
}

bool subject_to_monitor(const char *subject, struct monitor_name *name)
{
	const char *end = subject + strlen(subject);

	*name = (struct monitor_name){ 0 };
	return take_last_name(subject, &end, name->node) &&
	       take_last_name(subject, &end, name->group);
}

struct subject subject_of_run(const struct monitor_name *name, const struct summary_run *run)
{
	return compose("hyperion.summary.%s.%s.%" PRIu32 "-%" PRIu64 ".%" PRIu32,
		       token(name->group).text, token(name->node).text, run->stream,
		       run->first_ordinal, run->interval);
}

struct subject subject_of_all_runs(const struct monitor_name *name)
{
	return compose("hyperion.summary.%s.%s.*.*", token(name->group).text,
		       token(name->node).text);
}

uint32_t subject_to_interval(const char *subject)
{
	const char *dot = strrchr(subject, '.');

	return dot ? strtoul(dot + 1, NULL, 10) : 0;
}

struct subject subject_of_interval(const char *group, uint32_t interval)
{
	return compose("hyperion.summary.%s.*.*.%" PRIu32, token(group).text, interval);
}

struct subject subject_of_group(const char *group, uint32_t interval)
{
	return compose("hyperion.group.%s.%" PRIu32, token(group).text, interval);
}

struct subject subject_stream_name(const char *group)
{
	return compose("HYPERION_SUMMARIES_%s", token(group).text);
}

struct subject subject_stream_filter(const char *group)
{
	return compose("hyperion.summary.%s.>", token(group).text);
}

#include "target/dssadm/client.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "backing/io/file.h"
#include "common/cli.h"
#include "common/macros.h"
#include "common/progress.h"
#include "target/admin/operation.h"
#include "target/admin/socket.h"

/* A cache is locked and has no socket while tgtd loads or closes it. */
#define LOCK_WAIT_MS 500
#define LOCK_ATTEMPTS 20
#define PROGRESS_MS 100

struct local_context {
	struct admin_context admin;
	bool woken;
};

void request_add_path(json_t *request, const char *key, const char *path)
{
	char *absolute = file_absolute_path(path);

	if (json_object_set_new(request, key, json_string(absolute)))
		cli_misuse("'%s' is not a usable path; it must be UTF-8", path);
	free(absolute);
}

json_t *request_new(const char *command, const char *disk)
{
	json_t *request = json_pack("{s:i, s:s}", "version", ADMIN_VERSION, "command", command);

	if (disk)
		request_add_path(request, "disk", disk);
	return request;
}

/* Reads no further than the end of the line, since trace records may follow. */
static json_t *read_line(int descriptor)
{
	char chunk[16384];
	char *line = NULL;
	size_t length = 0;
	FILE *gathered = open_memstream(&line, &length);
	const char *end = NULL;
	ssize_t count;

	if (!gathered)
		return NULL;
	while (!end && (count = recv(descriptor, chunk, sizeof(chunk), MSG_PEEK)) > 0) {
		end = memchr(chunk, '\n', count);
		count = read(descriptor, chunk, end ? end - chunk + 1 : count);
		fwrite(chunk, 1, MAX(count, 0), gathered);
	}

	json_t *message = fclose(gathered) || !end ? NULL : json_loadb(line, length, 0, NULL);

	free(line);
	return message;
}

static void show_progress(struct progress *progress, uint64_t done, uint64_t total)
{
	if (progress && total)
		progress_update(progress, done * CACHE_BLOCK_SIZE, total * CACHE_BLOCK_SIZE);
}

/* Linux resets a connection that is closed with data unread, so then nothing was carried out. */
static bool deliver(int descriptor, const char *text)
{
	char first;

	return send(descriptor, text, strlen(text), MSG_NOSIGNAL) >= 0 &&
	       send(descriptor, "\n", 1, MSG_NOSIGNAL) == 1 &&
	       (recv(descriptor, &first, 1, MSG_PEEK) >= 0 || errno != ECONNRESET);
}

/* NULL if tgtd closed the cache before it took the request. */
static json_t *answer_from_server(int descriptor, const char *text, struct progress *progress)
{
	json_int_t done, total;

	if (!deliver(descriptor, text))
		return NULL;

	json_t *message = read_line(descriptor);

	while (message && !json_unpack(message, "{s:[II]}", "progress", &done, &total)) {
		show_progress(progress, done, total);
		json_decref(message);
		message = read_line(descriptor);
	}
	return message ? message
		       : json_pack("{s:s}", "error",
				   "tgtd went away before it answered; run the command again");
}

static void wake(struct admin_context *admin)
{
	CONTAINER_OF(admin, struct local_context, admin)->woken = true;
}

static void log_message(void *context, const char *message)
{
	(void)context;
	cli_warn("%s", message);
}

static json_t *failure(const char *message)
{
	return json_pack("{s:o}", "error", admin_string(message));
}

static json_t *operate(struct cache *cache, struct admin_request *request,
		       struct progress *progress)
{
	struct local_context local = { .admin = { .cache = cache, .wake = wake } };
	struct operation *operation = operation_create(&local.admin, request);
	uint64_t done, total;
	json_t *answer;

	if (!operation)
		return failure("out of memory");
	while (!(answer = operation_step(operation))) {
		operation_progress(operation, &done, &total);
		show_progress(progress, done, total);
		cache_wait(cache, local.woken ? 0 : PROGRESS_MS);
		local.woken = false;
	}
	return answer;
}

/* A tgtd may be serving the disks of a cache that cannot be opened. NULL if none is. */
static json_t *answer_from_stand_in(const char *path, const struct admin_request *request,
				    const char *text, struct progress *progress)
{
	bool needs_ssd = request->command != ADMIN_STATS && request->command != ADMIN_REPLACE;
	int descriptor = needs_ssd ? -1 : control_connect_stand_in(path);

	if (descriptor < 0)
		return NULL;

	json_t *answer = answer_from_server(descriptor, text, progress);

	close(descriptor);
	return answer;
}

/* NULL if the cache is busy and that may pass. */
static json_t *answer_here(const char *path, const char *text, bool last_attempt,
			   struct progress *progress)
{
	struct admin_request request;
	struct error error;
	struct cache *cache;

	if (admin_request_parse(&request, text, strlen(text), &error))
		return failure(error.message);

	struct cache_open_options options = {
		.read_only = request.command == ADMIN_STATS,
		.check_metadata = request.command == ADMIN_CHECK,
		.salvage = request.command == ADMIN_CHECK && request.discard,
		.choose = request.command == ADMIN_CHOOSE,
		.lock_wait_ms = LOCK_WAIT_MS,
		.log = log_message,
	};
	int result = cache_open(path, &options, &cache, &error);

	if (result) {
		json_t *other = result == -EBUSY || result == -EUSERS
					? NULL
					: answer_from_stand_in(path, &request, text, progress);

		admin_request_release(&request);
		if (other)
			return other;
		return result == -EBUSY && !last_attempt ? NULL : failure(error.message);
	}

	json_t *answer = operate(cache, &request, progress);

	result = cache_close(cache);
	if (!result || json_object_get(answer, "error"))
		return answer;
	json_decref(answer);
	error_set(&error, result, "cannot write to %s: %s", path, strerror(-result));
	return failure(error.message);
}

static json_t *result_of(json_t *answer)
{
	json_t *result = json_incref(json_object_get(answer, "result"));
	const char *message = json_string_value(json_object_get(answer, "error"));

	if (!result)
		cli_warn("%s", message ? message : "tgtd did not take the request; run it again");
	json_decref(answer);
	return result;
}

json_t *client_call(const char *cache, json_t *request, const char *activity)
{
	char *text = json_dumps(request, JSON_COMPACT);
	struct progress progress;
	json_t *answer = NULL;

	json_decref(request);
	progress_start(&progress, activity, PROGRESS_BYTES);
	for (int attempt = 1; text && !answer && attempt <= LOCK_ATTEMPTS; attempt++) {
		int descriptor = control_connect(cache);

		if (descriptor < 0) {
			answer = answer_here(cache, text, attempt == LOCK_ATTEMPTS, &progress);
			continue;
		}
		answer = answer_from_server(descriptor, text, &progress);
		close(descriptor);
	}
	progress_finish(&progress);
	free(text);
	return result_of(answer);
}

json_t *client_call_opened(struct cache *cache, json_t *request)
{
	char *text = json_dumps(request, JSON_COMPACT);
	struct admin_request parsed;
	struct error error;
	int result = text ? admin_request_parse(&parsed, text, strlen(text), &error)
			  : error_set(&error, -ENOMEM, "out of memory");
	json_t *answer = result ? failure(error.message) : operate(cache, &parsed, NULL);

	json_decref(request);
	free(text);
	return result_of(answer);
}

json_t *client_call_server(const char *cache, json_t *request, int *stream)
{
	char *text = json_dumps(request, JSON_COMPACT);
	int descriptor = control_connect(cache);
	json_t *result = NULL;

	json_decref(request);
	if (descriptor < 0)
		cli_warn("no tgtd of this user serves %s; start one, or see 'dssadm stats'", cache);
	else
		result = result_of(text ? answer_from_server(descriptor, text, NULL) : NULL);
	if (result && stream)
		*stream = descriptor;
	else if (descriptor >= 0)
		close(descriptor);
	free(text);
	return result;
}

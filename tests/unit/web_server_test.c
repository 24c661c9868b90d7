/* The web server before an archive that is slow, endless or failing, as a real one seldom is. */
#include <errno.h>
#include <netinet/in.h>
#include <stdlib.h>
#include <unistd.h>

#include "capture/web/server.h"
#include "common/clock.h"
#include "tests/support/unit.h"

#define TOKEN "a-token-for-this-test"
#define LAST_CHUNK "\r\n0\r\n\r\n"
#define PACKETS 200 /* enough for the status line to have gone out */
#define TIMEOUT_SECONDS 2

static enum {
	SLOW,
	ENDLESS,
	FLOODING,
	FAILING
} behaviour;
static struct archive_cancel cancel;
static unsigned int packets_given;
static sem_t began, cancelled, closed;
static struct web_server *server;

static int misbehave(struct error *error)
{
	uint64_t end = clock_monotonic_ns() + (TIMEOUT_SECONDS + 1) * NS_PER_SECOND;

	sem_post(&began);
	if (behaviour == FAILING)
		return error_set(error, -EIO, "the disk is gone");
	while (behaviour == ENDLESS || clock_monotonic_ns() < end) {
		if (cancel.requested(cancel.context)) {
			sem_post(&cancelled);
			return error_set(error, -ECANCELED, "cancelled");
		}
		usleep(10000);
	}
	return 0;
}

static int next_packet(struct archive_cursor *cursor, struct packet *packet,
		       struct packet_origin *origin, struct error *error)
{
	static const uint8_t zeros[1000];

	(void)cursor;
	*packet = (struct packet){ .data = zeros, .captured_length = sizeof(zeros) };
	*origin = (struct packet_origin){ 0 };
	return behaviour == FLOODING || packets_given++ < PACKETS ? 1 : misbehave(error);
}

static json_t *report(struct archive_cursor *cursor)
{
	(void)cursor;
	return json_pack("{sb}", "complete", true);
}

static void close_cursor(struct archive_cursor *cursor)
{
	free(cursor);
	sem_post(&closed);
}

static int search(struct archive *archive, const struct archive_query *query,
		  struct archive_cursor **cursor, struct error *error)
{
	static const struct archive_cursor_operations operations = { next_packet, report,
								     close_cursor };

	(void)archive;
	(void)error;
	cancel = query->cancel;
	packets_given = 0;
	*cursor = malloc(sizeof(**cursor));
	**cursor = (struct archive_cursor){ .operations = &operations };
	return 0;
}

static int ask(struct archive *archive, const struct archive_question *question, json_t **answer,
	       struct error *error)
{
	(void)archive;
	cancel = question->query.cancel;

	int status = behaviour == FLOODING ? 0 : misbehave(error);

	*answer = status ? NULL : json_pack("{si}", "packets", PACKETS);
	return status;
}

static void start_server(void)
{
	static const struct archive_operations operations = { .search = search, .ask = ask };
	static struct archive archive = { &operations };
	char token_file[] = "/tmp/web-token-XXXXXX";
	struct web_settings settings;
	struct error error;
	int fd = mkstemp(token_file);

	dprintf(fd, TOKEN);
	close(fd);
	sem_init(&began, 0, 0);
	sem_init(&cancelled, 0, 0);
	sem_init(&closed, 0, 0);
	web_settings_init(&settings);
	ck_assert(!web_settings_set(&settings, "listen", "0", &error) &&
		  !web_settings_set(&settings, "log", "/dev/null", &error) &&
		  !web_settings_set(&settings, "token-file", token_file, &error));
	settings.timeout_seconds = TIMEOUT_SECONDS;
	ck_assert_msg(!web_start(&settings, &archive, NULL, &server, &error), "%s", error.message);
	unlink(token_file);
}

static void stop_server(void)
{
	web_stop(server);
	server = NULL;
}

static int connect_client(void)
{
	int fd = socket(AF_INET, SOCK_STREAM, 0);

	ck_assert_int_ge(fd, 0);
	ck_assert(!connect(fd, (struct sockaddr *)&server->settings.address,
			   sizeof(struct sockaddr_in)));
	return fd;
}

static int get(const char *route)
{
	int fd = connect_client();

	dprintf(fd,
		"GET /api/v1/%s HTTP/1.1\r\nHost: test\r\nConnection: close\r\n"
		"Authorization: Bearer " TOKEN "\r\n\r\n",
		route);
	return fd;
}

static bool answer_has(const char *route, const char *text)
{
	static char answer[PACKETS * 2000];
	FILE *connection = fdopen(get(route), "r");

	ck_assert_ptr_nonnull(connection);

	size_t length = fread(answer, 1, sizeof(answer), connection);

	fclose(connection);
	return memmem(answer, length, text, strlen(text));
}

static const char *const routes[] = { "count", "packets?format=json" };

START_TEST(a_slow_search_is_not_taken_for_a_silent_client)
{
	behaviour = SLOW;
	ck_assert(_i ? answer_has("packets", LAST_CHUNK)
		     : answer_has("count", "{\"packets\":200}"));
}
END_TEST

START_TEST(clients_that_neither_send_nor_read_are_dropped)
{
	behaviour = FLOODING;

	uint64_t start = clock_monotonic_ns();
	int mute = connect_client(), halting = connect_client(), deaf = get("packets");
	char byte;

	dprintf(halting, "GET /api/v1/cou");
	ck_assert_int_le(read(mute, &byte, 1), 0);
	ck_assert_uint_ge(clock_monotonic_ns() - start, TIMEOUT_SECONDS * NS_PER_SECOND);
	ck_assert_int_le(read(halting, &byte, 1), 0);
	sem_wait(&closed);
	close(mute);
	close(halting);
	close(deaf);
}
END_TEST

START_TEST(a_client_that_reads_slowly_is_kept)
{
	static char piece[64 * 1024];

	behaviour = FLOODING;

	uint64_t end = clock_monotonic_ns() + (TIMEOUT_SECONDS + 1) * NS_PER_SECOND;
	int fd = get("packets");

	while (clock_monotonic_ns() < end) {
		ck_assert_int_gt(read(fd, piece, sizeof(piece)), 0);
		usleep(20000);
	}
	ck_assert_int_ne(sem_trywait(&closed), 0);
	close(fd);
}
END_TEST

START_TEST(a_failure_is_never_taken_for_the_end)
{
	behaviour = FAILING;
	ck_assert(answer_has("count", "503 Service Unavailable"));
	ck_assert(answer_has("packets?format=json", "}\n{\"error\":\"the disk is gone\"}\n"));
	ck_assert(answer_has("packets", "200 OK"));
	ck_assert(!answer_has("packets?partial=true", LAST_CHUNK));
}
END_TEST

START_TEST(a_search_ends_with_its_client_or_the_server)
{
	behaviour = ENDLESS;

	int fd = get(routes[_i]);

	sem_wait(&began);
	close(fd);
	sem_wait(&cancelled);

	fd = get(routes[_i]);
	sem_wait(&began);
	stop_server();
	ck_assert_int_eq(sem_trywait(&cancelled), 0);
	close(fd);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("web server");
	TCase *tests = tcase_create("all");

	tcase_add_checked_fixture(tests, start_server, stop_server);
	tcase_add_loop_test(tests, a_slow_search_is_not_taken_for_a_silent_client, 0, 2);
	tcase_add_test(tests, clients_that_neither_send_nor_read_are_dropped);
	tcase_add_test(tests, a_client_that_reads_slowly_is_kept);
	tcase_add_test(tests, a_failure_is_never_taken_for_the_end);
	tcase_add_loop_test(tests, a_search_ends_with_its_client_or_the_server, 0, 2);
	suite_add_tcase(suite, tests);
	return suite;
}

#include <errno.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "capture/cluster/subject.h"
#include "common/macros.h"
#include "tests/support/unit.h"

static const struct {
	const char *url, *servers, *user, *password, *token;
	bool tls;
} good_urls[] = {
	{ "nats://a:4222", "nats://a:4222", "", "", "", false },
	{ "a.example", "nats://a.example", "", "", "", false },
	{ "NATS://[::1]:1/", "nats://[::1]:1", "", "", "", false },
	{ "tls://ann:se%2Cc@r:et%@a, b:2", "tls://a,nats://b:2", "ann", "se,c@r:et%", "", true },
	{ "nats://secret@a", "nats://a", "", "", "secret", false },
};

static const char *const bad_urls[] = {
	"",
	"nats://",
	"http://ann:secret@a",
	"nats://ann:secret",
	"nats://ann:secret@a:0",
	"nats://ann:secret@a:65536",
	"nats://ann:secret,x@a",
	"nats://ann:secret@[::1",
};

static int set_from_file(struct cluster_settings *settings, const char *key, const char *contents)
{
	int fd = memfd_create("secret", 0);
	char path[64];
	int result;

	ck_assert_int_eq(write(fd, contents, strlen(contents)), strlen(contents));
	snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
	result = cluster_settings_set(settings, key, path, NULL);
	close(fd);
	return result;
}

START_TEST(credentials_are_taken_out_of_urls)
{
	struct cluster_settings settings;

	cluster_settings_init(&settings);
	ck_assert_int_eq(cluster_settings_set(&settings, "nats", good_urls[_i].url, NULL), 0);
	ck_assert_str_eq(settings.servers, good_urls[_i].servers);
	ck_assert_str_eq(settings.user, good_urls[_i].user);
	ck_assert_str_eq(settings.password, good_urls[_i].password);
	ck_assert_str_eq(settings.token, good_urls[_i].token);
	ck_assert_int_eq(settings.tls, good_urls[_i].tls);
}
END_TEST

START_TEST(a_bad_url_is_refused_without_being_repeated)
{
	struct cluster_settings settings;
	struct error error;

	cluster_settings_init(&settings);
	ck_assert_int_eq(cluster_settings_set(&settings, "nats", bad_urls[_i], &error), -EINVAL);
	ck_assert_ptr_null(strstr(error.message, "secret"));
	ck_assert_str_eq(settings.servers, "");
}
END_TEST

START_TEST(hiding_covers_every_password)
{
	char urls[] = "nats://a:1@b,tls://c:2@d:3", plain[] = "nats://a:1";

	cluster_hide_credentials(urls);
	cluster_hide_credentials(plain);
	ck_assert_str_eq(urls, "nats://xxxxxxxxxxxxxxx@d:3");
	ck_assert_str_eq(plain, "nats://a:1");
}
END_TEST

START_TEST(secrets_are_read_from_files_as_editors_save_them)
{
	struct cluster_settings settings;

	cluster_settings_init(&settings);
	ck_assert_int_eq(set_from_file(&settings, "password_file", "\xef\xbb\xbfpass word\r\n"), 0);
	ck_assert_str_eq(settings.password, "pass word");
	ck_assert_int_eq(set_from_file(&settings, "token-file", "\n"), -EINVAL);
	ck_assert_int_eq(set_from_file(&settings, "credentials", "-----BEGIN A-----\nj\n"),
			 -EINVAL);
	ck_assert_int_eq(
		set_from_file(&settings, "credentials",
			      "-----BEGIN A-----\r\nj.w.t\r\n---END\n-----BEGIN B-----\n SU"),
		0);
	ck_assert_str_eq(settings.jwt, "j.w.t");
	ck_assert_str_eq(settings.seed, "SU");
}
END_TEST

START_TEST(other_values_are_checked)
{
	struct cluster_settings settings;

	cluster_settings_init(&settings);
	ck_assert_int_eq(cluster_settings_set(&settings, "node", "a b", NULL), -EINVAL);
	ck_assert_int_eq(cluster_settings_set(&settings, "group", "*", NULL), -EINVAL);
	ck_assert_int_eq(cluster_settings_set(&settings, "timeout", "10ms", NULL), -EINVAL);
	ck_assert_int_eq(cluster_settings_set(&settings, "replicas", "6", NULL), -EINVAL);
	ck_assert_int_eq(cluster_settings_set(&settings, "nodes", "a", NULL), -ENOENT);
	ck_assert_int_eq(cluster_settings_set(&settings, "index_size", "2M", NULL), 0);
	ck_assert_uint_eq(settings.index_size, 2 << 20);
}
END_TEST

START_TEST(names_with_dots_survive_a_subject)
{
	struct monitor_name name = { "site.1", "tap.example.org" }, read;
	struct subject subject = subject_of_monitor("ask", &name);

	ck_assert_str_eq(subject.text, "hyperion.ask.site~1.tap~example~org");
	ck_assert(subject_to_monitor(subject.text, &read));
	ck_assert_mem_eq(&read, &name, sizeof(name));
	ck_assert(!subject_to_monitor("a.b", &read));
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("cluster settings");
	TCase *tests = tcase_create("all");

	tcase_add_loop_test(tests, credentials_are_taken_out_of_urls, 0, ARRAY_LENGTH(good_urls));
	tcase_add_loop_test(tests, a_bad_url_is_refused_without_being_repeated, 0,
			    ARRAY_LENGTH(bad_urls));
	tcase_add_test(tests, hiding_covers_every_password);
	tcase_add_test(tests, secrets_are_read_from_files_as_editors_save_them);
	tcase_add_test(tests, other_values_are_checked);
	tcase_add_test(tests, names_with_dots_survive_a_subject);
	suite_add_tcase(suite, tests);
	return suite;
}

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/macros.h"
#include "initiator-tools/libdss/dss.h"
#include "initiator-tools/libdss/url.h"
#include "tests/support/random.h"
#include "tests/support/unit.h"

static const struct {
	const char *text, *portal, *user, *password, *target_password, *hidden;
} good[] = {
	{ "iscsi://host/iqn.a:b/1", "host", "", "", "", "iscsi://host/iqn.a:b/1" },
	{ " ISCSI://[::1]:99/iqn.a:b/1\r\n", "[::1]:99", "", "", "", NULL },
	{ "iscsi://me@host/iqn.a:b/1", "host", "me", "", "", "iscsi://me@host/iqn.a:b/1" },
	{ "iscsi://me:pw@host/iqn.a:b/1", "host", "me", "pw", "", "iscsi://me:**@host/iqn.a:b/1" },
	{ "iscsi://iqn.x:y%a@/?%:@h:1/iqn.a:b/1", "h:1", "iqn.x:y", "a@/?%:", "",
	  "iscsi://iqn.x:y%******@h:1/iqn.a:b/1" },
	{ "iscsi://me%pw@h/iqn.a:b/1?target_user=it&target_password=a@b", "h", "me", "pw", "a@b",
	  "iscsi://me%**@h/iqn.a:b/1?target_user=it&target_password=***" },
};

START_TEST(parses_and_hides)
{
	struct dss_url url;
	char copy[128];

	ck_assert_int_eq(dss_url_parse(good[_i].text, &url, NULL), 0);
	ck_assert_str_eq(url.portal, good[_i].portal);
	ck_assert_str_eq(url.target, "iqn.a:b");
	ck_assert_uint_eq(url.lun, 1);
	ck_assert_str_eq(url.account.user, good[_i].user);
	ck_assert_str_eq(url.account.password, good[_i].password);
	ck_assert_str_eq(url.target_account.password, good[_i].target_password);
	snprintf(copy, sizeof(copy), "%s", good[_i].text);
	dss_hide_password(copy);
	ck_assert_str_eq(copy, good[_i].hidden ? good[_i].hidden : good[_i].text);
}
END_TEST

static const char *const bad[] = {
	"",
	"http://me%secret@host/iqn/1",
	"iscsi://me%secret@host/iqn",
	"iscsi://me%secret@host//1",
	"iscsi://me%secret@/iqn/1",
	"iscsi://me%secret@host:0/iqn/1",
	"iscsi://me%secret@[::1/iqn/1",
	"iscsi://me%secret@host/iqn/256",
	"iscsi://me%secret@host/iqn/-1",
	"iscsi://me:secret/iqn/1",
	"iscsi://me%secret/iqn/1",
	"iscsi://host/iqn/1?target_pasword=secret",
};

START_TEST(refuses_without_quoting)
{
	struct dss_url url;
	struct error error;

	ck_assert_int_eq(dss_url_parse(bad[_i], &url, &error), -EINVAL);
	ck_assert_ptr_null(strstr(error.message, "secret"));
}
END_TEST

START_TEST(hiding_changes_only_passwords)
{
	static const char *const pieces[] = {
		"a", "/", "@", "%", ":", "1", "[", "]", "?", "h/t/1"
	};
	uint64_t seed = 1;
	unsigned int accepted = 0;

	for (int round = 0; round < 50000; round++) {
		char text[128] = "iscsi://";
		struct dss_url before, after;

		for (uint64_t left = random_below(&seed, 9); left; left--)
			stpcpy(strchr(text, '\0'),
			       pieces[random_below(&seed, ARRAY_LENGTH(pieces))]);

		int result = dss_url_parse(text, &before, NULL);

		dss_hide_password(text);
		if (result)
			continue;
		accepted++;
		ck_assert_int_eq(dss_url_parse(text, &after, NULL), 0);
		ck_assert_str_eq(after.portal, before.portal);
		ck_assert_uint_eq(strspn(after.account.password, "*"),
				  strlen(before.account.password));
	}
	ck_assert_uint_gt(accepted, 1000);
}
END_TEST

Suite *unit_suite(void)
{
	Suite *suite = suite_create("dss_url");
	TCase *tests = tcase_create("all");

	tcase_add_loop_test(tests, parses_and_hides, 0, ARRAY_LENGTH(good));
	tcase_add_loop_test(tests, refuses_without_quoting, 0, ARRAY_LENGTH(bad));
	tcase_add_test(tests, hiding_changes_only_passwords);
	suite_add_tcase(suite, tests);
	return suite;
}

/* iscsi:// URLs as libiscsi spells them. Its own parser quotes passwords in error messages. */
#pragma once

#include "common/error.h"

#define DSS_TEXT_SIZE 256 /* libiscsi's limit on names and secrets, with the final zero */

struct dss_account {
	char user[DSS_TEXT_SIZE];
	char password[DSS_TEXT_SIZE];
};

struct dss_url {
	char portal[DSS_TEXT_SIZE];
	char target[DSS_TEXT_SIZE];
	unsigned int lun;
	struct dss_account account, target_account;
};

/* Returns 0, or -EINVAL with a message that quotes no part of `text`. */
int dss_url_parse(const char *text, struct dss_url *url, struct error *error);

#include "initiator-tools/postgres/settings.h"

#include <sys/stat.h>

#include "utils/varlena.h"

#define URL_MARK "=iscsi://"

struct pg_dss_settings settings;

static const struct config_enum_entry request_hints_choices[] = {
	{ "auto", REQUEST_HINTS_AUTO, false },
	{ "on", REQUEST_HINTS_ON, false },
	{ "off", REQUEST_HINTS_OFF, false },
	{ NULL, 0, false },
};

static const struct config_enum_entry temp_files_choices[] = {
	{ "auto", TEMP_FILES_AUTO, false },
	{ "range", TEMP_FILES_RANGE, false },
	{ "push", TEMP_FILES_PUSH, false },
	{ "off", TEMP_FILES_OFF, false },
	{ NULL, 0, false },
};

static bool check_luns(char **value, void **extra, GucSource source)
{
	char *text = pstrdup(*value);
	List *entries;
	ListCell *cell;
	bool valid = SplitGUCList(text, ',', &entries);

	(void)extra;
	(void)source;
	foreach(cell, entries) {
		const char *entry = lfirst(cell);

		valid = valid && entry[0] == '/' && strstr(entry, URL_MARK);
	}
	if (!valid)
		GUC_check_errdetail(
			"Write /FOLDER=iscsi://HOST/IQN/LUN, with commas between LUNs.");
	list_free(entries);
	pfree(text);
	return valid;
}

char *settings_lun_url(dev_t device)
{
	char *text = pstrdup(settings.luns), *url = NULL;
	List *entries;
	ListCell *cell;

	(void)SplitGUCList(text, ',', &entries);
	foreach(cell, entries) {
		char *folder = lfirst(cell), *mark = strstr(folder, URL_MARK);
		struct stat status;

		*mark = '\0';
		if (!url && stat(folder, &status) == 0 && status.st_dev == device)
			url = pstrdup(mark + 1);
	}
	list_free(entries);
	pfree(text);
	return url;
}

void settings_define(void)
{
	DefineCustomBoolVariable("pg_dss.enabled", "Tells the storage target the class of I/O.",
				 NULL, &settings.enabled, true, PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomEnumVariable("pg_dss.request_hints", "Puts a class on each read request.",
				 "With auto, only if a LUN of this cluster takes such hints.",
				 &settings.request_hints, REQUEST_HINTS_AUTO, request_hints_choices,
				 PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomBoolVariable("pg_dss.ranges", "Gives classes to the sectors of files.", NULL,
				 &settings.ranges, true, PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomEnumVariable("pg_dss.temp_files",
				 "Selects how writes to temporary files get their class.",
				 "With auto, by range where ranges work, and otherwise by push.",
				 &settings.temp_files, TEMP_FILES_AUTO, temp_files_choices,
				 PGC_SIGHUP, 0, NULL, NULL, NULL);
	DefineCustomIntVariable(
		"pg_dss.push_threshold",
		"Sets the total size from which temporary files are pushed to disk.", NULL,
		&settings.push_threshold_kb, 64 * 1024, 0, INT_MAX, PGC_SIGHUP, GUC_UNIT_KB, NULL,
		NULL, NULL);
	DefineCustomIntVariable(
		"pg_dss.lease", "Sets how long the target keeps a range that is not renewed.", NULL,
		&settings.lease_seconds, 60, 3, 3600, PGC_SIGHUP, GUC_UNIT_S, NULL, NULL, NULL);
	DefineCustomIntVariable(
		"pg_dss.max_relations",
		"Sets how many tables and indexes a back end can share with others.", NULL,
		&settings.max_relations, 256, 1, 65536, PGC_POSTMASTER, 0, NULL, NULL, NULL);
	DefineCustomStringVariable("pg_dss.luns", "Names LUNs that pg_dss cannot find by itself.",
				   "A list of /FOLDER=iscsi://HOST/IQN/LUN.", &settings.luns, "",
				   PGC_SIGHUP, GUC_SUPERUSER_ONLY, check_luns, NULL, NULL);
	MarkGUCPrefixReserved("pg_dss");
}

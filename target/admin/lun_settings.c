#include "target/admin/lun_settings.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "backing/metadata/settings.h"
#include "backing/io/file.h"
#include "classifier/class.h"
#include "common/clock.h"
#include "common/units.h"

#define GREATEST_IOPS 10000000
#define DEFAULT_BUSY_POLL_NS (250 * NS_PER_US)
#define LONGEST_BUSY_POLL_NS (10 * NS_PER_MS)

void lun_settings_init(struct lun_settings *settings)
{
	*settings = (struct lun_settings){
		.default_class = CLASS_NONE,
		.duration_limits = true,
		.detect = true,
		.batching = true,
		.busy_poll_ns = DEFAULT_BUSY_POLL_NS,
		.share.weight = DEFAULT_WEIGHT,
	};
}

static int parse_class(const char *text, uint8_t *io_class, struct error *error)
{
	int number = class_parse(text);

	if (number < 0)
		return error_set(error, -EINVAL, "'%.64s' is not a class; choose " CLASS_CHOICES,
				 text);
	*io_class = number;
	return 0;
}

static int parse_count(const char *text, uint32_t most, uint32_t *count, struct error *error)
{
	uint64_t number;
	int result = units_parse_number(text, 1, most, &number, error);

	if (!result)
		*count = number;
	return result;
}

static int parse_iops(const char *text, uint32_t *iops, struct error *error)
{
	if (strcasecmp(text, "off") != 0)
		return parse_count(text, GREATEST_IOPS, iops, error);
	*iops = 0;
	return 0;
}

static int parse_busy_poll(const char *text, uint64_t *limit_ns, struct error *error)
{
	uint64_t ns = 0;

	if (strcasecmp(text, "off") != 0 &&
	    (units_parse_duration(text, &ns, NULL) || ns > LONGEST_BUSY_POLL_NS))
		return error_set(error, -EINVAL,
				 "'%.64s' is neither off nor a time of up to 10ms, such as 250us",
				 text);
	*limit_ns = ns;
	return 0;
}

int lun_settings_set(struct lun_settings *settings, const char *key, const char *value,
		     struct error *error)
{
	int result;

	if (!strcasecmp(key, "class"))
		result = parse_class(value, &settings->default_class, error);
	else if (!strcasecmp(key, "duration_limits"))
		result = units_parse_switch(value, &settings->duration_limits, error);
	else if (!strcasecmp(key, "detect"))
		result = units_parse_switch(value, &settings->detect, error);
	else if (!strcasecmp(key, "batching"))
		result = units_parse_switch(value, &settings->batching, error);
	else if (!strcasecmp(key, "busy_poll"))
		result = parse_busy_poll(value, &settings->busy_poll_ns, error);
	else if (!strcasecmp(key, "disk_weight"))
		result = parse_count(value, GREATEST_WEIGHT, &settings->share.weight, error);
	else if (!strcasecmp(key, "disk_iops"))
		result = parse_iops(value, &settings->share.requests_per_second, error);
	else if (!strcasecmp(key, "disk_rate"))
		return cache_settings_parse_rate("disk_rate", value,
						 &settings->share.bytes_per_second, error);
	else
		return error_set(
			error, -ENOENT,
			"unknown LUN option '%.64s'; the options are class, duration_limits, detect, batching, busy_poll, disk_weight, disk_rate and disk_iops",
			key);
	return result ? error_prefix(error, result, "%s", key) : 0;
}

void lun_settings_apply(struct lun_settings *settings, json_t *object)
{
	const char *key;
	json_t *value;

	json_object_foreach(object, key, value)
		if (json_is_string(value))
			lun_settings_set(settings, key, json_string_value(value), NULL);
}

json_t *lun_settings_describe(const struct lun_settings *settings)
{
	const struct disk_share *share = &settings->share;
	struct units_text rate = units_exact_size(share->bytes_per_second);
	struct units_text busy_poll = units_exact_duration(settings->busy_poll_ns);
	char weight[16], iops[16];

	snprintf(weight, sizeof(weight), "%u", share->weight);
	snprintf(iops, sizeof(iops), "%u", share->requests_per_second);
	return json_pack("{s:s, s:s, s:s, s:s, s:s, s:s, s:s, s:s}", "class",
			 class_name(settings->default_class), "duration_limits",
			 settings->duration_limits ? "on" : "off", "detect",
			 settings->detect ? "on" : "off", "batching",
			 settings->batching ? "on" : "off", "busy_poll",
			 settings->busy_poll_ns ? busy_poll.text : "off", "disk_weight", weight,
			 "disk_rate", share->bytes_per_second ? rate.text : "off", "disk_iops",
			 share->requests_per_second ? iops : "off");
}

static size_t key_length(const char *text)
{
	size_t length = 0;

	while (isalpha((unsigned char)text[length]) || text[length] == '_' || text[length] == '-')
		length++;
	return text[length] == '=' ? length : 0;
}

/* Ends the option at `text`, and returns the next one or NULL. */
static char *cut_option(char *text)
{
	for (char *end = strpbrk(text, ":;"); end; end = strpbrk(end + 1, ":;")) {
		if (key_length(end + 1)) {
			*end = '\0';
			return end + 1;
		}
	}
	return NULL;
}

/* Takes over `copy`. */
static int take_text(char **option, const char *key, const char *value, char *copy,
		     struct error *error)
{
	bool repeated = *option != NULL;

	free(*option);
	*option = copy;
	if (repeated || !*value)
		return error_set(error, -EINVAL, "%s= is %s; give it one value", key,
				 repeated ? "given twice" : "empty");
	return copy ? 0 : error_set(error, -ENOMEM, "out of memory");
}

static int take_option(struct lun_options *options, char *key, struct error *error)
{
	struct lun_settings trial;
	size_t length = key_length(key);
	const char *value = key + length + 1;
	int result;

	if (!length)
		return error_set(error, -EINVAL, "'%.200s' is not KEY=VALUE; write cache=SSD", key);
	key[length] = '\0';
	for (char *letter = key; *letter; letter++)
		*letter = *letter == '-' ? '_' : tolower((unsigned char)*letter);
	if (!strcmp(key, "cache")) {
		if (options->cache)
			return error_set(error, -EINVAL,
					 "cache= is given twice; a LUN has one cache");
		options->cache = strdup(value);
		return options->cache ? 0 : error_set(error, -ENOMEM, "out of memory");
	}
	if (!strcmp(key, "mirror")) {
		if (options->mirror)
			return error_set(error, -EINVAL,
					 "mirror= is given twice; a mirror has two members");
		options->mirror = file_absolute_path(value);
		return options->mirror ? 0 : error_set(error, -ENOMEM, "out of memory");
	}
	if (!strcmp(key, "id"))
		return take_text(&options->id, key, value, strdup(value), error);
	if (!strcmp(key, "reservations"))
		return take_text(&options->reservations, key, value, file_absolute_path(value),
				 error);
	result = lun_settings_set(&trial, key, value, error);
	if (!result && json_object_set_new(options->settings, key, json_string(value)))
		return error_set(error, -ENOMEM, "out of memory");
	return result;
}

int lun_options_parse(struct lun_options *options, const char *text, struct error *error)
{
	char *copy = strdup(text ? text : "");
	int result = 0;

	*options =
		(struct lun_options){ .text = strdup(text ? text : ""), .settings = json_object() };
	if (!copy || !options->text || !options->settings)
		result = error_set(error, -ENOMEM, "out of memory");
	for (char *option = copy, *next; !result && option && *option; option = next) {
		next = cut_option(option);
		result = take_option(options, option, error);
	}
	free(copy);
	if (!result && (!options->cache || !*options->cache))
		result = error_set(error, -EINVAL, "no cache is named; add --bsopts cache=SSD");
	if (result)
		lun_options_release(options);
	return result;
}

void lun_options_release(struct lun_options *options)
{
	free(options->text);
	free(options->cache);
	free(options->mirror);
	free(options->id);
	free(options->reservations);
	json_decref(options->settings);
	*options = (struct lun_options){ 0 };
}

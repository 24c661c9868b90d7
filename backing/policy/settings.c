#include "backing/policy/settings.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "common/macros.h"
#include "common/units.h"

#define BLOCK_SIZE 4096
#define WHOLE 10000
#define LOWEST_WRITE_LIMIT (1 << 20)

struct setting_visitor {
	void (*visit)(void *context, const char *key, const char *value);
	void *context;
};

const char *policy_kind_name(enum policy_kind kind)
{
	static const char *const names[POLICY_KINDS] = { "adaptive", "paper", "lru" };

	return names[kind];
}

static uint8_t default_priority(unsigned int io_class)
{
	if (io_class == CLASS_UPDATE)
		return PRIORITY_BUFFER;
	return io_class != CLASS_NONE && io_class < CLASS_FIRST_USER ? io_class : PRIORITY_UNSET;
}

void policy_settings_init(struct policy_settings *settings)
{
	memset(settings, 0, sizeof(*settings));
	settings->kind = POLICY_ADAPTIVE;
	settings->threshold = PRIORITY_EVICT - 1;
	settings->write_buffer = WHOLE / 10;
	settings->cache_scans = CACHE_SCANS_ON;
	for (unsigned int io_class = 0; io_class < CLASS_COUNT; io_class++)
		settings->priorities[io_class] = default_priority(io_class);
}

void policy_settings_forget_volume(struct policy_settings *settings, unsigned int number)
{
	memset(&settings->volumes[number], 0, sizeof(settings->volumes[number]));
}

uint32_t policy_settings_known_classes(const struct policy_settings *settings)
{
	uint32_t known = 0;

	for (unsigned int io_class = 0; io_class < CLASS_COUNT; io_class++)
		if (settings->priorities[io_class] != PRIORITY_UNSET)
			known |= 1U << io_class;
	return known;
}

uint32_t policy_amount_blocks(struct policy_amount amount, uint32_t capacity, uint32_t otherwise)
{
	if (amount.unit == AMOUNT_HUNDREDTHS)
		return (uint32_t)((uint64_t)capacity * amount.value / WHOLE);
	return amount.unit == AMOUNT_BLOCKS ? MIN(amount.value, capacity) : otherwise;
}

static bool is(const char *text, const char *word)
{
	return strcasecmp(text, word) == 0;
}

static int set_kind(struct policy_settings *settings, const char *value, struct error *error)
{
	for (enum policy_kind kind = 0; kind < POLICY_KINDS; kind++) {
		if (is(value, policy_kind_name(kind))) {
			settings->kind = kind;
			return 0;
		}
	}
	return error_set(error, -EINVAL, "'%s' is not a policy; choose adaptive, paper or lru",
			 value);
}

static int set_cache_scans(struct policy_settings *settings, const char *value, struct error *error)
{
	bool on;

	if (is(value, "eager"))
		settings->cache_scans = CACHE_SCANS_EAGER;
	else if (units_parse_switch(value, &on, NULL) == 0)
		settings->cache_scans = on ? CACHE_SCANS_ON : CACHE_SCANS_OFF;
	else
		return error_set(error, -EINVAL, "'%s' is not off, on or eager", value);
	return 0;
}

static int set_priority(struct policy_settings *settings, int io_class, const char *value,
			struct error *error)
{
	uint64_t priority = PRIORITY_BUFFER;

	if (is(value, "default"))
		priority = default_priority(io_class);
	else if (!is(value, "buffer") &&
		 units_parse_number(value, 1, PRIORITY_EVICT, &priority, NULL))
		return error_set(
			error, -EINVAL,
			"'%s' is not a priority; choose 1 (highest) to 8, buffer or default",
			value);
	settings->priorities[io_class] = (uint8_t)priority;
	return 0;
}

static int parse_amount(const char *value, struct policy_amount *amount, struct error *error)
{
	uint64_t bytes;

	if (is(value, "none") || is(value, "default") || is(value, "off")) {
		*amount = (struct policy_amount){ AMOUNT_UNSET, 0 };
		return 0;
	}
	if (strchr(value, '%')) {
		amount->unit = AMOUNT_HUNDREDTHS;
		return units_parse_percent(value, &amount->value, error);
	}
	/* A bare 20 is more likely a forgotten per cent sign than twenty bytes. */
	if (units_parse_size(value, &bytes, NULL) || (bytes && bytes < BLOCK_SIZE) ||
	    bytes / BLOCK_SIZE > UINT32_MAX)
		return error_set(
			error, -EINVAL,
			"'%s' is not a share of the cache; write it like 20%%, 10G or none", value);
	*amount = (struct policy_amount){ AMOUNT_BLOCKS, (uint32_t)(bytes / BLOCK_SIZE) };
	return 0;
}

/* `shares` are all the classes' or all the volumes'. */
static int set_share(struct policy_share *shares, size_t count, size_t index, const char *field,
		     const char *value, struct error *error)
{
	struct policy_share share = shares[index];
	uint32_t reserved = 0;

	if (!is(field, "reserve") && !is(field, "cap"))
		return -ENOENT;
	if (parse_amount(value, is(field, "cap") ? &share.cap : &share.reserve, error))
		return -EINVAL;
	if (share.reserve.unit == share.cap.unit && share.reserve.value > share.cap.value)
		return error_set(error, -EINVAL,
				 "the reservation would exceed the cap; change the other first");
	for (size_t i = 0; i < count; i++) {
		struct policy_amount reserve = i == index ? share.reserve : shares[i].reserve;

		reserved += reserve.unit == AMOUNT_HUNDREDTHS ? reserve.value : 0;
	}
	if (reserved > WHOLE)
		return error_set(error, -EINVAL,
				 "reservations would add up to over 100%%; lower another first");
	shares[index] = share;
	return 0;
}

/* class.NAME.FIELD or lun.NUMBER.FIELD */
static int set_member(struct policy_settings *settings, const char *key, const char *value,
		      struct error *error)
{
	char group[8], name[16], field[16];
	uint64_t number;

	if (sscanf(key, "%7[^.].%15[^.].%15[^\n]", group, name, field) != 3)
		return -ENOENT;
	if (is(group, "lun")) {
		if (units_parse_number(name, 0, POLICY_VOLUMES - 2, &number, error))
			return -EINVAL;
		return set_share(settings->volumes, POLICY_VOLUMES, number, field, value, error);
	}
	if (!is(group, "class"))
		return -ENOENT;

	int io_class = class_parse(name);

	if (io_class < 0)
		return error_set(error, -EINVAL, "'%s' is not a class; choose " CLASS_CHOICES,
				 name);
	if (io_class == CLASS_NONE)
		return error_set(
			error, -EINVAL,
			"requests without a class are given random3, update or sequential; "
			"adjust those");
	if (is(field, "priority"))
		return set_priority(settings, io_class, value, error);
	return set_share(settings->classes, CLASS_COUNT, io_class, field, value, error);
}

static int set_write_limit(struct policy_settings *settings, const char *value, struct error *error)
{
	uint64_t bytes = 0;

	if (!is(value, "off") &&
	    (units_parse_size(value, &bytes, NULL) || bytes < LOWEST_WRITE_LIMIT))
		return error_set(
			error, -EINVAL,
			"'%s' is not a limit; use a size of 1M or more, such as 500G, or off",
			value);
	settings->ssd_writes_per_day = bytes;
	return 0;
}

static int set(struct policy_settings *settings, const char *key, const char *value,
	       struct error *error)
{
	uint64_t threshold;
	uint32_t share;

	if (is(key, "policy"))
		return set_kind(settings, value, error);
	if (is(key, "cache_scans"))
		return set_cache_scans(settings, value, error);
	if (is(key, "ssd_writes_per_day"))
		return set_write_limit(settings, value, error);
	if (is(key, "threshold") || is(key, "t")) {
		if (units_parse_number(value, 0, PRIORITY_EVICT, &threshold, error))
			return -EINVAL;
		settings->threshold = (uint8_t)threshold;
		return 0;
	}
	if (is(key, "write_buffer") || is(key, "b")) {
		if (units_parse_percent(value, &share, error))
			return -EINVAL;
		settings->write_buffer = (uint16_t)share;
		return 0;
	}
	return set_member(settings, key, value, error);
}

int policy_settings_set(struct policy_settings *settings, const char *key, const char *value,
			struct error *error)
{
	int result = set(settings, key, value, error);

	if (result == -ENOENT)
		return error_set(error, result, "unknown setting '%s'", key);
	return result ? error_prefix(error, result, "%s", key) : 0;
}

static struct units_text percent_text(uint32_t hundredths)
{
	struct units_text result;

	if (hundredths % 100)
		snprintf(result.text, sizeof(result.text), "%u.%02u%%", hundredths / 100,
			 hundredths % 100);
	else
		snprintf(result.text, sizeof(result.text), "%u%%", hundredths / 100);
	return result;
}

static void list_member(const struct setting_visitor *listing, const char *group, const char *name,
			const char *field, const char *value)
{
	char key[80];

	snprintf(key, sizeof(key), "%s.%s.%s", group, name, field);
	listing->visit(listing->context, key, value);
}

static void list_share(const struct setting_visitor *listing, const char *group, const char *name,
		       struct policy_share share)
{
	const struct policy_amount amounts[] = { share.reserve, share.cap };

	for (size_t i = 0; i < ARRAY_LENGTH(amounts); i++) {
		struct units_text value =
			amounts[i].unit == AMOUNT_HUNDREDTHS
				? percent_text(amounts[i].value)
				: units_exact_size((uint64_t)amounts[i].value * BLOCK_SIZE);

		if (amounts[i].unit != AMOUNT_UNSET)
			list_member(listing, group, name, i ? "cap" : "reserve", value.text);
	}
}

void policy_settings_each(const struct policy_settings *settings,
			  void (*visit)(void *context, const char *key, const char *value),
			  void *context)
{
	static const char *const scan_words[] = { "off", "on", "eager" };
	struct setting_visitor listing = { visit, context };

	visit(context, "policy", policy_kind_name(settings->kind));
	visit(context, "threshold", units_count(settings->threshold).text);
	visit(context, "write_buffer", percent_text(settings->write_buffer).text);
	visit(context, "cache_scans", scan_words[settings->cache_scans]);
	if (settings->ssd_writes_per_day)
		visit(context, "ssd_writes_per_day",
		      units_exact_size(settings->ssd_writes_per_day).text);
	for (unsigned int io_class = 0; io_class < CLASS_COUNT; io_class++) {
		uint8_t priority = settings->priorities[io_class];
		struct units_text number = units_count(priority);

		if (priority != default_priority(io_class))
			list_member(&listing, "class", class_name(io_class), "priority",
				    priority == PRIORITY_BUFFER ? "buffer" : number.text);
		list_share(&listing, "class", class_name(io_class), settings->classes[io_class]);
	}
	for (unsigned int number = 0; number < POLICY_VOLUMES; number++)
		list_share(&listing, "lun", units_count(number).text, settings->volumes[number]);
}

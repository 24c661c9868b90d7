#include "classifier/resolver.h"

#include <string.h>

void resolver_init(struct resolver *resolver, uint32_t block_size)
{
	*resolver = (struct resolver){
		.block_size = block_size,
		.known_classes = CLASS_BUILT_IN_MASK,
		.duration_limits = true,
		.detect = true,
	};
}

static bool is_known(const struct resolver *resolver, unsigned int io_class)
{
	return io_class != CLASS_NONE && io_class < CLASS_COUNT &&
	       (resolver->known_classes >> io_class & 1);
}

static bool continues_stream(struct resolver *resolver, const struct cdb_command *command,
			     uint64_t least_run)
{
	return stream_observe(&resolver->streams, command->lba * resolver->block_size,
			      (uint64_t)command->blocks * resolver->block_size,
			      cdb_writes(command->kind)) >= least_run;
}

void resolver_see_data(struct resolver *resolver, const struct cdb_command *command,
		       const uint8_t *data, size_t length, uint64_t now_ns)
{
	if (resolver->logs.expected && length && !data[0] && !memcmp(data, data + 1, length - 1))
		log_watch_note_zeros(&resolver->logs, command->lba, command->blocks, now_ns);
}

static bool may_be_log(struct resolver *resolver, uint64_t lba, uint64_t now_ns)
{
	return resolver->logs.expected &&
	       log_watch_covers(&resolver->logs, range_table_log_owners(resolver->ranges, now_ns),
				lba, now_ns);
}

struct resolution resolver_classify(struct resolver *resolver, const struct cdb_command *command,
				    uint64_t now_ns)
{
	bool write = cdb_writes(command->kind);
	bool hinted = resolver->duration_limits && is_known(resolver, command->duration_limit);
	struct range_match match = { 0 };

	if (is_known(resolver, command->group))
		return (struct resolution){ command->group, CLASS_FROM_GROUP };
	if (hinted && !(write && command->duration_limit == CLASS_SEQUENTIAL))
		return (struct resolution){ command->duration_limit, CLASS_FROM_DURATION_LIMIT };
	if (resolver->ranges)
		match = range_table_find(resolver->ranges, command->lba, write, now_ns);

	bool log = write && (match.log || may_be_log(resolver, command->lba, now_ns));

	if (hinted && !log)
		return (struct resolution){ CLASS_SEQUENTIAL, CLASS_FROM_DURATION_LIMIT };
	if (is_known(resolver, match.io_class)) {
		if (match.scanned && !log &&
		    continues_stream(resolver, command, RESOLVER_EXPECTED_STREAM))
			match.io_class = CLASS_SEQUENTIAL;
		return (struct resolution){ match.io_class, CLASS_FROM_RANGE };
	}
	if (is_known(resolver, resolver->default_class))
		return (struct resolution){ resolver->default_class, CLASS_FROM_DEFAULT };
	/* PRE-FETCH asks for caching, however sequential it is. */
	if (resolver->detect && !log && command->kind != CDB_PREFETCH &&
	    continues_stream(resolver, command, RESOLVER_LONG_STREAM))
		return (struct resolution){ CLASS_SEQUENTIAL, CLASS_FROM_DETECTION };
	return (struct resolution){ write ? CLASS_UPDATE : CLASS_RANDOM3, CLASS_FROM_DETECTION };
}

#include "initiator-tools/postgres/overrides.h"

#include "catalog/partition.h"
#include "catalog/pg_inherits.h"
#include "commands/seclabel.h"
#include "utils/hsearch.h"
#include "utils/inval.h"
#include "utils/lsyscache.h"

#include "classifier/class.h"
#include "initiator-tools/hint/hint.h"

#define PROVIDER "pg_dss"

struct override_entry {
	Oid table;
	uint8 io_class;
};

static HTAB *known;
static uint64 invalidations;

static uint8 parse_class(const char *label)
{
	for (uint8 io_class = CLASS_TEMP; label && io_class <= HINT_LAST_REQUEST_CLASS; io_class++)
		if (strcmp(label, class_name(io_class)) == 0)
			return io_class;
	return CLASS_NONE;
}

static void check_label(const ObjectAddress *object, const char *label)
{
	bool whole_relation = object->classId == RelationRelationId && object->objectSubId == 0;
	int kind = whole_relation ? get_rel_relkind(object->objectId) : 0;
	ListCell *cell;

	if (kind != RELKIND_RELATION && kind != RELKIND_PARTITIONED_TABLE &&
	    kind != RELKIND_MATVIEW)
		ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
			errmsg("only a table or a materialized view can have a storage class"),
			errhint("An index has the class of its table."));
	if (label && parse_class(label) == CLASS_NONE)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("\"%s\" is not a storage class for a table", label),
			errhint("Choose temp, random1 to random5, or sequential."));
	foreach(cell, find_all_inheritors(object->objectId, AccessShareLock, NULL))
		CacheInvalidateRelcacheByRelid(lfirst_oid(cell));
}

static void forget(Datum argument, Oid table)
{
	HASH_SEQ_STATUS scan;
	struct override_entry *entry;

	(void)argument;
	invalidations++;
	if (OidIsValid(table)) {
		hash_search(known, &table, HASH_REMOVE, NULL);
		return;
	}
	hash_seq_init(&scan, known);
	while ((entry = hash_seq_search(&scan)))
		hash_search(known, &entry->table, HASH_REMOVE, NULL);
}

static uint8 read_label(Oid table)
{
	ObjectAddress object = { .classId = RelationRelationId, .objectId = table };

	return parse_class(GetSecurityLabel(&object, PROVIDER));
}

static uint8 read_override(Oid table)
{
	uint8 io_class = read_label(table);
	ListCell *cell;

	if (io_class != CLASS_NONE || !get_rel_relispartition(table))
		return io_class;
	foreach(cell, get_partition_ancestors(table))
		if (io_class == CLASS_NONE)
			io_class = read_label(lfirst_oid(cell));
	return io_class;
}

uint8 overrides_lookup(Oid table)
{
	uint64 before = invalidations;
	struct override_entry *entry;
	uint8 io_class;

	if (table < FirstNormalObjectId)
		return CLASS_NONE;
	if (unlikely(!known)) {
		HASHCTL control = { .keysize = sizeof(Oid),
				    .entrysize = sizeof(struct override_entry) };

		known = hash_create("pg_dss overrides", 64, &control, HASH_ELEM | HASH_BLOBS);
		CacheRegisterRelcacheCallback(forget, 0);
	}
	entry = hash_search(known, &table, HASH_FIND, NULL);
	if (entry)
		return entry->io_class;

	io_class = read_override(table);
	/* Reading the catalog takes in invalidations, which may have been for this very label. */
	if (invalidations == before) {
		entry = hash_search(known, &table, HASH_ENTER, NULL);
		entry->io_class = io_class;
	}
	return io_class;
}

void overrides_install(void)
{
	register_label_provider(PROVIDER, check_label);
}

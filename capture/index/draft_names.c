/* The names in a draft. Each is noted for all the chunks that a query needs to find it again. */
#include "capture/index/draft.h"
#include "capture/index/keys.h"
#include "capture/index/tuples.h"

int draft_want_names(struct draft *draft, bool wanted)
{
	draft->lacks_names |= !wanted;
	if (!wanted)
		return 0;
	if (!draft->finder)
		draft->finder = name_finder_create();
	return draft->finder ? 0 : -ENOMEM;
}

static void note_key(struct draft *draft, uint64_t hash, struct member_set chunks)
{
	struct address value = { .words = { hash } };
	struct key_row *row;

	if (table_reserve(&draft->names, 1, sizeof(*row))) {
		draft->out_of_memory = true;
		return;
	}
	row = table_row(&draft->names, table_mix(draft->secret, hash), &value, sizeof(value),
			sizeof(*row));
	row->hash = hash;
	row->chunks = members_or(row->chunks, chunks);
}

static void note_straddling(struct draft *draft, const struct flow_tuple *tuple)
{
	if (table_reserve(&draft->straddling, 1, sizeof(*tuple)))
		draft->out_of_memory = true;
	else if (tuple)
		tuple_row(&draft->straddling, tuple, sizeof(*tuple));
}

/* The chunks from the sighting's first up to `end`. Notes its flow if the first is not here. */
static struct member_set chunks_of(struct draft *draft, const struct name_sighting *sighting,
				   unsigned int end)
{
	if (sighting->since >= draft->earlier_chunks)
		return members_without(members_first(end),
				       members_first(sighting->since - draft->earlier_chunks));
	note_straddling(draft, sighting->tuple);
	note_straddling(draft, sighting->fragments);
	return members_only(end - 1);
}

static void see_name(void *context, const struct name_sighting *sighting)
{
	struct draft *draft = context;
	struct member_set chunks = chunks_of(draft, sighting, draft->chunk_count + 1);
	const char *end = sighting->name + sighting->length;
	const char *dot = end;

	note_key(draft, key_hash_name(sighting->name, sighting->length), chunks);
	for (int labels = 0; labels < KEY_SUFFIX_LABELS &&
			     (dot = memrchr(sighting->name, '.', dot - sighting->name));
	     labels++)
		note_key(draft, key_hash_suffix(dot + 1, end - dot - 1), chunks);
}

void draft_note_names(struct draft *draft, const struct packet *packet,
		      const struct packet_fields *fields)
{
	names_find(draft->finder, packet, fields, draft->earlier_chunks + draft->chunk_count,
		   &(struct name_watcher){ see_name, draft });
}

/* Older messages have had a whole segment in which to finish. */
static void see_unfinished(void *context, const struct name_sighting *sighting)
{
	struct draft *draft = context;

	if (sighting->since + MAX_MEMBERS >= draft->earlier_chunks + draft->chunk_count)
		note_key(draft, key_hash_unfinished(),
			 chunks_of(draft, sighting, draft->chunk_count));
}

int draft_note_unfinished(struct draft *draft)
{
	if (draft->finder && draft->chunk_count)
		name_finder_list_unfinished(draft->finder,
					    &(struct name_watcher){ see_unfinished, draft });
	return draft->out_of_memory ? -ENOMEM : 0;
}

#include "classifier/cdb.h"

#include "common/bytes.h"
#include "common/macros.h"

#define FUA_BIT 0x08
#define GROUP_MASK 0x3f
#define SHORT_LBA_MASK 0x1fffff

struct form {
	uint8_t opcode;
	uint8_t length;
	enum cdb_kind kind;
};

/* The most frequent come first. */
static const struct form forms[] = {
	{ 0x88, 16, CDB_READ },
	{ 0x28, 10, CDB_READ },
	{ 0x8a, 16, CDB_WRITE },
	{ 0x2a, 10, CDB_WRITE },
	{ 0x35, 10, CDB_SYNCHRONIZE },
	{ 0x91, 16, CDB_SYNCHRONIZE },
	{ 0x08, 6, CDB_READ },
	{ 0xa8, 12, CDB_READ },
	{ 0x0a, 6, CDB_WRITE },
	{ 0xaa, 12, CDB_WRITE },
	{ 0x2f, 10, CDB_VERIFY },
	{ 0xaf, 12, CDB_VERIFY },
	{ 0x8f, 16, CDB_VERIFY },
	{ 0x2e, 10, CDB_WRITE_AND_VERIFY },
	{ 0xae, 12, CDB_WRITE_AND_VERIFY },
	{ 0x8e, 16, CDB_WRITE_AND_VERIFY },
	{ 0x89, 16, CDB_COMPARE_AND_WRITE },
	{ 0x8b, 16, CDB_ORWRITE },
	{ 0x41, 10, CDB_WRITE_SAME },
	{ 0x93, 16, CDB_WRITE_SAME },
	{ 0x34, 10, CDB_PREFETCH },
	{ 0x90, 16, CDB_PREFETCH },
};

static bool is_plain(enum cdb_kind kind)
{
	return kind == CDB_READ || kind == CDB_WRITE;
}

/* In the other kinds that bit is reserved, or means UNMAP. */
static bool has_fua(enum cdb_kind kind)
{
	return is_plain(kind) || kind == CDB_COMPARE_AND_WRITE || kind == CDB_ORWRITE;
}

bool cdb_writes(enum cdb_kind kind)
{
	return kind != CDB_READ && kind != CDB_VERIFY && kind != CDB_PREFETCH &&
	       kind != CDB_SYNCHRONIZE;
}

static void decode_form(const struct form *form, const uint8_t *cdb, struct cdb_command *command)
{
	*command = (struct cdb_command){
		.kind = form->kind,
		.fua = form->length > 6 && has_fua(form->kind) && (cdb[1] & FUA_BIT),
	};
	switch (form->length) {
	case 6:
		command->lba = load_be32(cdb) & SHORT_LBA_MASK;
		command->blocks = cdb[4] ? cdb[4] : 256;
		break;
	case 10:
		command->lba = load_be32(cdb + 2);
		command->group = cdb[6] & GROUP_MASK;
		command->blocks = load_be16(cdb + 7);
		break;
	case 12:
		command->lba = load_be32(cdb + 2);
		command->blocks = load_be32(cdb + 6);
		command->group = cdb[10] & GROUP_MASK;
		break;
	default:
		command->lba = load_be64(cdb + 2);
		command->blocks =
			form->kind == CDB_COMPARE_AND_WRITE ? cdb[13] : load_be32(cdb + 10);
		command->group = cdb[14] & GROUP_MASK;
		if (is_plain(form->kind))
			command->duration_limit = (cdb[1] & 1) << 2 | cdb[14] >> 6;
	}
}

bool cdb_decode(const uint8_t *cdb, size_t length, struct cdb_command *command)
{
	for (size_t i = 0; i < ARRAY_LENGTH(forms); i++) {
		if (length >= forms[i].length && cdb[0] == forms[i].opcode) {
			decode_form(&forms[i], cdb, command);
			return true;
		}
	}
	return false;
}

static void encode_form(const struct form *form, const struct cdb_command *command, uint8_t *cdb)
{
	memset(cdb, 0, form->length);
	cdb[1] = command->fua ? FUA_BIT : 0;
	switch (form->length) {
	case 6:
		store_be32(cdb, command->lba & SHORT_LBA_MASK);
		cdb[4] = (uint8_t)command->blocks;
		break;
	case 10:
		store_be32(cdb + 2, (uint32_t)command->lba);
		cdb[6] = command->group;
		store_be16(cdb + 7, (uint16_t)command->blocks);
		break;
	case 12:
		store_be32(cdb + 2, (uint32_t)command->lba);
		store_be32(cdb + 6, command->blocks);
		cdb[10] = command->group;
		break;
	default:
		cdb[1] |= command->duration_limit >> 2 & 1;
		store_be64(cdb + 2, command->lba);
		store_be32(cdb + 10, command->blocks);
		cdb[14] = (uint8_t)(command->duration_limit << 6 | command->group);
	}
	cdb[0] = form->opcode;
}

bool cdb_encode(const struct cdb_command *command, uint8_t *cdb, size_t length)
{
	for (size_t i = 0; i < ARRAY_LENGTH(forms); i++) {
		struct cdb_command sent;

		if (forms[i].kind != command->kind || forms[i].length != length)
			continue;
		/* Reading it back shows whether every field fitted. */
		encode_form(&forms[i], command, cdb);
		decode_form(&forms[i], cdb, &sent);
		return sent.lba == command->lba && sent.blocks == command->blocks &&
		       sent.group == command->group && sent.fua == command->fua &&
		       sent.duration_limit == command->duration_limit;
	}
	return false;
}

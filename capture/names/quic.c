#include "capture/names/quic.h"

#include <nettle/gcm.h>
#include <nettle/hmac.h>
#include <nettle/sha2.h>

#include "common/macros.h"

#define MAX_ID_LENGTH 20
#define SALT_SIZE 20
#define MAX_NUMBER_SIZE 4

enum frame_type {
	FRAME_PADDING,
	FRAME_PING,
	FRAME_ACK,
	FRAME_ACK_ECN,
	FRAME_CRYPTO = 6,
};

static const struct version {
	uint32_t first, last;
	uint8_t initial_type;
	const char *key_label, *iv_label, *header_label;
	const char *salt;
} versions[] = {
	{ 1, 1, 0, "quic key", "quic iv", "quic hp",
	  "\x38\x76\x2c\xf7\xf5\x59\x34\xb3\x4d\x17\x9a\xe6\xa4\xc8\x0c\xad\xcc\xbb\x7f\x0a" },
	{ 0x6b3343cf, 0x6b3343cf, 1, "quicv2 key", "quicv2 iv", "quicv2 hp",
	  "\x0d\xed\xe3\xde\xf7\x00\xa6\xdb\x81\x93\x81\xbe\x6e\x26\x9d\xcb\xf9\xbd\x2e\xd9" },
	/* Drafts 29 to 32, which were widely used. */
	{ 0xff00001d, 0xff000020, 0, "quic key", "quic iv", "quic hp",
	  "\xaf\xbf\xec\x28\x99\x93\xd2\x4c\x9e\x97\x86\xf1\x9c\x61\x11\xe0\x43\x90\xa8\x99" },
};

struct initial_keys {
	uint8_t key[AES128_KEY_SIZE];
	uint8_t iv[GCM_IV_SIZE];
	uint8_t header[AES128_KEY_SIZE];
};

/* Past the end it gives 0, and leaves *offset beyond `length`. */
static uint64_t take_number(const uint8_t *bytes, size_t length, size_t *offset)
{
	size_t size = *offset < length ? 1U << (bytes[*offset] >> 6) : 1;
	uint64_t number = 0;

	for (size_t i = 0; i < size && *offset + size <= length; i++)
		number = number << 8 | (bytes[*offset + i] & (i ? 0xff : 0x3f));
	*offset += size;
	return number;
}

/* TLS 1.3's HKDF-Expand-Label, for no more than one block. */
static void expand(struct hmac_sha256_ctx *secret, const char *label, size_t size, uint8_t *to)
{
	static const char prefix[] = "tls13 ";
	const uint8_t lengths[] = { 0, size, strlen(prefix) + strlen(label) };
	const uint8_t context_and_counter[] = { 0, 1 };

	hmac_sha256_update(secret, sizeof(lengths), lengths);
	hmac_sha256_update(secret, strlen(prefix), (const uint8_t *)prefix);
	hmac_sha256_update(secret, strlen(label), (const uint8_t *)label);
	hmac_sha256_update(secret, sizeof(context_and_counter), context_and_counter);
	hmac_sha256_digest(secret, size, to);
}

static void derive_keys(const struct version *version, const uint8_t *id, size_t id_length,
			struct initial_keys *keys)
{
	uint8_t secret[SHA256_DIGEST_SIZE];
	struct hmac_sha256_ctx hmac;

	hmac_sha256_set_key(&hmac, SALT_SIZE, (const uint8_t *)version->salt);
	hmac_sha256_update(&hmac, id_length, id);
	hmac_sha256_digest(&hmac, sizeof(secret), secret);
	hmac_sha256_set_key(&hmac, sizeof(secret), secret);
	expand(&hmac, "client in", sizeof(secret), secret);
	hmac_sha256_set_key(&hmac, sizeof(secret), secret);
	expand(&hmac, version->key_label, sizeof(keys->key), keys->key);
	expand(&hmac, version->iv_label, sizeof(keys->iv), keys->iv);
	expand(&hmac, version->header_label, sizeof(keys->header), keys->header);
}

/* The packet's number starts at `offset`. Its header is unmasked in the room for its frames. */
static bool decrypt(struct quic_initial *initial, const uint8_t *bytes, size_t offset,
		    struct initial_keys *keys)
{
	uint8_t mask[AES_BLOCK_SIZE], tag[GCM_DIGEST_SIZE];
	uint8_t *header = memcpy(initial->frames, bytes, offset + MAX_NUMBER_SIZE);
	struct gcm_aes128_ctx gcm;
	struct aes128_ctx aes;

	aes128_set_encrypt_key(&aes, keys->header);
	aes128_encrypt(&aes, sizeof(mask), mask, bytes + offset + MAX_NUMBER_SIZE);
	header[0] ^= mask[0] & 0x0f;

	size_t number_size = (header[0] & 3) + 1;

	for (size_t i = 0; i < number_size; i++) {
		header[offset + i] ^= mask[1 + i];
		keys->iv[sizeof(keys->iv) - number_size + i] ^= header[offset + i];
	}
	offset += number_size;
	initial->length = initial->size - offset - sizeof(tag);
	initial->next = 0;
	gcm_aes128_set_key(&gcm, keys->key);
	gcm_aes128_set_iv(&gcm, sizeof(keys->iv), keys->iv);
	gcm_aes128_update(&gcm, offset, header);
	gcm_aes128_decrypt(&gcm, initial->length, initial->frames, bytes + offset);
	gcm_aes128_digest(&gcm, sizeof(tag), tag);
	return !memcmp(tag, bytes + offset + initial->length, sizeof(tag));
}

static const struct version *version_of_initial(const uint8_t *bytes)
{
	uint32_t number = load_be32(bytes + 1);

	for (size_t i = 0; i < ARRAY_LENGTH(versions); i++)
		if (number >= versions[i].first && number <= versions[i].last && *bytes & 0x80 &&
		    (*bytes >> 4 & 3) == versions[i].initial_type)
			return &versions[i];
	return NULL;
}

bool quic_open(struct quic_initial *initial, const uint8_t *bytes, size_t length)
{
	const struct version *version =
		length > 6 + MAX_ID_LENGTH ? version_of_initial(bytes) : NULL;
	struct initial_keys keys;

	if (!version || bytes[5] > MAX_ID_LENGTH)
		return false;
	length = MIN(length, QUIC_MAX_PACKET);

	size_t offset = 6 + bytes[5];

	/* The source's identifier, a token, and the length of the rest. */
	offset += 1 + bytes[offset];

	uint64_t size = take_number(bytes, length, &offset);

	offset += MIN(size, length);
	size = take_number(bytes, length, &offset);
	if (offset > length || size > length - offset || size < MAX_NUMBER_SIZE + GCM_DIGEST_SIZE)
		return false;
	derive_keys(version, bytes + 6, bytes[5], &keys);
	initial->connection = load_le64(keys.header);
	initial->size = offset + size;
	return decrypt(initial, bytes, offset, &keys);
}

static void skip_acknowledgement(struct quic_initial *initial, bool has_counts)
{
	uint64_t numbers = 3;

	/* The third number says how many pairs follow the fourth. */
	for (uint64_t i = 0; i < numbers && initial->next < initial->length; i++) {
		uint64_t number = take_number(initial->frames, initial->length, &initial->next);

		if (i == 2)
			numbers += 1 + 2 * number + (has_counts ? 3 : 0);
	}
}

bool quic_next_piece(struct quic_initial *initial, struct payload *piece)
{
	while (initial->next < initial->length) {
		uint8_t type = initial->frames[initial->next++];

		if (type == FRAME_ACK || type == FRAME_ACK_ECN)
			skip_acknowledgement(initial, type == FRAME_ACK_ECN);
		if (type <= FRAME_ACK_ECN)
			continue;

		uint64_t position = take_number(initial->frames, initial->length, &initial->next);
		uint64_t size = take_number(initial->frames, initial->length, &initial->next);

		if (type != FRAME_CRYPTO || position > INT32_MAX ||
		    initial->next + size > initial->length)
			return false;
		*piece = (struct payload){ initial->frames + initial->next, size, false, position };
		initial->next += size;
		return true;
	}
	return false;
}

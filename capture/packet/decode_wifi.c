/* Unencrypted IEEE 802.11 data frames, and the radio headers before them. */
#include "capture/packet/decoder.h"

enum {
	/* The first byte of frame control. */
	VERSION_AND_TYPE = 0x0f,
	TYPE_DATA = 0x08,
	SUBTYPE_NO_BODY = 0x40,
	SUBTYPE_QOS = 0x80,
	/* The second. */
	FOUR_ADDRESSES = 0x03,
	PROTECTED = 0x40,
	HAS_HT_CONTROL = 0x80,
	/* The first byte of QoS control. */
	AGGREGATE = 0x80,
};

static bool radiotap_says_padded(const uint8_t *header, size_t length)
{
	enum {
		HAS_TIMER = 1 << 0,
		HAS_FLAGS = 1 << 1,
		FLAG_PADDED = 0x20
	};
	size_t offset = 8;

	/* The top bit of each presence word announces another. */
	while (header[offset - 1] & 0x80 && offset + 4 <= length)
		offset += 4;
	if (header[4] & HAS_TIMER)
		offset = (offset + 7) / 8 * 8 + 8;
	return header[4] & HAS_FLAGS && offset < length && header[offset] & FLAG_PADDED;
}

struct decode_step decode_radiotap(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 8);
	size_t length = header ? load_le16(header + 2) : 0;

	if (length < 8 || !take(decoder, length))
		return STOP;
	decoder->wifi_padded = radiotap_says_padded(header, length);
	return NEXT(decode_wifi);
}

/* Drivers put AVS headers in files labelled Prism, so the magic number decides. */
struct decode_step decode_prism(struct decoder *decoder)
{
	const uint8_t *header = peek(decoder, 8);

	if (!header)
		return STOP;

	bool avs = load_be32(header) >> 4 == 0x08021100;

	return skip_to(decoder, avs ? load_be32(header + 4) : 144, NEXT(decode_wifi));
}

static struct decode_step decode_wifi_body(struct decoder *decoder)
{
	const uint8_t *body = peek(decoder, 2);

	if (!body)
		return STOP;
	/* Mesh control starts with a flags byte of 0 to 2, the count of its extra addresses. */
	if (body[0] <= 2)
		return skip_to(decoder, 6 + 6 * body[0], NEXT(decode_llc));
	return NEXT(decode_llc);
}

/* An A-MSDU holds several packets. The frame has the layers of all of them. */
static struct decode_step decode_aggregate(struct decoder *decoder)
{
	const uint8_t *header;

	while (decoder->headers < PACKET_MAX_HEADERS && (header = take(decoder, 14))) {
		size_t length = load_be16(header + 12);
		size_t padded = round_up_to_4(14 + length) - 14;
		struct decoder inner = *decoder;

		limit(&inner, length);
		decoder_run(&inner, NEXT(decode_wifi_body));
		decoder->headers = inner.headers;
		decoder->seen = inner.seen;
		/* Not take(): the last packet's payload is no header. */
		if (padded + 14 > decoder->end - decoder->offset)
			break;
		decoder->offset += padded;
	}
	return STOP;
}

static struct decode_step decode_frame(struct decoder *decoder, uint8_t type, uint8_t flags)
{
	bool qos = type & SUBTYPE_QOS;
	size_t qos_offset = (flags & FOUR_ADDRESSES) == FOUR_ADDRESSES ? 30 : 24;
	size_t length = qos_offset + (qos ? 2 : 0) + (qos && flags & HAS_HT_CONTROL ? 4 : 0);

	if ((type & VERSION_AND_TYPE) != TYPE_DATA || type & SUBTYPE_NO_BODY || flags & PROTECTED)
		return STOP;

	const uint8_t *header =
		take(decoder, decoder->wifi_padded ? round_up_to_4(length) : length);
	bool later_fragment = header && (header[22] & 0x0f);

	if (!header || later_fragment)
		return STOP;
	return qos && header[qos_offset] & AGGREGATE ? NEXT(decode_aggregate)
						     : NEXT(decode_wifi_body);
}

struct decode_step decode_wifi(struct decoder *decoder)
{
	const uint8_t *control = peek(decoder, 2);

	return control ? decode_frame(decoder, control[0], control[1]) : STOP;
}

/* Cisco's access points swap the two bytes of frame control. */
struct decode_step decode_wifi_in_capwap(struct decoder *decoder)
{
	const uint8_t *control = peek(decoder, 2);

	if (control && (control[0] & VERSION_AND_TYPE) != TYPE_DATA)
		return decode_frame(decoder, control[1], control[0]);
	return NEXT(decode_wifi);
}

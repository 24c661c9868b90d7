/*
 * The serial number and designators of a LUN that has `id=`. tgt's own come from the numbers of
 * the target and the LUN, which every other server has too. Hosts store these, so they must never
 * change between releases.
 */
#include <xxhash.h>

#include "target/plugin/tgt/hooks/hooks.h"
#include "target/plugin/tgt/unit.h"

#define SERIAL_PAGE 0x80
#define DESIGNATORS_PAGE 0x83
#define SERIAL_LENGTH 32
#define VENDOR "TGT-DSS "

struct designators {
	uint8_t naa_header[4], naa[8];
	uint8_t vendor_header[4];
	char vendor[sizeof(VENDOR) - 1], serial[SERIAL_LENGTH];
};

static XXH128_canonical_t digest(const struct scsi_lu *lu)
{
	const char *text = unit_of(lu)->options.id;
	char label[512];
	XXH128_canonical_t hash;

	snprintf(label, sizeof(label), "%s/%" PRIu64, lu->tgt->name, lu->lun);
	if (!strcmp(text, "auto"))
		text = label;
	XXH128_canonicalFromHash(&hash, XXH3_128bits(text, strlen(text)));
	return hash;
}

/* tgt also calls this when it is given a scsi_id or scsi_sn, as Pacemaker's agent always does. */
static void fill_pages(struct scsi_lu *lu, void *ignored)
{
	struct lu_phy_attr *attributes = &lu->attrs;
	XXH128_canonical_t hash = digest(lu);
	struct designators page = { .naa_header = { 0x01, 0x03, 0, sizeof(page.naa) },
				    .vendor_header = { 0x02, 0x01, 0,
						       sizeof(page.vendor) + SERIAL_LENGTH } };

	(void)ignored;
	for (size_t i = 0; i < sizeof(hash.digest); i++)
		snprintf(attributes->scsi_sn + 2 * i, 3, "%02x", hash.digest[i]);
	memcpy(attributes->scsi_id, attributes->scsi_sn, SERIAL_LENGTH + 1);
	memcpy(page.naa, hash.digest, sizeof(page.naa));
	page.naa[0] = 0x30 | (page.naa[0] & 0x0f); /* locally assigned */
	memcpy(page.vendor, VENDOR, sizeof(page.vendor));
	memcpy(page.serial, attributes->scsi_sn, SERIAL_LENGTH);
	memcpy(attributes->lu_vpd[PCODE_OFFSET(SERIAL_PAGE)]->data, page.serial, SERIAL_LENGTH);
	memcpy(attributes->lu_vpd[PCODE_OFFSET(DESIGNATORS_PAGE)]->data, &page, sizeof(page));
}

/* tgt's pages are the larger, so ours take their places. */
static void take_page(struct scsi_lu *lu, uint8_t code, uint16_t size)
{
	struct vpd *page = lu->attrs.lu_vpd[PCODE_OFFSET(code)];

	page->size = size;
	page->vpd_update = fill_pages;
}

void unique_id_install(struct scsi_lu *lu)
{
	_Static_assert(SCSI_SN_LEN >= SERIAL_LENGTH && SCSI_ID_LEN >= SERIAL_LENGTH, "ours fit");

	take_page(lu, SERIAL_PAGE, SERIAL_LENGTH);
	take_page(lu, DESIGNATORS_PAGE, sizeof(struct designators));
	fill_pages(lu, NULL);
}

/*
 * Text as it comes out of reports, mail and chat: with typographic spaces, quotes and dashes, with
 * characters that cannot be seen, and with addresses defanged, as in 192.0.2[.]7.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

/*
 * Writes what was meant into `plain`, which needs as much room as the text, and returns its length.
 * JSON objects pass unchanged. Unless it is NULL, `origins` gets the offset in the text of each
 * byte that is written, the terminator included.
 */
size_t pasted_to_plain(const char *text, char *plain, uint32_t *origins);

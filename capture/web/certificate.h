/* Clients that show a certificate in place of a token, as stenographer's do. */
#pragma once

#include <microhttpd.h>

#include "capture/web/access.h"

/* What the server trusts. All zeros is nobody. */
struct client_trust {
	char *authority;			 /* in PEM */
	char only_fingerprint[FINGERPRINT_SIZE]; /* of the one certificate that counts, or empty */
};

/* Of the first certificate in the text. False if there is none. */
bool certificate_fingerprint(const char *pem, char fingerprint[FINGERPRINT_SIZE]);

/* Puts the client's certificate in the identity, if it showed one. Returns whether it counts. */
bool certificate_identify(const struct client_trust *trust, struct MHD_Connection *connection,
			  struct identity *identity);

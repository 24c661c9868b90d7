#include "capture/web/certificate.h"

#include <gnutls/gnutls.h>
#include <gnutls/x509.h>
#include <stdio.h>
#include <string.h>

static bool describe(const gnutls_datum_t *bytes, gnutls_x509_crt_fmt_t format,
		     struct identity *identity)
{
	gnutls_x509_crt_t certificate;
	gnutls_datum_t subject;
	uint8_t digest[FINGERPRINT_SIZE / 2];
	size_t size = sizeof(digest);

	if (gnutls_x509_crt_init(&certificate))
		return false;

	bool is_read =
		!gnutls_x509_crt_import(certificate, bytes, format) &&
		!gnutls_x509_crt_get_fingerprint(certificate, GNUTLS_DIG_SHA256, digest, &size);

	for (size_t i = 0; is_read && i < size; i++)
		snprintf(identity->fingerprint + 2 * i, 3, "%02x", digest[i]);
	if (is_read && !gnutls_x509_crt_get_dn3(certificate, &subject, 0)) {
		snprintf(identity->subject, sizeof(identity->subject), "%s", subject.data);
		gnutls_free(subject.data);
	}
	gnutls_x509_crt_deinit(certificate);
	return is_read;
}

bool certificate_fingerprint(const char *pem, char fingerprint[FINGERPRINT_SIZE])
{
	struct identity identity = { 0 };
	bool is_read = describe(&(gnutls_datum_t){ (unsigned char *)pem, strlen(pem) },
				GNUTLS_X509_FMT_PEM, &identity);

	memcpy(fingerprint, identity.fingerprint, FINGERPRINT_SIZE);
	return is_read;
}

bool certificate_identify(const struct client_trust *trust, struct MHD_Connection *connection,
			  struct identity *identity)
{
	const union MHD_ConnectionInfo *info =
		trust->authority
			? MHD_get_connection_info(connection, MHD_CONNECTION_INFO_GNUTLS_SESSION)
			: NULL;
	gnutls_typed_vdata_st purpose = { GNUTLS_DT_KEY_PURPOSE_OID,
					  (unsigned char *)GNUTLS_KP_TLS_WWW_CLIENT, 0 };
	unsigned int count = 0, faults;
	const gnutls_datum_t *chain =
		info ? gnutls_certificate_get_peers(info->tls_session, &count) : NULL;

	/* The handshake has shown only that the client has the certificate's key. */
	return count && describe(chain, GNUTLS_X509_FMT_DER, identity) &&
	       !gnutls_certificate_verify_peers(info->tls_session, &purpose, 1, &faults) &&
	       !faults &&
	       (!*trust->only_fingerprint ||
		!strcmp(trust->only_fingerprint, identity->fingerprint));
}

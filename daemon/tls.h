/* TLS 1.3. Between peers a certificate only carries the node's Ed25519 key: its names, dates and
 * issuer mean nothing, so no clock or authority can part a cluster. */
#pragma once

#include "src/config/settings.h"

#include <openssl/ssl.h>

/* A key and its certificate. Zeroed is none. */
struct credentials {
    EVP_PKEY *key;
    X509 *certificate;
};

struct credentials credentials_of_node(const struct secret *seed);
void credentials_free(struct credentials *credentials);

/* Makes `context` speak TLS 1.3 alone and prove `credentials`. */
bool tls_configure(SSL_CTX *context, const struct credentials *credentials);
/* A server that demands a key of every caller. */
SSL_CTX *tls_peer_server(const struct secret *seed);
/* False unless the handshake on `ssl`, which may be NULL, is over and proved an Ed25519 key. */
bool tls_proven_key(const SSL *ssl, struct public_key *key);
/* The key as curl pins it: sha256//BASE64. */
struct label tls_pin(const struct public_key *key);

/* The server for api-listen. Without api-cert it proves a certificate for this host's present
 * names and addresses, issued by the lasting authority in STORE/api.crt, which it makes if need be.
 */
int tls_api_server(const char *store, const struct settings *settings, SSL_CTX **out,
                   struct error *err);

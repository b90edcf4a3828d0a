/* Making X.509 certificates that never expire. */
#pragma once

#include "daemon/tls.h"

/* A certificate for `key`, signed by that key itself. An authority may issue others. */
X509 *certificate_self_signed(EVP_PKEY *key, const char *common_name, bool authority);

/* A server's certificate for every name and address by which clients may call this node. */
X509 *certificate_for_host(EVP_PKEY *key, const struct credentials *authority,
                           const struct settings *settings);

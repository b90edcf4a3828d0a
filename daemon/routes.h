/* What daemon/api/ gives the HTTP server. The server itself answers /healthz and /metrics. */
#pragma once

#include "daemon/http.h"

/* Every route table, then NULL. */
extern const struct http_route *const api_tables[];

/* After node_open, and before the first request. */
void api_open(struct daemon *daemon);
/* After node_stop and the `closed` of every stream, and before node_close. */
void api_close(struct daemon *daemon);

/* Whether `token` gives ACCESS_TOKEN, or a higher access to the directory `name`. Fails with
 * EKEYREJECTED for a wrong or revoked token, EACCES for one that gives less, and EROFS or ENOKEY if
 * this node lacks the key of the log that the access takes. */
int api_authorize(struct daemon *daemon, const char *token, enum http_access access,
                  const char *name, struct error *err);
/* Whether the request may see `entry`, an object in a directory type's report. */
bool api_may_see(const struct http_request *request, const json_t *entry);

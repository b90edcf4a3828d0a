/* Calls to peers: HTTP over mutual TLS, on kept connections, to whoever proves the expected key.
 * Each call has a connection to itself, so one that is held open delays no other. */
#pragma once

#include "src/util/env.h"

#include <event2/event.h>

struct peer_client;

/* curl and TLS are set up by the first call, so a lone node pays for neither. */
struct peer_client *peer_client_new(struct env *env, struct event_base *base,
                                    const struct secret *seed);
/* No call is left. */
void peer_client_free(struct peer_client *client);

/* As `send` of `struct env`. */
void peer_client_send(struct peer_client *client, struct outgoing *outgoing);
/* Fails every call with ECANCELED, also those that the callbacks make. */
void peer_client_cancel(struct peer_client *client);

/* The daemon's three servers: the store's socket, the peers' port and api-listen. */
#pragma once

#include "daemon/daemon.h"

enum port {
    PORT_SOCKET,
    PORT_PEERS,
    PORT_API,
    PORT_COUNT,
};

/* Sets daemon->ports, also on failure. */
int ports_open(struct daemon *daemon, struct error *err);
/* Moves from the daemon's settings to `wanted`; on failure it listens as before. */
int ports_change(struct daemon *daemon, const struct settings *wanted, struct error *err);
/* Refuses further requests and tells every stream to end. */
void ports_stop(struct daemon *daemon);
/* Sends the replies that are left, for a moment, then closes. */
void ports_close(struct daemon *daemon);

const char *port_name(enum port port);
size_t port_connection_count(const struct daemon *daemon, enum port port);

/* Network addresses as people write them: HOST:PORT, [IPV6]:PORT, or :PORT for every interface. */
#pragma once

#include "src/node/node.h"

#include <sys/socket.h>

enum {
    HOST_SIZE_MAX = 253
};

struct endpoint {
    char host[HOST_SIZE_MAX + 1]; /* Without brackets; empty for every interface. */
    uint16_t port;
};

/* Fails with EINVAL. What it accepts is safe to put in a URL. */
int endpoint_parse(const char *text, struct endpoint *endpoint, struct error *err);
void endpoint_format(const struct endpoint *endpoint, char text[static ADDRESS_SIZE_MAX + 1]);
/* Whether the host is an IPv4 or IPv6 number, and no name. */
bool endpoint_is_numeric(const struct endpoint *endpoint);
/* Whether it stands for every interface, as :PORT, 0.0.0.0 and [::] do. */
bool endpoint_is_wildcard(const struct endpoint *endpoint);

/* The number in an IPv4 or IPv6 socket address, for inet_ntop; NULL for any other, or NULL. */
const void *endpoint_number(const struct sockaddr *socket_address);

/* Replaces a wildcard host by this machine's address: that of the interface with the default
 * route, else of any other that is up, else of loopback. */
void endpoint_resolve_wildcard(struct endpoint *endpoint);

/* Network addresses as people write them: HOST:PORT, [IPV6]:PORT, or :PORT for every interface. */
#pragma once

#include "src/node/node.h"

enum {
    HOST_SIZE_MAX = 253
};

struct address {
    char host[HOST_SIZE_MAX + 1]; /* Without brackets; empty for every interface. */
    uint16_t port;
};

/* Fails with EINVAL. What it accepts is safe to put in a URL. */
int address_parse(const char *text, struct address *address, struct error *err);
void address_format(const struct address *address, char text[static ADDRESS_SIZE_MAX + 1]);
/* Whether the host is an IPv4 or IPv6 number, and no name. */
bool address_is_numeric(const struct address *address);
/* Whether it stands for every interface, as :PORT, 0.0.0.0 and [::] do. */
bool address_is_wildcard(const struct address *address);

/* Replaces a wildcard host by this machine's address: that of the interface with the default
 * route, else of any other that is up, else of loopback. */
void address_resolve_wildcard(struct address *address);

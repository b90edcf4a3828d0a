/* The peers' port: POST /peer/v1/ROUTE over mutual TLS, handed to net_receive with the caller's
 * proven key. */
#pragma once

#include "daemon/server.h"

struct server *peer_server_new(struct loop *loop, struct node *node);

/* Shared by http_route.c, which finds a request's handler, and http.c, which serves the handler. */
#pragma once

#include "daemon/server.h"
#include "daemon/url.h"

struct http_request {
    struct daemon *daemon;
    struct connection *connection;
    struct url_values parameters;
    struct url_values query;
    const char *token;
    json_t *json;
    void **allocations;
    size_t allocation_count;
};

/* The servers for clients: on the socket, and with tokens on api-listen. */
struct server *http_socket_server_new(struct daemon *daemon);
struct server *http_api_server_new(struct daemon *daemon);

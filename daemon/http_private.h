/* Shared by http_route.c, which finds a request's handler, and http.c, which serves the handler. */
#pragma once

#include "daemon/server.h"

/* A decoded parameter of the path, or a value of the query. */
struct http_value {
    char *name;
    char *text;
};

struct http_values {
    struct http_value *items;
    size_t count;
};

struct http_request {
    struct daemon *daemon;
    struct connection *connection;
    struct http_values parameters;
    struct http_values query;
    const char *token;
    json_t *json;
    void **allocations;
    size_t allocation_count;
};

void http_values_clear(struct http_values *values);

/* The servers for clients: on the socket, and with tokens on api-listen. */
struct server *http_socket_server_new(struct daemon *daemon);
struct server *http_api_server_new(struct daemon *daemon);

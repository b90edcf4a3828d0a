/* An HTTP server with limits: libevent's, which alone bounds neither connections, time nor the
 * memory that they take. The socket, api-listen and the peers' port are each one of these. */
#pragma once

#include "daemon/http.h"
#include "daemon/listener.h"

#include <event2/http.h>
#include <openssl/ssl.h>

struct server;
/* It carries one request at a time, and lasts at least until that is answered. */
struct connection;

struct server_options {
    size_t body_size_max;
    size_t connections_max;
    /* Whether the caller is known, by its key or by the value of its Authorization header, which
     * may be NULL. A stranger gets little time and room, and past the room, `err`. NULL knows all.
     */
    int (*vouch)(void *context, const SSL *ssl, const char *authorization, struct error *err);
    void (*handle)(void *context, struct connection *connection);
    void *context;
};

struct server *server_new(struct loop *loop, const struct server_options *options);
/* Takes the sockets out of `listeners`, and takes `tls`. That is NULL only for the store's socket,
 * whose callers need not hurry. */
void server_listen(struct server *server, struct listeners *listeners, SSL_CTX *tls);
/* Closes its sockets and every connection. It may listen again afterwards. */
void server_unlisten(struct server *server);
/* Accepts no more connections, refuses further requests, and calls `closed` of every stream. */
void server_stop(struct server *server);
/* Whether part of a reply has yet to be sent. */
bool server_sending(const struct server *server);
size_t server_connection_count(const struct server *server);
void server_free(struct server *server);

struct evhttp_request *connection_request(const struct connection *connection);
struct slice connection_body(const struct connection *connection);
/* For the call of `handle` alone. NULL without TLS. */
const SSL *connection_ssl(const struct connection *connection);
bool connection_alive(const struct connection *connection);

/* Ends the request. Takes the contents of `body`. `content_type` may be NULL. */
void connection_reply(struct connection *connection, int status, const char *content_type,
                      struct buffer *body);
void connection_reply_error(struct connection *connection, const struct error *err);

/* As the http_stream_* functions. */
void connection_stream_begin(struct connection *connection, const char *content_type,
                             struct http_stream stream);
bool connection_stream_write(struct connection *connection, struct slice data);
void connection_stream_end(struct connection *connection, bool whole);

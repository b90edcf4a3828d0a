/* Shared by the parts of the server: server.c accepts and times connections, connection.c follows
 * one and counts its bytes, and connection_reply.c answers on it. */
#pragma once

#include "daemon/server.h"
#include "src/util/map.h"

#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/event.h>

#define HEADERS_SIZE_MAX (16 * KIB)
/* All that a stranger may send in one request; requests this small never wait for room. */
#define SMALL_REQUEST_SIZE (64 * KIB)
/* Past this many bytes of requests in one server, large ones are read one at a time. */
#define INPUT_BUDGET (16 * MIB)
/* Past this many bytes of unsent replies, the readers that have stalled longest are cut off. */
#define OUTPUT_BUDGET (48 * MIB)

enum phase {
    PHASE_READING, /* Idle, or in the middle of a request. */
    PHASE_HELD,
    PHASE_SENDING,
    PHASE_STREAMING,
    PHASE_REFUSING,  /* `refusal` has yet to be written. */
    PHASE_LINGERING, /* Input is thrown away, so that a caller still sending can see the refusal. */
    PHASE_BREAKING,  /* To be cut once its output is sent. */
};

struct connection {
    struct server *server;
    struct link link;
    /* Whatever would free or call back waits for this event, since libevent may be on the stack. */
    struct event *attention;
    struct bufferevent *socket;     /* NULL once closed. */
    struct evhttp_connection *http; /* NULL until the first attention, and once closed. */
    struct evhttp_request *request; /* From its handler until its answer. */

    enum phase phase;
    uint64_t phase_ms;    /* When the phase began, or while reading, the request. */
    uint64_t progress_ms; /* When bytes last moved. */
    bool known;
    bool doomed;
    bool interjected; /* libevent has written something of its own. */
    struct error refusal;

    size_t received;     /* Bytes of the request being read. */
    size_t request_size; /* Bytes of the request being answered. */
    size_t unsent;
    size_t lines; /* Of a stranger's request. */
    bool paused;
    struct link paused_link;

    struct http_stream stream;
    bool stream_written; /* Since the last `drained`. */
    bool stream_over;    /* `closed` is due, though the connection may live. */
    bool stream_told;
};

struct server {
    struct env *env;
    struct event_base *base;
    struct server_options options;
    struct evhttp *http;
    SSL_CTX *tls;
    struct evhttp_bound_socket *listeners[LISTENERS_MAX];
    size_t listener_count;
    struct timer sweep;
    bool stopped;

    struct list connections;
    struct map by_socket;
    size_t open_count;
    size_t stranger_count;
    size_t input_size;
    size_t output_size;
    struct list paused;
    struct connection *favoured; /* Reads on although the input budget is spent. */
};

/* Follows `socket`, which libevent is about to serve. */
struct connection *connection_new(struct server *server, struct bufferevent *socket);
/* Closes it if need be. Never with libevent on the stack. */
void connection_free(struct connection *connection);
/* A whole request has come. */
void connection_receive(struct connection *connection, struct evhttp_request *request);
/* The request has been answered, or given up. */
void connection_release(struct connection *connection, enum phase next);
void connection_want_attention(struct connection *connection);
void connection_cut(struct connection *connection);
/* Answers with `err` without waiting for the rest of the request, then closes. */
void connection_refuse(struct connection *connection, const struct error *err);
/* Calls `drained` or `closed` if one is due. */
void connection_tell_stream(struct connection *connection);

/* Starts or stops accepting, by how many strangers there are. */
void server_review_listening(struct server *server);
/* Keeps to OUTPUT_BUDGET, sparing `writer`. */
void server_shed_output(struct server *server, const struct connection *writer);

/* Requests between members, by route. Every answer and request feeds the peer states, and a node
 * that only dials out is reached through a request that it keeps open. */
#pragma once

#include "src/cluster/cluster.h"

enum {
    PROTOCOL_VERSION = 1,
    ROUTE_SIZE_MAX = 63,
};

/* No request or answer is larger. Bulk data stops filling a message at PAGE_SIZE_TARGET, which
 * leaves room for one item of the largest kind. */
#define MESSAGE_SIZE_MAX (8 * MIB)
#define PAGE_SIZE_TARGET (2 * MIB)

/* A request from another node. It and its body last until it is answered, exactly once. */
struct request {
    struct public_key from; /* Proved by the transport. */
    struct peer *peer;      /* Set by net_receive; NULL only on the route for joining. */
    const char *route;
    struct slice body;
    /* The transport's. Takes the contents of `answer`, which is NULL with an error. */
    void (*finish)(struct request *request, const struct error *err, struct buffer *answer);
};

extern const struct service net_service;

/* For the transport: hands a request to its handler. Strangers get EACCES, members that are
 * gone EKEYREVOKED, unknown routes ENOSYS. */
void net_receive(struct node *node, struct request *request);

/* `route` is a literal of lower-case letters and dashes. A handler treats the body as hostile and
 * refuses a malformed one with EBADMSG. */
void net_handle(struct node *node, const char *route,
                void (*handler)(void *context, struct request *request), void *context);

/* The routes that have a handler, in no order; NULL past the last. */
const char *net_route_at(const struct node *node, size_t index);

/* Takes the contents of `answer`; NULL is an empty one. */
void request_answer(struct request *request, struct buffer *answer);
void request_refuse(struct request *request, const struct error *err);
void request_refuse_malformed(struct request *request);
/* Gives `request` an empty answer, or refuses it, as the work behind the completion ends. */
struct completion request_completion(struct request *request);

/* Called once, never from inside net_call. `answer` lasts for the call. */
typedef void net_answered(void *context, struct peer *peer, const struct error *err,
                          struct slice answer);

/* Sends the contents of `body`, which it takes, to another member. A request may arrive late, twice
 * or not at all, so handlers are idempotent. */
void net_call(struct node *node, struct peer *peer, const char *route, struct buffer *body,
              uint64_t timeout_ms, net_answered *answered, void *context);

/* Sends `news` to every usable peer. Completes, never with an error, once all have answered or
 * `wait_ms` has passed. */
void net_tell_all(struct node *node, const char *route, struct slice news, uint64_t wait_ms,
                  struct completion completion);

/* Requests made by this node and the body bytes of them and their answers, for each route. */
struct traffic {
    const char *route;
    uint64_t requests;
    uint64_t bytes_sent;
    uint64_t bytes_received;
};

size_t net_traffic(const struct node *node, const struct traffic **out);

/* A courier: many small requests to a peer in one message.
 *
 * Parcels handed over during one turn of the loop, or while earlier messages are on their way,
 * travel together. Each has its own answer, but a message is answered only when all its parcels
 * are, so quick and slow work belong on different routes. Parcels have no order, and may arrive
 * late, twice or not at all. */
#pragma once

#include "src/cluster/net.h"

/* The largest body of a parcel, and the largest answer to one. */
#define PARCEL_SIZE_MAX (5 * MIB)

struct courier;

/* The sender keeps it, and what `body` points to, until `done`. */
struct parcel {
    struct slice body;
    /* Once, never from inside courier_send, and within about ack-timeout. `answer` lasts for the
     * call. */
    void (*done)(struct parcel *parcel, struct peer *peer, const struct error *err,
                 struct slice answer);
    bool unhurried;  /* Nobody waits for it, so under load it may wait 10 ms for company. */
    uint64_t due_ms; /* These two are the courier's. */
    struct link link;
};

/* A parcel as it arrives. It and its body last until it is answered, exactly once. */
struct delivery {
    struct peer *peer;
    struct slice body;
};

/* Treats the body as hostile. */
typedef void courier_handler(void *context, struct delivery *delivery);

/* Serves `route` with `handler`, and sends to the same route of other nodes. */
struct courier *courier_new(struct node *node, const char *route, courier_handler *handler,
                            void *context);
/* For a service's `stop`: fails the parcels that have not left with ECANCELED. */
void courier_stop(struct courier *courier);
void courier_free(struct courier *courier);

/* `peer` may be this node. Fails, and never calls `done`, with ECANCELED while the node closes or
 * with EBUSY while too much waits for that peer. */
int courier_send(struct courier *courier, struct peer *peer, struct parcel *parcel,
                 struct error *err);

/* Copies `answer`. */
void delivery_answer(struct delivery *delivery, struct slice answer);
void delivery_refuse(struct delivery *delivery, const struct error *err);

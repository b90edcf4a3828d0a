/* A node: the whole core for one store, as the daemon and the simulator both run it. */
#pragma once

#include "src/util/env.h"
#include "src/util/text.h"

enum {
    NODE_NAME_SIZE_MAX = 63,
    ADDRESS_SIZE_MAX = 263,
};

enum reconcile_mode {
    RECONCILE_GRAPH,
    RECONCILE_SET,
};

struct node_config {
    char name[NODE_NAME_SIZE_MAX + 1];
    char address[ADDRESS_SIZE_MAX + 1]; /* Where peers reach it; empty if it only dials out. */
    uint64_t heartbeat_ms;
    uint32_t fanout; /* 0: log2 of the members, rounded up. */
    uint64_t suspect_after_ms;
    uint64_t dead_after_ms;
    uint64_t replace_after_ms; /* How long a terminated peer keeps its share of the ring. */
    uint64_t ack_timeout_ms;
    enum reconcile_mode reconcile;
    bool keep_all;
};

/* The documented defaults, with no name or address. */
struct node_config node_config_default(void);

struct sql;

struct node {
    struct env *env;
    struct node_config config;
    struct secret seed; /* Of its Ed25519 key; the keys of its logs derive from it too. */
    struct public_key id;
    bool closing; /* Start no retry, and nothing that waits on a timer. */

    struct store *local; /* What no peer can give back: members, invitations, imported keys. */
    struct store *data;  /* Everything else. */

    /* Each is set by its service. */
    struct net *net;
    struct registry *registry;
    struct cluster *cluster;
    struct gossip *gossip;
    struct collections *collections;
    struct logs *logs;
    struct kv *kv;
    struct queues *queues;
    struct recovery *recovery;
};

/* One part of a node. They open in the order of the table in node.c, and end in reverse.
 * All but `open` and `close` may be NULL. */
struct service {
    /* On failure it has released all that it took. */
    int (*open)(struct node *node, struct error *err);
    /* `closing` is set: answer held requests and fail every wait that only a timer would end. */
    void (*stop)(struct node *node);
    /* No job, write or call is left: stop timers and free. */
    void (*close)(struct node *node);
    /* `data` was ruined and is now a new database: drop what was cached from the old one. */
    void (*reload)(struct node *node);
    /* Copies what is sound from a ruined database into `data`, a bounded step at a time. */
    void (*salvage)(struct node *node, struct sql *ruined, struct completion completion);
    /* Commits what is buffered, ahead of a clean stop. */
    void (*flush)(struct node *node, struct completion completion);
    /* How many things it holds that belong on other nodes. A node leaves when all say 0. */
    uint64_t (*to_hand_over)(struct node *node);
};

/* The services in the order in which they open; NULL past the last. */
const struct service *node_service(size_t index);

/* Opens a node over two open stores, which the caller closes after node_close. */
int node_open(struct node **out, struct env *env, const struct node_config *config,
              const struct secret *seed, struct store *local, struct store *data,
              struct error *err);

/* Commits what every service has buffered. */
void node_flush(struct node *node, struct completion completion);

/* The sum of every service's `to_hand_over`. */
uint64_t node_to_hand_over(struct node *node);

/* Begins the end: sets `closing`, stops the services and drains the environment, so that every
 * completion has been called. Mounts and HTTP clients release their handles after this. */
void node_stop(struct node *node);

/* Stops the node if need be, drains once more, and frees it. */
void node_close(struct node *node);

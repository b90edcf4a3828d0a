/* The registry's insides, shared by its map (registry.c) and its spreading (registry_spread.c). */
#pragma once

#include "src/cluster/registry.h"
#include "src/sync/topic.h"
#include "src/util/map.h"

struct held_entry {
    struct registry_entry entry; /* Points into `bytes`. */
    uint64_t position;
    uint64_t digest;
    struct link link; /* In its part. */
    uint8_t bytes[];
};

struct registry {
    struct node *node;
    struct map entries;                    /* Key to struct held_entry. */
    struct list parts[RANGE_PARTS];        /* The same, by the first bits of their positions. */
    struct summary summaries[RANGE_PARTS]; /* Of each part, so that a heartbeat walks nothing. */
    struct list writes;                    /* Submitted and not done. */
    struct registry_watcher *watchers;
    size_t watcher_count;
    void (*written)(void *context);
    void *written_context;
    struct topic topic;
    bool shared;
};

/* Registers the gossip topic and the route for offers. */
void registry_spread_open(struct registry *registry);

/* Sends encoded entries to the usable peers. Completes, never with an error, once all have answered
 * or a moment has passed. */
void registry_offer(struct node *node, struct slice entries, struct completion completion);

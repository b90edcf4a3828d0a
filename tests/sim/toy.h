/* A topic for testing the engine alone: a set of numbers, each with a value of a fixed size. */
#pragma once

#include "src/sync/gossip.h"
#include "tests/sim/sim.h"

struct toy {
    struct topic topic;
    struct sim_node *node;
    uint64_t *keys; /* Sorted. A key is its own position. */
    size_t count;
    size_t value_size;
    size_t item_size;        /* At least 8. */
    const struct toy *needs; /* Nothing is shared until that one has an item. */
    int accept_error;        /* Storing fails with this. */
    bool discards;           /* Storing succeeds and keeps nothing. */
    uint64_t accepted;       /* Values received, repeated ones too. */
    uint64_t listed;         /* Items walked over for lists. */
    uint64_t agreements;
};

/* Takes the place of the running node's topic `id`. */
struct toy *toy_new(struct sim_node *node, enum topic_id id);
void toy_free(struct toy *toy);

/* Adds `count` keys, made from the numbers from `first` on. */
void toy_fill(struct toy *toy, uint64_t first, size_t count);
void toy_add(struct toy *toy, uint64_t key);
bool toy_equal(const struct toy *a, const struct toy *b);

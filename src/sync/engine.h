/* The state of a node's gossip, for src/sync/ alone. */
#pragma once

#include "src/sync/gossip.h"
#include "src/sync/turn.h"
#include "src/util/map.h"

#define GOSSIP_ROUTE "gossip"

struct gossip {
    struct node *node;
    const struct topic *topics[TOPIC_ID_LIMIT];
    struct turn turns[TOPIC_ID_LIMIT];
    uint64_t quiet_until_ms[TOPIC_ID_LIMIT]; /* No more warnings of the topic's failures. */
    struct map partners;                     /* By peer index: those dealt with lately. */
    size_t lent_bytes;                       /* Of data in messages that may still be under way. */
    struct list sweeps;
    struct timer heartbeat;
    struct gossip_counters counters;
};

/* Fails every gossip_sync that is between two passes. */
void sweeps_stop(struct gossip *gossip);

/* Heartbeats: each reconciles every topic with `fanout` random peers. */
#pragma once

#include "src/sync/topic.h"

/* Opens after the net and before the registry; its first heartbeat comes from a timer. */
extern const struct service gossip_service;

/* `topic` lasts as long as the node. Topics are handled in order of id, and one that the peer
 * does not have is passed over. */
void gossip_register(struct node *node, const struct topic *topic);

/* Reconciles with `peer` now, page after page, until an opening fingerprint finds no difference.
 * Fails with the call's error, or after `timeout_ms` with ETIMEDOUT, naming the topics that differ.
 */
void gossip_with(struct node *node, struct peer *peer, uint64_t timeout_ms,
                 struct completion completion);

/* `replfs sync`: reconciles with every other member until all agree and nothing is left to hand
 * over. Otherwise fails with ETIMEDOUT or EHOSTUNREACH, having added an object with "name" and
 * "reason" to the array `behind` for each node at fault. */
void gossip_sync(struct node *node, uint64_t timeout_ms, json_t *behind,
                 struct completion completion);

struct gossip_counters {
    uint64_t heartbeats;
    uint64_t exchanges; /* Begun by this node, as are the messages and bytes below. */
    uint64_t messages;
    uint64_t overhead_bytes; /* Of bodies in both directions, apart from what was given. */
    uint64_t data_bytes;
};

const struct gossip_counters *gossip_counters(const struct node *node);

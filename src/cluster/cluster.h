/* The members of the cluster, the state in which this node sees each, and who holds what. */
#pragma once

#include "src/node/node.h"

enum {
    MEMBERS_MAX = 1024
};

enum peer_state {
    PEER_PROSPECT,   /* Known, and not heard from since this node started. */
    PEER_ACTIVE,     /* Heard from lately. This node itself always is. */
    PEER_SUSPECT,    /* Silent for suspect-after. */
    PEER_AWAY,       /* Said that it would be back, and that time has not passed. */
    PEER_TERMINATED, /* Silent for dead-after, or said goodbye. Still probed. */
};

enum standing {
    STANDING_MEMBER,
    STANDING_LEAVING, /* Still talks, but holds no share: it is handing over. */
    STANDING_GONE,    /* Left or removed: refused, and terminated for good. */
};

/* Lives as long as the node does, so a pointer to it can be kept. Read-only outside cluster/. */
struct peer {
    struct public_key id;
    uint32_t index; /* Small and fixed while the node runs, for arrays by peer. */
    char *name;     /* Unique: a name that two members chose ends in @ and part of the id. */
    char *address;  /* Empty if it only dials out. */
    bool self;
    bool keep_all;
    enum standing standing;
    enum peer_state state;
    uint64_t rtt_us;          /* Smoothed; 0 until measured. */
    struct peer_watch *watch; /* The rest is private to cluster/. */
};

/* Zeroed is empty. */
struct peer_set {
    struct peer **peers;
    size_t count;
};

void peer_set_add(struct peer_set *set, struct peer *peer); /* Unless it is there. */
bool peer_set_has(const struct peer_set *set, const struct peer *peer);
void peer_set_free(struct peer_set *set);

extern const struct service cluster_service;

struct peer *cluster_self(const struct node *node);
/* This node is gone, or has handed everything over and is about to go: what it took in now would
 * stay behind with it. */
bool cluster_departing(const struct node *node);
/* Fails with EHOSTUNREACH if it is, for whoever would count on a copy here. */
int cluster_check_staying(const struct node *node, struct error *err);
/* Every member that is not gone, this node too, in order of id. Valid until the loop's next turn.
 */
const struct peer_set *cluster_members(const struct node *node);
/* Also finds those that are gone. NULL if unknown. */
struct peer *cluster_find(const struct node *node, const struct public_key *id);
const char *peer_state_name(enum peer_state state);

/* Worth calling now: active, or a prospect that has not yet failed a call; and there is a way to
 * reach it. A peer whose last call failed in transport is not, until it answers one again. */
bool peer_usable(const struct peer *peer);

/* False if neither this node nor the peer listens: the two exchange data only through others, and
 * the peer's state says nothing about it. */
bool peer_linked(const struct peer *peer);

/* Hears of each change of a peer's state, standing or usability, and of new members. */
struct cluster_observer {
    void (*changed)(struct cluster_observer *observer, struct peer *peer);
    struct link link;
};

void cluster_observe(struct node *node, struct cluster_observer *observer);
void cluster_unobserve(struct node *node, struct cluster_observer *observer);

/* Placement. The ring holds the members that listen; if none does, it holds them all. */

/* Changes whenever ring_holders could answer differently, so its answers can be cached. */
uint64_t ring_version(const struct node *node);

/* Adds to `set`, which may already hold a log's writer, until it has `replicas` nodes: the next on
 * the ring from `position`. QUORUM_ALL adds every member. Leaving nodes are passed over, as are
 * those terminated for replace-after. Returns the size that `set` would have had with the latter,
 * which is what quorums are counted from, so that a long partition never shrinks a quorum. */
size_t ring_holders(struct node *node, uint64_t position, uint64_t replicas, struct peer_set *set);

/* Where a write goes now: adds to `out` each usable node of `holders` and, for each of the others,
 * the next usable node on the ring that is not a holder, which keeps the write as a hint. */
void ring_targets(struct node *node, uint64_t position, const struct peer_set *holders,
                  struct peer_set *out);

/* What the queues know of each other member. */
#pragma once

#include "src/queue/lane.h"

/* Lives as long as the node does. */
struct contact {
    struct queues *queues;
    struct peer *peer;

    bool silent;               /* When last looked at, it was suspect or terminated. */
    uint64_t terminated_ms;    /* Since when it is; 0 if it is not. */
    uint64_t shunned_until_ms; /* It failed or was slow: until then, others are chosen first. */

    /* It may have adopted or acknowledged what this node holds. A catch-up that begins after
     * `doubted_at`, in `events`, ends the doubt. */
    bool doubted;
    uint64_t doubted_at;

    bool due;      /* This node must catch up with it. */
    bool ask_back; /* And it with this node. */
    /* The catch-up under way. Once this is cleared, its calls only have to time out. */
    struct round *round;
    uint64_t retry_ms;  /* No catch-up before this, after one that failed. */
    uint64_t rested_ms; /* None before this for a difference that only gossip saw. */
};

/* A new contact is doubted and due. */
struct contact *contact_of(struct queues *queues, struct peer *peer);
void contact_doubt(struct contact *contact);
void contact_shun(struct contact *contact);
bool contact_shunned(const struct contact *contact);

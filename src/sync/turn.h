/* Turns: a node fetches each topic from one peer at a time, or one that lacks much would get the
 * same pages from all who gossip with it. Those put off are called when the turn ends, and a peer
 * that keeps the others waiting for a heartbeat loses it. If the next does no better, this node's
 * own link may be what is slow, so each gets twice as long as the one before. */
#pragma once

#include "src/sync/topic.h"

struct turn {
    struct gossip *gossip;
    struct peer *holder; /* NULL when free. */
    bool as_initiator;   /* Two nodes can each have an exchange open with the other. */
    bool awaited;        /* Wants have gone out, so the holder's next message answers them. */
    uint32_t doublings;
    uint64_t asked_ms;
    struct timer expiry;
    struct peer_set put_off;
};

/* Whether this exchange may send wants now. If not, `peer` is called later. */
bool turn_take(struct turn *turn, struct peer *peer, bool as_initiator);

/* These do nothing unless that exchange holds the turn. */

/* Its data has come and is being stored, which is no delay of the peer's. */
void turn_pause(struct turn *turn, const struct peer *peer, bool as_initiator);
/* A page is stored and more will follow. */
void turn_extend(struct turn *turn, const struct peer *peer, bool as_initiator);
void turn_end(struct turn *turn, const struct peer *peer, bool as_initiator);

void turn_free(struct turn *turn);

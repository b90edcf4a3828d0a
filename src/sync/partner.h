/* A partner: a peer that this node gossips with now or did lately, and the one exchange at a time
 * that this node leads with it. Exchanges follow each other at once while they get somewhere. */
#pragma once

#include "src/sync/exchange.h"

struct partner {
    struct gossip *gossip;
    struct peer *peer;
    struct session *session; /* NULL unless this node is leading exchanges with it. */
    struct list waiters;     /* Calls of gossip_with. */
    struct timer start;
    bool called_back;    /* Another session is due when this one ends. */
    uint32_t call_backs; /* Since the last heartbeat. */
    uint32_t answering;  /* Its requests that are being handled. */
    uint32_t timeouts;   /* Each doubles the time allowed for a page, for the sake of slow links. */
    uint64_t pause_ms;   /* Between the sessions that waiters cause. */
    size_t lent_bytes[2]; /* In the last answer to it, and in the last request. */
    uint64_t answered_ms;
};

/* Valid until the next heartbeat, and for as long as it has a session or `answering`. */
struct partner *partner_of(struct gossip *gossip, struct peer *peer);
bool partner_busy(const struct gossip *gossip, const struct peer *peer);

/* Begins a session, unless there is one. */
void partner_start(struct partner *partner);
/* The same soon, and after the present one if need be; a few times a heartbeat at most. */
void partner_call_back(struct partner *partner);

/* The exchange for the next message from or to it. Its pages are small while much is under way. */
struct exchange partner_exchange(struct partner *partner, bool initiator,
                                 void (*done)(struct exchange *exchange));
/* Counts the data in a finished exchange's reply as under way. */
void partner_lend(struct partner *partner, const struct exchange *exchange);

/* At each heartbeat: forgets those with nothing going on. */
void partners_tidy(struct gossip *gossip);
void partners_stop(struct gossip *gossip);
void partners_free(struct gossip *gossip);

/* For the session. */

/* Bit N stands for topic N. */
typedef uint32_t topic_mask;

static inline topic_mask topic_bit(size_t id)
{
    return (topic_mask)1 << id;
}

/* An opening goes out. */
void partner_opened(struct partner *partner);
/* Its answer found these topics equal, or unknown to the peer. */
void partner_agreed(struct partner *partner, topic_mask topics);
/* A topic failed, for this reason. */
void partner_blame(struct partner *partner, const struct error *err);
/* The session is over and freed. `err` is that of a call; `moved` is whether it got anywhere. */
void partner_ended(struct partner *partner, bool moved, const struct error *err);

#include "tests/sim/meeting.h"

#include "src/sync/partner.h"

enum {
    MEETING_TIMEOUT_MS = 600000
};

struct meeting {
    const struct gossip *gossip;
    struct peer *peer;
};

static bool is_over(void *context)
{
    const struct meeting *meeting = context;

    return !partner_busy(meeting->gossip, meeting->peer);
}

struct gossip_counters sim_meet(struct sim_node *from, struct sim_node *to)
{
    struct sim *sim = from->sim;
    struct meeting meeting = {from->node->gossip, sim_peer(from, to)};

    sim_require(sim, sim_until(sim, is_over, &meeting, MEETING_TIMEOUT_MS), "gossip never pauses");
    const struct gossip_counters before = *gossip_counters(from->node);
    partner_start(partner_of(from->node->gossip, meeting.peer));
    sim_require(sim, sim_until(sim, is_over, &meeting, MEETING_TIMEOUT_MS), "gossip never ends");
    const struct gossip_counters *after = gossip_counters(from->node);
    return (struct gossip_counters){
        .exchanges = after->exchanges - before.exchanges,
        .messages = after->messages - before.messages,
        .overhead_bytes = after->overhead_bytes - before.overhead_bytes,
        .data_bytes = after->data_bytes - before.data_bytes,
    };
}

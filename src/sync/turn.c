#include "src/sync/turn.h"

#include "src/sync/partner.h"

enum {
    PATIENCE_MIN_MS = 200,
    PATIENCE_MAX_MS = 1000,
};

static bool holds(const struct turn *turn, const struct peer *peer, bool as_initiator)
{
    return turn->holder == peer && turn->as_initiator == as_initiator;
}

static void release(void *context)
{
    struct turn *turn = context;

    timer_stop(turn->gossip->node->env, &turn->expiry);
    turn->holder = NULL;
    turn->awaited = false;
    for (size_t i = 0; i < turn->put_off.count; i++)
        partner_call_back(partner_of(turn->gossip, turn->put_off.peers[i]));
    peer_set_free(&turn->put_off);
    turn->put_off = (struct peer_set){0};
}

static void restart_expiry(struct turn *turn)
{
    const struct node *node = turn->gossip->node;
    const uint64_t patience_ms = MAX(node->config.heartbeat_ms, PATIENCE_MIN_MS);

    timer_start(node->env, &turn->expiry, MIN(patience_ms, PATIENCE_MAX_MS), release, turn);
}

bool turn_take(struct turn *turn, struct peer *peer, bool as_initiator)
{
    if (turn->holder != NULL && !holds(turn, peer, as_initiator)) {
        peer_set_add(&turn->put_off, peer);
        return false;
    }
    turn->holder = peer;
    turn->as_initiator = as_initiator;
    turn->awaited = true;
    restart_expiry(turn);
    return true;
}

void turn_pause(struct turn *turn, const struct peer *peer, bool as_initiator)
{
    if (holds(turn, peer, as_initiator))
        timer_stop(turn->gossip->node->env, &turn->expiry);
}

void turn_extend(struct turn *turn, const struct peer *peer, bool as_initiator)
{
    if (holds(turn, peer, as_initiator)) {
        turn->awaited = false;
        restart_expiry(turn);
    }
}

void turn_end(struct turn *turn, const struct peer *peer, bool as_initiator)
{
    if (holds(turn, peer, as_initiator))
        release(turn);
}

void turn_free(struct turn *turn)
{
    timer_stop(turn->gossip->node->env, &turn->expiry);
    peer_set_free(&turn->put_off);
}

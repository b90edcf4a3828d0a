#include "src/sync/turn.h"

#include "src/sync/partner.h"

enum {
    PATIENCE_MIN_MS = 200,
    PATIENCE_MAX_MS = 1000,
    DOUBLINGS_MAX = 6,
};

static bool holds(const struct turn *turn, const struct peer *peer, bool as_initiator)
{
    return turn->holder == peer && turn->as_initiator == as_initiator;
}

static void release(struct turn *turn)
{
    timer_stop(turn->gossip->node->env, &turn->expiry);
    turn->holder = NULL;
    turn->awaited = false;
    for (size_t i = 0; i < turn->put_off.count; i++)
        partner_call_back(partner_of(turn->gossip, turn->put_off.peers[i]));
    peer_set_free(&turn->put_off);
}

static void on_expiry(void *context)
{
    struct turn *turn = context;

    if (turn->put_off.count > 0 && turn->doublings < DOUBLINGS_MAX)
        turn->doublings++;
    release(turn);
}

static uint64_t patience_ms(const struct turn *turn)
{
    const uint64_t least_ms = MAX(turn->gossip->node->config.heartbeat_ms, PATIENCE_MIN_MS);

    return MIN(least_ms, PATIENCE_MAX_MS) << turn->doublings;
}

static void restart_expiry(struct turn *turn)
{
    struct env *env = turn->gossip->node->env;

    turn->asked_ms = env_now_ms(env);
    timer_start(env, &turn->expiry, patience_ms(turn), on_expiry, turn);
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
    struct env *env = turn->gossip->node->env;

    if (!holds(turn, peer, as_initiator))
        return;
    timer_stop(env, &turn->expiry);
    while (turn->doublings > 0 && env_now_ms(env) - turn->asked_ms < patience_ms(turn) / 4)
        turn->doublings--;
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

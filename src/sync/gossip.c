#include "src/sync/gossip.h"

#include "src/cluster/net.h"
#include "src/sync/partner.h"

#include <assert.h>

enum {
    /* A peer sends one at a time; more are copies, or ones that it has given up on. */
    ANSWERING_MAX = 4
};

/* A peer's request while it is being handled. */
struct response {
    struct exchange exchange;
    struct partner *partner;
    struct request *request;
};

static void on_responded(struct exchange *exchange)
{
    struct response *response = CONTAINER_OF(exchange, struct response, exchange);
    struct error err;

    response->partner->answering--;
    partner_lend(response->partner, exchange);
    if (exchange->gossip->node->closing) {
        error_set(&err, ECANCELED, "the node is stopping");
        request_refuse(response->request, &err);
    } else {
        request_answer(response->request, &exchange->reply);
    }
    buffer_free(&exchange->reply);
    free(response);
}

static void on_request(void *context, struct request *request)
{
    struct partner *partner = partner_of(context, request->peer);
    struct error err;

    if (partner->answering == ANSWERING_MAX) {
        error_set(&err, EBUSY, "the node is still storing earlier gossip; try again later");
        request_refuse(request, &err);
        return;
    }
    if (message_check(request->body, &err) != 0) {
        request_refuse(request, &err);
        return;
    }
    struct response *response = allocate(sizeof *response);
    *response = (struct response){.exchange = partner_exchange(partner, false, on_responded),
                                  .partner = partner,
                                  .request = request};
    partner->answering++;
    exchange_run(&response->exchange, request->body);
}

static size_t fanout_of(const struct node *node, size_t member_count)
{
    size_t fanout = 0;

    if (node->config.fanout > 0)
        return node->config.fanout;
    while ((size_t)1 << fanout < member_count)
        fanout++;
    return fanout;
}

static void call_random_peers(struct gossip *gossip)
{
    const struct peer_set *members = cluster_members(gossip->node);
    struct peer **candidates = reallocate(NULL, members->count + 1, sizeof(struct peer *));
    size_t fanout = fanout_of(gossip->node, members->count);
    size_t count = 0;

    for (size_t i = 0; i < members->count; i++) {
        if (!members->peers[i]->self && peer_usable(members->peers[i]))
            candidates[count++] = members->peers[i];
    }
    while (fanout > 0 && count > 0) {
        const size_t pick = (size_t)env_random_below(gossip->node->env, count);
        struct peer *peer = candidates[pick];
        candidates[pick] = candidates[--count];
        if (!partner_busy(gossip, peer)) {
            partner_start(partner_of(gossip, peer));
            fanout--;
        }
    }
    free(candidates);
}

static void on_heartbeat(void *context)
{
    struct gossip *gossip = context;
    struct node *node = gossip->node;
    uint64_t delay_ms = node->config.heartbeat_ms;

    /* Nodes that start together must not beat in step for ever. */
    if (gossip->counters.heartbeats++ == 0)
        delay_ms -= env_random_below(node->env, delay_ms / 2 + 1);
    timer_start(node->env, &gossip->heartbeat, delay_ms, on_heartbeat, gossip);
    partners_tidy(gossip);
    call_random_peers(gossip);
}

void gossip_register(struct node *node, const struct topic *topic)
{
    assert(topic->id > 0 && topic->id < TOPIC_ID_LIMIT);
    node->gossip->topics[topic->id] = topic;
}

const struct gossip_counters *gossip_counters(const struct node *node)
{
    return &node->gossip->counters;
}

static int gossip_open(struct node *node, struct error *err UNUSED)
{
    struct gossip *gossip = allocate(sizeof *gossip);

    gossip->node = node;
    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++)
        gossip->turns[id].gossip = gossip;
    node->gossip = gossip;
    net_handle(node, GOSSIP_ROUTE, on_request, gossip);
    timer_start(node->env, &gossip->heartbeat, 0, on_heartbeat, gossip);
    return 0;
}

static void gossip_stop(struct node *node)
{
    timer_stop(node->env, &node->gossip->heartbeat);
    partners_stop(node->gossip);
    sweeps_stop(node->gossip);
}

static void gossip_close(struct node *node)
{
    struct gossip *gossip = node->gossip;

    /* A node whose opening fails is closed without being stopped. */
    timer_stop(node->env, &gossip->heartbeat);
    for (size_t id = 0; id < TOPIC_ID_LIMIT; id++)
        turn_free(&gossip->turns[id]);
    partners_free(gossip);
    free(gossip);
    node->gossip = NULL;
}

const struct service gossip_service = {
    .open = gossip_open,
    .stop = gossip_stop,
    .close = gossip_close,
};

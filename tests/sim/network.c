/* The simulated network: requests and answers as packets that are late, doubled or lost. */
#include "tests/sim/world.h"

#include "src/cluster/net.h"

#include <stdio.h>
#include <string.h>
#include <xxhash.h>

enum {
    STRAGGLE_MAX_US = 2000000
};

/* A request that its sender waits on. Packets refer to it, and may outlive the wait. */
struct call {
    struct sim_node *from;
    struct outgoing *outgoing; /* NULL once it is over. */
    size_t references;
    struct timer timeout;
    struct link link;
};

/* Goes out as a request and comes back as its answer. */
struct packet {
    struct request request;
    struct call *call;
    struct sim_node *to;
    struct public_key expected;
    char route[ROUTE_SIZE_MAX + 1];
    struct buffer bytes;
    bool answered;
    struct error err;
    struct timer arrival;
    struct link link;
};

static void call_release(struct call *call)
{
    if (--call->references == 0)
        free(call);
}

static void call_finish(struct call *call, bool answered, const struct error *err,
                        struct slice answer)
{
    struct outgoing *outgoing = call->outgoing;

    if (outgoing == NULL)
        return;
    call->outgoing = NULL;
    world_cancel(call->from->sim, &call->timeout);
    list_remove(&call->from->calls, &call->link);
    call_release(call);
    outgoing->done(outgoing, answered, err, answer);
}

static void call_fail(struct call *call, int code, const char *text)
{
    struct error err;

    error_set(&err, code, "%s", text);
    call_finish(call, false, &err, (struct slice){0});
}

static void on_timeout(void *context)
{
    call_fail(context, ETIMEDOUT, "no answer came in time");
}

bool network_cancel_one(struct sim_node *node)
{
    if (node->calls.first == NULL)
        return false;
    call_fail(CONTAINER_OF(node->calls.first, struct call, link), ECANCELED,
              "the node is stopping");
    return true;
}

static void packet_free(struct packet *packet)
{
    struct sim *sim = packet->call->from->sim;

    world_cancel(sim, &packet->arrival);
    list_remove(&sim->packets, &packet->link);
    call_release(packet->call);
    buffer_free(&packet->bytes);
    free(packet);
}

static uint64_t link_key(const struct sim_node *from, const struct sim_node *to)
{
    return (uint64_t)from->index << 32 | to->index;
}

static bool is_blocked(const struct sim_node *from, const struct sim_node *to)
{
    const uint64_t key = link_key(from, to);

    return map_get(&from->sim->blocks, KEY_OF(key)) != NULL;
}

void sim_block(struct sim_node *from, struct sim_node *to, bool blocked)
{
    const uint64_t key = link_key(from, to);

    if (blocked)
        map_put(&from->sim->blocks, KEY_OF(key), from);
    else
        map_remove(&from->sim->blocks, KEY_OF(key));
}

void sim_unblock_all(struct sim *sim)
{
    map_clear(&sim->blocks, NULL);
}

static void travel(struct packet *packet, void (*arrive)(void *context))
{
    struct sim *sim = packet->call->from->sim;
    const struct weather *weather = &sim->weather;
    uint64_t delay_us = weather->delay_min_us +
                        sim_random(sim, weather->delay_max_us - weather->delay_min_us + 1) +
                        packet->call->from->extra_delay_us;

    if (packet->to != NULL)
        delay_us += packet->to->extra_delay_us;
    if (sim_chance(sim, weather->straggle_per_mille))
        delay_us += sim_random(sim, STRAGGLE_MAX_US);
    world_schedule(sim, &packet->arrival, delay_us, arrive, packet);
}

static void remember(struct sim *sim, const struct packet *packet)
{
    sim->history = XXH3_64bits_withSeed(packet->bytes.data, packet->bytes.size,
                                        sim->history + sim->now_us + packet->call->from->index);
}

static void on_answer_arrives(void *context)
{
    struct packet *packet = context;
    struct call *call = packet->call;

    if (packet->to == NULL || !is_blocked(packet->to, call->from)) {
        remember(call->from->sim, packet);
        sim_trace(call->from->sim, "n%zu <- %s: %zu bytes %s", call->from->index, packet->route,
                  packet->bytes.size, packet->err.text);
        call_finish(call, packet->answered, packet->err.code != 0 ? &packet->err : NULL,
                    buffer_slice(&packet->bytes));
    }
    packet_free(packet);
}

static void bounce(struct packet *packet, const char *text)
{
    buffer_free(&packet->bytes);
    packet->answered = false;
    error_set(&packet->err, EHOSTUNREACH, "%s", text);
    travel(packet, on_answer_arrives);
}

/* A connection that fails either breaks, which the sender sees, or just goes quiet. */
static void lose(struct packet *packet)
{
    if (sim_chance(packet->call->from->sim, 750))
        bounce(packet, "the connection was reset");
    else
        packet_free(packet);
}

static void on_finish(struct request *request, const struct error *err, struct buffer *answer)
{
    struct packet *packet = CONTAINER_OF(request, struct packet, request);
    struct sim *sim = packet->to->sim;

    packet->to->unanswered--;
    buffer_free(&packet->bytes);
    if (answer != NULL)
        packet->bytes = buffer_take(answer);
    sim_require(sim, packet->bytes.size <= MESSAGE_SIZE_MAX, "an answer on %s has %zu bytes",
                packet->route, packet->bytes.size);
    packet->answered = true;
    if (err != NULL)
        packet->err = *err;
    if (packet->to->crashing)
        bounce(packet, "the connection was reset");
    else if (sim_chance(sim, sim->weather.loss_per_mille))
        lose(packet);
    else
        travel(packet, on_answer_arrives);
}

static void on_request_arrives(void *context)
{
    struct packet *packet = context;
    struct sim_node *from = packet->call->from;
    struct sim_node *to = packet->to;

    if (to != NULL && is_blocked(from, to)) {
        packet_free(packet);
    } else if (to == NULL || to->node == NULL) {
        bounce(packet, "the connection was refused");
    } else if (!public_key_equal(&to->id, &packet->expected)) {
        bounce(packet, "another node answers at that address");
    } else if (sim_chance(to->sim, to->sim->weather.loss_per_mille)) {
        lose(packet);
    } else {
        remember(to->sim, packet);
        sim_trace(to->sim, "n%zu -> n%zu %s: %zu bytes", from->index, to->index, packet->route,
                  packet->bytes.size);
        packet->request = (struct request){.from = from->id,
                                           .route = packet->route,
                                           .body = buffer_slice(&packet->bytes),
                                           .finish = on_finish};
        to->unanswered++;
        net_receive(to->node, &packet->request);
    }
}

static void launch(struct call *call, const struct sim_message *message)
{
    struct packet *packet = allocate(sizeof *packet);

    packet->call = call;
    packet->to = message->to;
    packet->expected = call->outgoing->to;
    snprintf(packet->route, sizeof packet->route, "%s", message->route);
    buffer_put_slice(&packet->bytes, message->body);
    call->references++;
    list_append(&call->from->sim->packets, &packet->link);
    travel(packet, on_request_arrives);
}

void network_send(struct env *env, struct outgoing *outgoing)
{
    struct sim_node *from = CONTAINER_OF(env, struct sim_node, env);
    struct sim *sim = from->sim;
    struct call *call = allocate(sizeof *call);
    const struct sim_message message = {
        .from = from,
        .to = map_get(&sim->addresses, slice_text(outgoing->address)),
        .route = outgoing->route,
        .body = outgoing->body,
    };

    sim_require(sim, outgoing->body.size <= MESSAGE_SIZE_MAX, "a request on %s has %zu bytes",
                outgoing->route, outgoing->body.size);
    *call = (struct call){.from = from, .outgoing = outgoing, .references = 1};
    list_append(&from->calls, &call->link);
    world_schedule(sim, &call->timeout, outgoing->timeout_ms * US_PER_MS, on_timeout, call);
    if (from->crashing || from->draining ||
        (sim->hooks.sending != NULL && !sim->hooks.sending(sim->hooks.context, &message)))
        return;
    launch(call, &message);
    if (sim_chance(sim, sim->weather.duplicate_per_mille))
        launch(call, &message);
}

void network_update_address(struct sim_node *node)
{
    struct sim *sim = node->sim;

    if (node->node != NULL) {
        memcpy(node->bound, node->config.address, sizeof node->bound);
        if (map_get(&sim->addresses, slice_text(node->bound)) == NULL)
            map_put(&sim->addresses, slice_text(node->bound), node);
        return;
    }
    if (map_get(&sim->addresses, slice_text(node->bound)) != node)
        return;
    map_remove(&sim->addresses, slice_text(node->bound));
    for (size_t i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i]->node != NULL && strcmp(sim->nodes[i]->bound, node->bound) == 0) {
            map_put(&sim->addresses, slice_text(node->bound), sim->nodes[i]);
            break;
        }
    }
}

void network_free(struct sim *sim)
{
    list_each (at, &sim->packets)
        packet_free(CONTAINER_OF(at, struct packet, link));
    map_clear(&sim->addresses, NULL);
    sim_unblock_all(sim);
}

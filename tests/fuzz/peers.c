/* Requests from a member on every route, and its answers. An input is a route, a line end, and the
 * body. The seeds are what the simulated cluster really says. */
#include "tests/fuzz/cluster.h"
#include "tests/fuzz/fuzz.h"

#include "src/cluster/membership.h"
#include "src/cluster/net.h"

#include <stdio.h>
#include <string.h>

struct message {
    char route[ROUTE_SIZE_MAX + 1];
    struct slice body;
};

struct held_request {
    struct request request;
    struct message message;
    uint8_t *bytes;
};

static struct {
    struct seeds *seeds;
    bool of_answers;
    struct map seen;
    struct message forged;
    int outcome;
} state;

static bool message_parse(struct message *message, struct slice input)
{
    const uint8_t *end = input.size > 0 ? memchr(input.data, '\n', input.size) : NULL;
    const size_t size = end != NULL ? (size_t)(end - input.data) : SIZE_MAX;

    if (size > ROUTE_SIZE_MAX)
        return false;
    *message = (struct message){.body = slice_part(input, size + 1, input.size - size - 1)};
    memcpy(message->route, input.data, size);
    return true;
}

static void on_finished(struct request *request, const struct error *err, struct buffer *answer)
{
    struct held_request *held = CONTAINER_OF(request, struct held_request, request);

    state.outcome = err != NULL ? err->code : 0;
    if (answer != NULL) {
        fuzz_require(answer->size <= MESSAGE_SIZE_MAX);
        buffer_free(answer);
    }
    free(held->bytes);
    free(held);
}

static void deliver(struct sim *sim, const struct message *message, size_t from, size_t to)
{
    struct held_request *held = allocate(sizeof *held);

    held->message = *message;
    held->bytes = duplicate(message->body.data, message->body.size);
    held->request = (struct request){.from = sim->nodes[from]->id,
                                     .route = held->message.route,
                                     .body = slice_of(held->bytes, message->body.size),
                                     .finish = on_finished};
    net_receive(sim->nodes[to]->node, &held->request);
}

/* A member may say, truly or not, that it or another has left. Nothing more would get through. */
static void start_over_if_broken_up(struct sim *sim)
{
    for (size_t i = 0; i < CLUSTER_NODES; i++) {
        if (cluster_members(sim->nodes[i]->node)->count != CLUSTER_NODES) {
            cluster_discard();
            return;
        }
    }
}

static bool run_request(struct slice input)
{
    struct message message;

    if (!message_parse(&message, input))
        return false;
    struct sim *sim = cluster_get();
    state.outcome = 0;
    deliver(sim, &message, 1, 0);
    deliver(sim, &message, CLUSTER_NODES - 1, 1);
    deliver(sim, &message, 0, 2);
    sim_run(sim, 10);
    const bool understood = state.outcome != EBADMSG && state.outcome != ENOSYS;
    start_over_if_broken_up(sim);
    return understood;
}

static void forge(const struct outgoing *call, struct slice *answer)
{
    /* Not every time, or a forged "there is more" would never end. */
    if (strcmp(call->route, state.forged.route) == 0 && state.outcome++ < 4)
        *answer = state.forged.body;
}

static bool run_answer(struct slice input)
{
    if (!message_parse(&state.forged, input))
        return false;
    struct sim *sim = cluster_get();
    state.outcome = 0;
    cluster_intercept(forge);
    cluster_exercise(sim);
    cluster_intercept(NULL);
    start_over_if_broken_up(sim);
    return state.outcome > 0;
}

/* One seed for each route and rough size. */
static void record(const struct outgoing *call, struct slice *answer)
{
    const struct slice body = state.of_answers ? *answer : call->body;
    char head[ROUTE_SIZE_MAX + 2];
    char kind[ROUTE_SIZE_MAX + 32];

    snprintf(head, sizeof head, "%s\n", call->route);
    snprintf(kind, sizeof kind, "%s %d", call->route, __builtin_clzll(body.size * body.size + 1));
    if (map_get(&state.seen, slice_text(kind)) != NULL)
        return;
    map_put(&state.seen, slice_text(kind), &state);
    seeds_add(state.seeds, head, body);
}

static void record_traffic(struct seeds *seeds, bool of_answers)
{
    struct sim_wait wait;

    state.seeds = seeds;
    state.of_answers = of_answers;
    cluster_discard();
    cluster_intercept(record);
    struct sim *sim = cluster_get();
    for (int round = 0; round < 4; round++)
        cluster_exercise(sim);
    membership_goodbye(sim->nodes[1]->node, 1000, sim_completion(&wait));
    sim_await(sim, &wait);
    /* A route that the cluster had no use for starts from an empty body. */
    for (size_t i = 0; !of_answers && net_route_at(sim->nodes[0]->node, i) != NULL; i++)
        record(&(struct outgoing){.route = net_route_at(sim->nodes[0]->node, i)}, NULL);
    cluster_intercept(NULL);
    cluster_discard();
    map_clear(&state.seen, NULL);
}

static void seed_requests(struct seeds *seeds)
{
    record_traffic(seeds, false);
}

static void seed_answers(struct seeds *seeds)
{
    record_traffic(seeds, true);
}

const struct fuzz_target request_target = {"request", run_request, seed_requests};
const struct fuzz_target answer_target = {"answer", run_answer, seed_answers};

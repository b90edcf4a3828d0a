/* What the tests of membership and of peer states both ask of a simulation. */
#pragma once

#include "src/cluster/membership.h"
#include "src/cluster/net.h"
#include "tests/sim/sim.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

/* Lets time pass until `condition` holds, and fails the test if it takes over `limit_ms`. */
#define within(sim, limit_ms, condition)                                        \
    for (uint64_t waited_ms = 0; !(condition); waited_ms += 5, sim_run(sim, 5)) \
    sim_require(sim, waited_ms < (limit_ms), "line %d: never %s", __LINE__, #condition)

/* Defines a cmocka test that runs its body on `seeds` simulations. */
#define SCENARIO(name, seeds)               \
    static void name##_on(struct sim *sim); \
    static void name(void **state UNUSED)   \
    {                                       \
        sim_seeds(#name, seeds, name##_on); \
    }                                       \
    static void name##_on(struct sim *sim)

static inline bool warns_of(const struct sim_node *node, const char *words)
{
    json_t *warnings = json_array();
    bool found = false;

    membership_warnings(node->node, warnings);
    for (size_t i = 0; i < json_array_size(warnings); i++)
        found |= strstr(json_string_value(json_array_get(warnings, i)), words) != NULL;
    json_decref(warnings);
    return found;
}

static inline bool can_use(const struct sim_node *node, const struct sim_node *other)
{
    return sim_peer(node, other) != NULL && peer_usable(sim_peer(node, other));
}

/* The requests that `node` has made on a route, or with NULL on all. */
static inline uint64_t requests_by(const struct sim_node *node, const char *route)
{
    const struct traffic *traffic;
    uint64_t total = 0;

    for (size_t i = net_traffic(node->node, &traffic); i-- > 0;) {
        if (route == NULL || strcmp(traffic[i].route, route) == 0)
            total += traffic[i].requests;
    }
    return total;
}

struct reply {
    struct sim_wait wait;
    struct buffer body;
};

static inline void keep_reply(void *context, struct peer *peer UNUSED, const struct error *err,
                              struct slice answer)
{
    struct reply *reply = context;

    buffer_put_slice(&reply->body, answer);
    complete(sim_completion(&reply->wait), err);
}

static inline void start_call(struct sim_node *from, struct sim_node *to, const char *route,
                              struct slice content, struct reply *reply)
{
    struct buffer body = {0};

    *reply = (struct reply){0};
    buffer_put_slice(&body, content);
    net_call(from->node, sim_peer(from, to), route, &body, 2000, keep_reply, reply);
    assert_false(reply->wait.done);
}

/* Makes one call and returns its code. */
static inline int call(struct sim_node *from, struct sim_node *to, const char *route,
                       struct slice content)
{
    struct reply reply;

    start_call(from, to, route, content, &reply);
    sim_await(from->sim, &reply.wait);
    buffer_free(&reply.body);
    return reply.wait.err.code;
}

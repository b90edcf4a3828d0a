/* Forming clusters of simulated nodes. */
#include "tests/sim/sim.h"

#include "src/cluster/membership.h"

enum {
    INVITATION_VALID_MS = 3600000,
    SETTLE_TIMEOUT_MS = 120000,
};

struct peer *sim_peer(const struct sim_node *node, const struct sim_node *other)
{
    return cluster_find(node->node, &other->id);
}

static bool takes_part(const struct sim_node *node)
{
    return node->node != NULL && !node->retired;
}

struct sim_node *sim_any_running(struct sim *sim)
{
    struct sim_node *chosen = NULL;
    uint64_t seen = 0;

    for (size_t i = 0; i < sim->node_count; i++) {
        if (takes_part(sim->nodes[i]) && sim_random(sim, ++seen) == 0)
            chosen = sim->nodes[i];
    }
    return chosen;
}

int sim_join(struct sim_node *node, struct sim_node *member)
{
    struct buffer token = {0};
    struct sim_wait wait;

    sim_trace(node->sim, "n%zu joins through n%zu", node->index, member->index);
    membership_invite(member->node, INVITATION_VALID_MS, &token, sim_completion(&wait));
    if (sim_await(node->sim, &wait) == 0) {
        membership_join(node->node, buffer_text(&token), sim_completion(&wait));
        sim_await(node->sim, &wait);
    }
    buffer_free(&token);
    sim_trace(node->sim, "n%zu: %s", node->index, wait.err.code == 0 ? "joined" : wait.err.text);
    return wait.err.code;
}

static bool can_meet(const struct sim_node *a, const struct sim_node *b)
{
    return a->config.address[0] != '\0' || b->config.address[0] != '\0';
}

static bool all_see_all(void *context)
{
    const struct sim *sim = context;

    for (size_t i = 0; i < sim->node_count; i++) {
        for (size_t j = 0; takes_part(sim->nodes[i]) && j < sim->node_count; j++) {
            if (!takes_part(sim->nodes[j]))
                continue;
            const struct peer *peer = sim_peer(sim->nodes[i], sim->nodes[j]);
            if (peer == NULL ||
                (peer->state != PEER_ACTIVE && can_meet(sim->nodes[i], sim->nodes[j])))
                return false;
        }
    }
    return true;
}

void sim_cluster(struct sim *sim, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sim_start(sim_add(sim));
    for (size_t i = 1; i < sim->node_count; i++) {
        struct sim_node *node = sim->nodes[i];
        if (takes_part(node) && cluster_members(node->node)->count == 1)
            sim_require(sim, sim_join(node, sim->nodes[0]) == 0, "n%zu cannot join", i);
    }
    sim_require(sim, sim_poll(sim, all_see_all, sim, 50, SETTLE_TIMEOUT_MS),
                "the nodes never all saw each other as active");
}

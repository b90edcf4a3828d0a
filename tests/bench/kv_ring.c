/* kv_ring NODES: the latency of puts and gets on a simulated cluster, in virtual time, as JSON.
 * A message takes 0.25 ms each way and an fsync up to 1 ms; the nodes' own work takes none. */
#include "src/cluster/net.h"
#include "tests/sim/kv_rig.h"

#include <stdio.h>
#include <string.h>

enum {
    OPERATIONS = 1000
};

static uint64_t requests_for_keys(const struct sim *sim)
{
    uint64_t total = 0;

    for (size_t node = 0; node < sim->node_count; node++) {
        const struct traffic *traffic;
        for (size_t i = net_traffic(sim->nodes[node]->node, &traffic); i-- > 0;)
            total += strncmp(traffic[i].route, "kv-", 3) == 0 ? traffic[i].requests : 0;
    }
    return total;
}

static void measure(struct sim *sim, const char *name, bool puts)
{
    const uint64_t start_us = sim->now_us;
    const uint64_t requests = requests_for_keys(sim);

    for (size_t i = 0; i < OPERATIONS; i++) {
        struct sim_node *node = sim_any_running(sim);
        const bool right = puts ? rig_put(node, rig_name(i).text, "value") == 0
                                : strcmp(rig_read(node, rig_name(i).text).text, "value") == 0;
        sim_require(sim, right, "a %s failed", name);
    }
    printf("\"%s_ms\": %.3f, \"%s_requests\": %.2f, ", name,
           (double)(sim->now_us - start_us) / US_PER_MS / OPERATIONS, name,
           (double)(requests_for_keys(sim) - requests) / OPERATIONS);
}

int main(int argc, char **argv)
{
    const size_t nodes = argc == 2 ? strtoul(argv[1], NULL, 10) : 0;

    if (nodes == 0) {
        fputs("usage: kv_ring NODES\n", stderr);
        return 2;
    }
    struct sim *sim = sim_new(1);
    rig_open(sim, nodes, "");
    sim->weather = (struct weather){.delay_min_us = 250, .delay_max_us = 250, .job_max_us = 1000};
    printf("{");
    measure(sim, "put", true);
    measure(sim, "get", false);
    printf("\"nodes\": %zu}\n", nodes);
    sim_free(sim);
    return 0;
}

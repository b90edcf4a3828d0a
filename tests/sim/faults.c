/* Random faults, and their end. */
#include "tests/sim/sim.h"

#define YEAR_NS (INT64_C(365) * 86400 * NS_PER_SECOND)

struct weather weather_calm(void)
{
    return (struct weather){.delay_min_us = 100, .delay_max_us = 1000, .job_max_us = 1000};
}

/* Mostly none or little, so that each kind of trouble is also met without the others. */
static uint32_t some_per_mille(struct sim *sim, uint32_t max)
{
    return sim_chance(sim, 500) ? 0 : (uint32_t)sim_random(sim, sim_random(sim, max) + 2);
}

struct weather weather_random(struct sim *sim)
{
    struct weather weather = weather_calm();

    weather.loss_per_mille = some_per_mille(sim, 300);
    weather.duplicate_per_mille = some_per_mille(sim, 300);
    weather.straggle_per_mille = some_per_mille(sim, 100);
    weather.delay_max_us <<= sim_random(sim, 8);
    weather.job_max_us <<= sim_random(sim, 7);
    return weather;
}

void sim_isolate(struct sim_node *node, bool isolated)
{
    struct sim *sim = node->sim;

    sim_trace(sim, "n%zu is %s", node->index, isolated ? "cut off" : "connected");
    for (size_t i = 0; i < sim->node_count; i++) {
        sim_block(node, sim->nodes[i], isolated);
        sim_block(sim->nodes[i], node, isolated);
    }
}

static void partition(struct sim *sim, bool both_ways)
{
    const uint64_t sides = sim_random(sim, UINT64_MAX);

    sim_trace(sim, "a partition %s, sides %02x", both_ways ? "both ways" : "one way",
              (unsigned)(sides & 0xff));
    for (size_t i = 0; i < sim->node_count; i++) {
        for (size_t j = 0; j < sim->node_count; j++) {
            const uint64_t from = sides >> i % 64 & 1;
            const uint64_t to = sides >> j % 64 & 1;
            sim_block(sim->nodes[i], sim->nodes[j], both_ways ? from != to : from > to);
        }
    }
}

static void start_all(struct sim *sim, uint32_t per_mille)
{
    for (size_t i = 0; i < sim->node_count; i++) {
        struct sim_node *node = sim->nodes[i];
        if (node->node == NULL && !node->retired && sim_chance(sim, per_mille))
            sim_start(node);
    }
}

enum disturbance {
    CRASH,
    CRASH_AND_START,
    STOP,
    JUMP_CLOCK,
    ISOLATE,
    PARTITION,
    PARTITION_ONE_WAY,
    CHANGE_WEATHER,
    RECONNECT,
    RECONNECT_AND_START,
    START_SOME,
    START_ALL,
    DISTURBANCE_COUNT,
};

void sim_disturb(struct sim *sim)
{
    struct sim_node *node = sim_any_running(sim);
    const enum disturbance kind =
        node != NULL ? (enum disturbance)sim_random(sim, DISTURBANCE_COUNT) : START_ALL;

    switch (kind) {
    case CRASH:
    case CRASH_AND_START:
        sim_crash(node);
        if (kind == CRASH_AND_START)
            sim_start(node);
        break;
    case STOP:
        sim_stop(node);
        break;
    case JUMP_CLOCK:
        sim_trace(sim, "the clock of n%zu jumps", node->index);
        node->clock_offset_ns = (int64_t)sim_random(sim, 2 * YEAR_NS) - YEAR_NS;
        break;
    case ISOLATE:
        sim_isolate(node, true);
        break;
    case PARTITION:
    case PARTITION_ONE_WAY:
        partition(sim, kind == PARTITION);
        break;
    case CHANGE_WEATHER:
        sim->weather = weather_random(sim);
        break;
    case RECONNECT:
    case RECONNECT_AND_START:
        sim_trace(sim, "partitions end");
        sim_unblock_all(sim);
        start_all(sim, kind == RECONNECT ? 0 : 1000);
        break;
    default:
        start_all(sim, kind == START_SOME ? 500 : 1000);
    }
}

void sim_heal(struct sim *sim)
{
    sim_trace(sim, "all faults end");
    sim->weather = weather_calm();
    sim_unblock_all(sim);
    start_all(sim, 1000);
}

/* Virtual time, randomness, and waiting. */
#include "tests/sim/world.h"

#include <string.h>

enum {
    AWAIT_TIMEOUT_MS = 600000,
    /* More steps than this without time passing can only be a loop. */
    STEPS_PER_MOMENT_MAX = 1000000,
};

#define START_US UINT64_C(1000000000000)

/* The agenda is a heap of the core's timers whose milliseconds stand for microseconds. */
static uint64_t agenda_now(struct env *env)
{
    return CONTAINER_OF(env, struct sim, agenda)->now_us * US_PER_MS;
}

static void agenda_wake_at(struct env *env UNUSED, uint64_t due UNUSED)
{
}

void world_schedule(struct sim *sim, struct timer *timer, uint64_t delay_us,
                    void (*fire)(void *context), void *context)
{
    timer_start(&sim->agenda, timer, delay_us, fire, context);
}

void world_cancel(struct sim *sim, struct timer *timer)
{
    timer_stop(&sim->agenda, timer);
}

struct sim *sim_new(uint64_t seed)
{
    struct sim *sim = allocate(sizeof *sim);

    sim->seed = seed;
    sim->random_state = seed;
    sim->now_us = START_US;
    sim->config = node_config_default();
    sim->weather = weather_calm();
    sim->tracing = getenv("REPLFS_TRACE") != NULL;
    sim->agenda = (struct env){.now_us = agenda_now, .wake_at = agenda_wake_at};
    return sim;
}

void sim_free(struct sim *sim)
{
    for (size_t i = 0; i < sim->node_count; i++) {
        if (sim->nodes[i]->node != NULL)
            sim_crash(sim->nodes[i]);
    }
    network_free(sim);
    for (size_t i = 0; i < sim->node_count; i++)
        machine_free(sim->nodes[i]);
    timers_free(&sim->agenda);
    free(sim->nodes);
    free(sim);
}

uint64_t sim_elapsed_us(const struct sim *sim)
{
    return sim->now_us - START_US;
}

/* SplitMix64. */
static uint64_t next_random(struct sim *sim)
{
    uint64_t value = sim->random_state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

uint64_t sim_random(struct sim *sim, uint64_t bound)
{
    return next_random(sim) % bound;
}

void sim_random_bytes(struct sim *sim, void *out, size_t size)
{
    uint8_t bytes[8];

    for (size_t at = 0; at < size; at += sizeof bytes) {
        store_u64(bytes, next_random(sim));
        memcpy((uint8_t *)out + at, bytes, MIN(sizeof bytes, size - at));
    }
}

bool sim_chance(struct sim *sim, uint32_t per_mille)
{
    return per_mille > 0 && sim_random(sim, 1000) < per_mille;
}

/* Handles the next moment, or if none comes by `limit_us`, goes there and returns false. */
static bool step(struct sim *sim, uint64_t limit_us)
{
    const uint64_t due_us =
        sim->agenda.timer_count > 0 ? sim->agenda.timers[0]->due_us / US_PER_MS : TIME_NEVER;

    if (due_us > limit_us) {
        sim->now_us = limit_us;
        return false;
    }
    sim->steps_at_moment = due_us == sim->now_us ? sim->steps_at_moment + 1 : 0;
    sim_require(sim, sim->steps_at_moment < STEPS_PER_MOMENT_MAX, "a node spins on a timer");
    sim->now_us = due_us;
    timers_fire(&sim->agenda);
    if (sim->hooks.stepped != NULL)
        sim->hooks.stepped(sim->hooks.context);
    return true;
}

void sim_run(struct sim *sim, uint64_t duration_ms)
{
    const uint64_t limit_us = sim->now_us + duration_ms * US_PER_MS;

    while (step(sim, limit_us)) {
    }
}

bool sim_until(struct sim *sim, bool (*condition)(void *context), void *context,
               uint64_t timeout_ms)
{
    const uint64_t limit_us = sim->now_us + timeout_ms * US_PER_MS;

    while (!condition(context)) {
        if (!step(sim, limit_us))
            return condition(context);
    }
    return true;
}

bool sim_poll(struct sim *sim, bool (*condition)(void *context), void *context,
              uint64_t interval_ms, uint64_t timeout_ms)
{
    const uint64_t limit_us = sim->now_us + timeout_ms * US_PER_MS;

    while (!condition(context)) {
        if (sim->now_us >= limit_us)
            return false;
        sim_run(sim, interval_ms);
    }
    return true;
}

static void on_done(void *context, const struct error *err)
{
    struct sim_wait *wait = context;

    wait->done = true;
    if (err != NULL)
        wait->err = *err;
}

struct completion sim_completion(struct sim_wait *wait)
{
    *wait = (struct sim_wait){0};
    return (struct completion){on_done, wait};
}

static bool is_done(void *context)
{
    return ((const struct sim_wait *)context)->done;
}

int sim_await(struct sim *sim, struct sim_wait *wait)
{
    sim_require(sim, sim_until(sim, is_done, wait, AWAIT_TIMEOUT_MS), "a completion never came");
    return wait->err.code;
}

void sim_succeed(struct sim *sim, struct sim_wait *wait)
{
    sim_require(sim, sim_await(sim, wait) == 0, "%s", wait->err.text);
}

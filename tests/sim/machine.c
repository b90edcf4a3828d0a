/* One simulated machine: the environment of its node, its two workers, and its stores. */
#include "tests/sim/world.h"

#include "src/store/store.h"

#include <stdio.h>

#define FIRST_WALL_NS (INT64_C(1800000000) * NS_PER_SECOND)

static struct sim_node *machine_of(struct env *env)
{
    return CONTAINER_OF(env, struct sim_node, env);
}

static uint64_t now_us(struct env *env)
{
    return machine_of(env)->sim->now_us;
}

static int64_t wall_ns(struct env *env)
{
    const struct sim_node *node = machine_of(env);

    return FIRST_WALL_NS + (int64_t)sim_elapsed_us(node->sim) * 1000 + node->clock_offset_ns;
}

static void fill_random(struct env *env, void *out, size_t size)
{
    sim_random_bytes(machine_of(env)->sim, out, size);
}

static void on_wake(void *context)
{
    timers_fire(context);
}

static void wake_at(struct env *env, uint64_t due_us)
{
    struct sim_node *node = machine_of(env);

    world_schedule(node->sim, &node->wake, due_us - MIN(due_us, node->sim->now_us), on_wake, env);
}

static void note(struct env *env, enum level level UNUSED, const char *text)
{
    sim_trace(machine_of(env)->sim, "n%zu: %s", machine_of(env)->index, text);
}

/* A job runs at one moment and is reported at a later one, as on a real thread. */

static void on_run(void *context);
static void on_report(void *context);

static void keep_working(struct sim_worker *worker)
{
    struct sim *sim = worker->owner->sim;
    const uint64_t bound_us = sim->weather.job_max_us / 2 + 1;

    if (worker->waiting.count > 0 && !timer_running(&worker->run))
        world_schedule(sim, &worker->run, 1 + sim_random(sim, bound_us), on_run, worker);
    if (worker->finished.count > 0 && !timer_running(&worker->report))
        world_schedule(sim, &worker->report, 1 + sim_random(sim, bound_us), on_report, worker);
}

static void run_next(struct sim_worker *worker)
{
    struct job *job = CONTAINER_OF(list_pop(&worker->waiting), struct job, link);

    job->run(job);
    worker->owner->jobs_run++;
    list_append(&worker->finished, &job->link);
}

static void report_next(struct sim_worker *worker)
{
    struct job *job = CONTAINER_OF(list_pop(&worker->finished), struct job, link);

    job->done(job);
}

static void on_run(void *context)
{
    run_next(context);
    keep_working(context);
}

static void on_report(void *context)
{
    report_next(context);
    keep_working(context);
}

static void work(struct env *env, enum worker kind, struct job *job)
{
    struct sim_worker *worker = &machine_of(env)->workers[kind];

    list_append(&worker->waiting, &job->link);
    keep_working(worker);
}

static bool finish_one_job(struct sim_node *node)
{
    for (size_t kind = 0; kind < WORKER_COUNT; kind++) {
        struct sim_worker *worker = &node->workers[kind];
        if (worker->finished.count == 0 && worker->waiting.count > 0)
            run_next(worker);
        if (worker->finished.count > 0) {
            report_next(worker);
            return true;
        }
    }
    return false;
}

static void drain(struct env *env)
{
    struct sim_node *node = machine_of(env);

    node->draining = true;
    while (network_cancel_one(node) || finish_one_job(node)) {
    }
    node->draining = false;
    for (size_t kind = 0; kind < WORKER_COUNT; kind++) {
        world_cancel(node->sim, &node->workers[kind].run);
        world_cancel(node->sim, &node->workers[kind].report);
    }
}

static struct sim_node *machine_new(struct sim *sim)
{
    struct sim_node *node = allocate(sizeof *node);

    node->env = (struct env){.now_us = now_us,
                             .wall_ns = wall_ns,
                             .random = fill_random,
                             .wake_at = wake_at,
                             .work = work,
                             .send = network_send,
                             .drain = drain,
                             .note = note};
    node->sim = sim;
    node->index = sim->node_count;
    for (size_t kind = 0; kind < WORKER_COUNT; kind++)
        node->workers[kind].owner = node;
    sim->nodes = grow(sim->nodes, sim->node_count, sizeof(struct sim_node *));
    sim->nodes[sim->node_count++] = node;
    return node;
}

void machine_free(struct sim_node *node)
{
    store_close(node->local);
    store_close(node->data);
    free(node);
}

static struct store *empty_store(struct sim_node *node, enum store_kind kind)
{
    struct store *store = NULL;
    struct error err;

    sim_require(node->sim, store_open(&store, &node->env, kind, NULL, &err) == 0, "%s", err.text);
    return store;
}

struct sim_node *sim_add(struct sim *sim)
{
    struct sim_node *node = machine_new(sim);

    node->config = sim->config;
    snprintf(node->config.name, sizeof node->config.name, "n%zu", node->index);
    snprintf(node->config.address, sizeof node->config.address, "n%zu:7400", node->index);
    sim_random_bytes(sim, &node->seed, sizeof node->seed);
    struct signer *signer = signer_new(&node->seed);
    node->id = signer_public_key(signer);
    signer_free(signer);
    node->local = empty_store(node, STORE_LOCAL);
    node->data = empty_store(node, STORE_DATA);
    return node;
}

void sim_start(struct sim_node *node)
{
    struct sim *sim = node->sim;
    struct error err;

    sim_require(sim, node->node == NULL, "n%zu is running already", node->index);
    sim_trace(sim, "n%zu starts", node->index);
    sim_require(sim,
                node_open(&node->node, &node->env, &node->config, &node->seed, node->local,
                          node->data, &err) == 0,
                "n%zu cannot start: %s", node->index, err.text);
    node->starts++;
    network_update_address(node);
    if (sim->hooks.started != NULL)
        sim->hooks.started(sim->hooks.context, node);
}

static void close_node(struct sim_node *node)
{
    struct sim *sim = node->sim;

    node_stop(node->node);
    if (sim->hooks.closing != NULL)
        sim->hooks.closing(sim->hooks.context, node);
    node_close(node->node);
    node->node = NULL;
    sim_require(sim, node->env.timer_count == 0, "n%zu closed with %zu timers running", node->index,
                node->env.timer_count);
    sim_require(sim, node->unanswered == 0, "n%zu closed with %zu requests unanswered", node->index,
                node->unanswered);
    world_cancel(sim, &node->wake);
    timers_free(&node->env);
    network_update_address(node);
}

void sim_stop(struct sim_node *node)
{
    struct sim_wait wait;

    sim_trace(node->sim, "n%zu stops", node->index);
    node_flush(node->node, sim_completion(&wait));
    sim_await(node->sim, &wait);
    close_node(node);
}

void sim_crash(struct sim_node *node)
{
    sim_trace(node->sim, "n%zu crashes", node->index);
    node->crashing = true;
    store_abandon(node->local, true);
    store_abandon(node->data, true);
    close_node(node);
    store_abandon(node->local, false);
    store_abandon(node->data, false);
    node->crashing = false;
}

void sim_wipe(struct sim_node *node)
{
    sim_require(node->sim, node->node == NULL, "n%zu must be down to be wiped", node->index);
    sim_trace(node->sim, "n%zu is wiped", node->index);
    store_close(node->data);
    node->data = empty_store(node, STORE_DATA);
}

void sim_copy_store(struct sim_node *node, struct store **store, struct store *source)
{
    struct error err;

    sim_require(node->sim, node->node == NULL, "n%zu must be down to be restored", node->index);
    store_close(*store);
    sim_require(node->sim, store_copy(store, &node->env, source, &err) == 0, "%s", err.text);
}

void sim_restore(struct sim_node *node, struct sim_node *backup)
{
    sim_trace(node->sim, "n%zu gets the stores of n%zu", node->index, backup->index);
    sim_copy_store(node, &node->local, backup->local);
    sim_copy_store(node, &node->data, backup->data);
}

struct sim_node *sim_clone(struct sim_node *node)
{
    struct sim_node *clone = machine_new(node->sim);

    clone->config = node->config;
    clone->seed = node->seed;
    clone->id = node->id;
    clone->retired = true;
    sim_restore(clone, node);
    return clone;
}

/* The simulator: nodes of the daemon's own core on virtual time, with stores in memory and a
 * network that misbehaves on demand. Everything follows from one seed.
 *
 *     static void scenario(struct sim *sim)
 *     {
 *         struct sim_wait wait = {0};
 *
 *         sim_cluster(sim, 3);
 *         log_directory.create(sim->nodes[0]->node, "door", &policy, sim_completion(&wait));
 *         sim_succeed(sim, &wait);
 *         sim_disturb(sim);
 *         sim_heal(sim);
 *         sim_require(sim, sim_until(sim, all_agree, sim, 60000), "the nodes never agreed");
 *     }
 *
 *     sim_seeds("door", 100, scenario);
 *
 * REPLFS_SEED=N replays one seed, REPLFS_SEEDS=N runs that many, REPLFS_SEEDS_MAX=N at most that
 * many, REPLFS_LONG=1 runs 20 times the usual number, REPLFS_SCENARIO=NAME gives every other
 * scenario one seed only, and REPLFS_TRACE=1 prints the nodes' journals, the faults and every
 * request. */
#pragma once

#include "src/cluster/cluster.h"
#include "src/util/map.h"

/* How the network and the disks behave. Change it at any time. */
struct weather {
    uint32_t loss_per_mille;      /* Of requests, and of answers. */
    uint32_t duplicate_per_mille; /* Of requests. */
    uint32_t straggle_per_mille;  /* Of both: held back for up to two seconds. */
    uint64_t delay_min_us;        /* One way. Unequal delays reorder. */
    uint64_t delay_max_us;
    uint64_t job_max_us; /* An fsync, or work on the other thread. */
};

/* One machine. It lasts as long as the simulation, whether or not its node runs. */
struct sim_node {
    struct env env;
    struct sim *sim;
    size_t index;
    struct node *node;         /* NULL while it is down. */
    struct node_config config; /* For the next start. Named nINDEX, at nINDEX:7400. */
    struct secret seed;
    struct public_key id;
    struct store *local;
    struct store *data;
    int64_t clock_offset_ns; /* Of the time of day. */
    uint64_t extra_delay_us; /* Added to all that it sends and receives. */
    uint32_t starts;
    uint64_t jobs_run; /* Its stores change only when this does, or by a wipe or a restore. */
    bool retired;      /* The scenario's: sim_disturb and sim_heal leave it alone. */
    void *context;     /* The scenario's. */

    /* The rest is the simulator's. */
    bool crashing;
    bool draining;
    struct timer wake;
    struct sim_worker {
        struct sim_node *owner;
        struct list waiting;
        struct list finished;
        struct timer run;
        struct timer report;
    } workers[WORKER_COUNT];
    struct list calls;
    size_t unanswered;
    char bound[ADDRESS_SIZE_MAX + 1];
};

/* A request, as it leaves its sender. */
struct sim_message {
    struct sim_node *from;
    struct sim_node *to; /* NULL if nobody is at the address. */
    const char *route;
    struct slice body;
};

/* Each may be NULL. */
struct sim_hooks {
    void *context;
    /* Return false to lose the request. */
    bool (*sending)(void *context, const struct sim_message *message);
    /* A node has just opened. */
    void (*started)(void *context, struct sim_node *node);
    /* A node is about to close: release handles on it. Its completions have all been called. */
    void (*closing)(void *context, struct sim_node *node);
    /* After each moment at which anything happened: for invariants. */
    void (*stepped)(void *context);
};

struct sim {
    uint64_t seed;
    uint64_t now_us;
    struct sim_node **nodes;
    size_t node_count;
    struct node_config config; /* What sim_add starts from. */
    struct weather weather;
    struct sim_hooks hooks;
    uint64_t history; /* A digest of every delivery and its time. */

    /* The rest is the simulator's. */
    uint64_t random_state;
    uint64_t steps_at_moment;
    bool tracing;
    struct env agenda;
    struct map addresses;
    struct map blocks;
    struct list packets;
};

/* Simulations. */

/* With no node, the default settings and calm weather. */
struct sim *sim_new(uint64_t seed);
void sim_free(struct sim *sim);

/* Runs `scenario` on a new simulation for each seed from 1 to `count`. However the process fails
 * meanwhile, it prints the seed. */
void sim_seeds(const char *name, uint64_t count, void (*scenario)(struct sim *sim));

/* Fails the running cmocka test, with the seed and the virtual time. */
void sim_fail(const struct sim *sim, const char *format, ...)
    __attribute__((format(printf, 2, 3), noreturn));
#define sim_require(sim, condition, ...) ((condition) ? (void)0 : sim_fail(sim, __VA_ARGS__))
/* A line under REPLFS_TRACE. */
void sim_trace(const struct sim *sim, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* From 0 to `bound` - 1. */
uint64_t sim_random(struct sim *sim, uint64_t bound);
void sim_random_bytes(struct sim *sim, void *out, size_t size);
bool sim_chance(struct sim *sim, uint32_t per_mille);

/* Time. None of these may be called from inside a callback of the core. */

uint64_t sim_elapsed_us(const struct sim *sim);
void sim_run(struct sim *sim, uint64_t duration_ms);
/* Runs until `condition` holds, which it checks after each moment; false after `timeout_ms`. */
bool sim_until(struct sim *sim, bool (*condition)(void *context), void *context,
               uint64_t timeout_ms);
/* The same for a costly condition: checks it every `interval_ms`. */
bool sim_poll(struct sim *sim, bool (*condition)(void *context), void *context,
              uint64_t interval_ms, uint64_t timeout_ms);

/* Catches a completion. */
struct sim_wait {
    bool done;
    struct error err; /* Code 0 for success. */
};

/* Resets `wait`. */
struct completion sim_completion(struct sim_wait *wait);
/* Runs until it is done, and returns its code. Ten virtual minutes without that fail the test. */
int sim_await(struct sim *sim, struct sim_wait *wait);
/* Likewise, and an error fails the test. */
void sim_succeed(struct sim *sim, struct sim_wait *wait);

/* Nodes. */

/* A machine with a new key and empty stores, not started. */
struct sim_node *sim_add(struct sim *sim);
void sim_start(struct sim_node *node);
/* A clean stop, without a goodbye: runs until all that is buffered is committed, and closes. */
void sim_stop(struct sim_node *node);
/* Loses every write that has not run, and every answer not yet sent. */
void sim_crash(struct sim_node *node);
/* Deletes `data` of a node that is down. */
void sim_wipe(struct sim_node *node);
/* A machine, retired and not started, with the key, settings and stores that `node` has on disk
 * now: a backup, or once started a clone. Requests to an address go to whoever has been at it
 * longest. */
struct sim_node *sim_clone(struct sim_node *node);
/* Replaces the stores of a node that is down with copies of those of `backup`. */
void sim_restore(struct sim_node *node, struct sim_node *backup);
/* Likewise for one of them: `store` is the address of its `local` or its `data`. */
void sim_copy_store(struct sim_node *node, struct store **store, struct store *source);

/* Invites `node` at `member` and joins; runs until that ends, and returns its code. */
int sim_join(struct sim_node *node, struct sim_node *member);
/* Starts `count` more nodes, and joins every running node that is alone to the first. Returns once
 * each sees all as active. */
void sim_cluster(struct sim *sim, size_t count);
/* How `node` sees `other`, or NULL. `other` may be down. */
struct peer *sim_peer(const struct sim_node *node, const struct sim_node *other);
/* Any that runs and is not retired, or NULL. */
struct sim_node *sim_any_running(struct sim *sim);

/* Faults. */

struct weather weather_calm(void);
/* Some mixture of loss, duplicates, delay and slow disks. */
struct weather weather_random(struct sim *sim);

/* Silently drops, or again passes, all that goes from `from` to `to`: requests and answers. */
void sim_block(struct sim_node *from, struct sim_node *to, bool blocked);
/* Both ways, between `node` and every other. */
void sim_isolate(struct sim_node *node, bool isolated);
void sim_unblock_all(struct sim *sim);

/* One random fault that destroys nothing on disk, or the end of one: a crash, a stop, a start, a
 * partition one way or both, other weather, a jump of a clock. It may let time pass. */
void sim_disturb(struct sim *sim);
/* Calm weather, no partition, and every node running. Clocks stay wrong. */
void sim_heal(struct sim *sim);

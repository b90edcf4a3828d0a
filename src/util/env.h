/* All that the core knows of the world: clocks, randomness, threads, the network and a journal.
 * The daemon supplies the real ones and the simulator its own.
 *
 * The core runs on one thread, the loop, and takes no locks. Only a job's `run` is elsewhere. */
#pragma once

#include "src/util/crypto.h"
#include "src/util/error.h"
#include "src/util/list.h"

#define US_PER_MS UINT64_C(1000)
#define NS_PER_MS INT64_C(1000000)
#define NS_PER_SECOND INT64_C(1000000000)
#define TIME_NEVER UINT64_MAX

/* Each worker is one thread that runs its jobs in the order given. */
enum worker {
    WORKER_DISK,
    WORKER_CPU,
    WORKER_COUNT,
};

struct job {
    void (*run)(struct job *job);  /* On the worker: touches only what the job owns. */
    void (*done)(struct job *job); /* Later, on the loop, in the worker's order. */
    struct link link;              /* The environment's. */
};

/* A `run` for a job that only waits its turn: unlike a timer, it is seen through by a drain. */
void job_do_nothing(struct job *job);

enum {
    /* A request may go on for this long after its sender was told ETIMEDOUT, and still arrive. */
    OUTGOING_LATE_MS_MAX = 30000
};

/* One request to another node. The sender keeps it and all it points to until `done`. */
struct outgoing {
    struct public_key to; /* Whoever answers must prove this key. */
    const char *address;  /* HOST:PORT */
    const char *route;
    struct slice body;
    uint64_t timeout_ms;
    /* Once, on the loop, never from inside `send`. `answer` lasts for the call. A refusal keeps
     * the peer's code and text and has `answered` set; otherwise the code is EHOSTUNREACH,
     * ETIMEDOUT or ECANCELED. */
    void (*done)(struct outgoing *outgoing, bool answered, const struct error *err,
                 struct slice answer);
};

enum level {
    LEVEL_ERROR,
    LEVEL_WARNING,
    LEVEL_INFO,
    LEVEL_DEBUG,
};

/* Zeroed is stopped. Its owner stops it before freeing it. */
struct timer {
    void (*fire)(void *context);
    void *context;
    uint64_t due_us;
    uint64_t order;
    size_t slot; /* One more than its index in the heap; 0 when stopped. */
};

struct env {
    /* Monotonic, and far from zero. Every timeout uses this clock. */
    uint64_t (*now_us)(struct env *env);
    /* The time of day, which may jump either way. */
    int64_t (*wall_ns)(struct env *env);
    void (*random)(struct env *env, void *out, size_t size);
    /* Asks for one call of timers_fire at `due_us`, in place of the one asked for before. */
    void (*wake_at)(struct env *env, uint64_t due_us);
    void (*work)(struct env *env, enum worker worker, struct job *job);
    void (*send)(struct env *env, struct outgoing *outgoing);
    /* For closing: fails every send with ECANCELED and finishes every job, also those that their
     * callbacks start, before it returns. */
    void (*drain)(struct env *env);
    /* One line for the operator. */
    void (*note)(struct env *env, enum level level, const char *text);

    /* The running timers, as a heap. Zero these; timers_free releases them. */
    struct timer **timers;
    size_t timer_count;
    uint64_t timer_order;
    uint64_t wake_us;
};

uint64_t env_now_ms(struct env *env);
uint64_t env_random_u64(struct env *env);
/* A number from 0 to `bound` - 1. */
uint64_t env_random_below(struct env *env, uint64_t bound);
void env_note(struct env *env, enum level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Starts or restarts `timer`. With no delay it fires once the loop has handled what is ready. */
void timer_start(struct env *env, struct timer *timer, uint64_t delay_ms,
                 void (*fire)(void *context), void *context);
void timer_stop(struct env *env, struct timer *timer);
bool timer_running(const struct timer *timer);
/* For the environment: fires the timers that were due when it was called. */
void timers_fire(struct env *env);
void timers_free(struct env *env);

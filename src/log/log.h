/* The logs that a node knows of, and waiting for what a call on one needs. */
#pragma once

#include "src/cluster/cluster.h"
#include "src/cluster/policy.h"

enum {
    LOGS_MAX = 20000
};

/* Lives as long as the node does, also once destroyed. */
struct log;

/* Creating, settings, destroying and reports are in log_directory: src/node/directory.h. */
extern const struct service logs_service;

/* By the name that it shows under, or as NAME@ID. NULL if unknown or destroyed. */
struct log *log_find(const struct node *node, const char *name);
/* Also finds destroyed ones. */
struct log *log_by_id(const struct node *node, const struct hash *id);

/* For listings: a log keeps its index while the node runs. Pass over those that do not exist. */
size_t logs_count(const struct node *node);
struct log *log_at(const struct node *node, size_t index);

/* False once destroyed, except on a keep-all node. */
bool log_exists(const struct log *log);
/* NAME, or NAME@ID while an older log has the name. */
const char *log_name(const struct log *log);
const struct hash *log_id(const struct log *log);
const struct policy *log_policy(const struct log *log);
/* When the newest batch known here was sealed, or the log was made. */
int64_t log_modified_ns(const struct log *log);

/* Hears, with `log` NULL, of logs that appear, go or change name; with a log, of every change to
 * what this node holds of it. While a log is observed, a node that does not hold it keeps asking.
 */
struct log_observer {
    void (*changed)(struct log_observer *observer);
    struct link link;
};

/* An observer may remove itself, and no other, while it is called. */
void log_observe(struct node *node, struct log *log, struct log_observer *observer);
void log_unobserve(struct node *node, struct log *log, struct log_observer *observer);

/* What a call is waiting for, and what has been tried. A function that takes one may fail with
 * EAGAIN, having changed nothing: pass it to log_await, then call again with the same one. Zero it
 * for each operation of a user. Waits are bounded, and each one makes progress or fails. */
struct need {
    enum need_kind {
        NEED_NOTHING,
        NEED_REPLICAS, /* What other replicas hold: this node is no holder, or reads is above 1. */
        NEED_GAP,      /* The batches of a hole. */
        NEED_BODY,     /* The records of a batch that is known by its stub. */
        NEED_COMMIT,   /* What this node has accepted and not yet committed. */
        NEED_STORE,    /* The store's writes so far, which memory does not show yet. */
        NEED_WRITER,   /* Leave to append: catching up, or room in the queue. */
    } kind;
    uint64_t first; /* Heights, for a gap or a body. */
    uint64_t last;
    uint64_t strand; /* And where the body belongs. */
    uint32_t lane;
    bool insist;          /* Ask for a gap again, unless every replica has answered. */
    uint64_t asked_first; /* The gap that has been asked for. */
    uint64_t asked_last;
    bool asked_in_vain; /* Some of it is still missing. */
    bool asked_replicas;
    bool best_effort; /* Too few of them answering is no error. */
    bool committed;
    uint32_t rounds;
    uint64_t writer_tick; /* When a wait for the writer last counted as a round. */
    uint64_t reads;       /* The caller may set this, in place of the log's setting. */
};

/* `need` lasts until the completion. */
void log_await(struct log *log, struct need *need, struct completion completion);

/* The loop around log_await. `run` is called until it returns anything but EAGAIN, the first time
 * from inside log_attempt; then `done`, with NULL for success, which may free the attempt. */
struct attempt {
    int (*run)(struct attempt *attempt, struct error *err);
    void (*done)(struct attempt *attempt, const struct error *err);
    struct log *log;
    struct need need;
};

void log_attempt(struct attempt *attempt);

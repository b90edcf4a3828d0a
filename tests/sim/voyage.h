/* A voyage: one random life of a small cluster with a few logs, under the ledger's eyes. Writers
 * append, trim, fork and merge while machines crash, lose disks, join and leave. Then every fault
 * ends, and the cluster must converge by its heartbeats alone. */
#pragma once

#include "tests/sim/ledger.h"

#include "src/log/record.h"

enum {
    VOYAGE_LOGS = 3
};

/* A record that a writer was told is safe. */
struct promise {
    struct hash log;
    struct address address;
    struct label body;
    const struct ledger_batch *batch;
};

/* What happened, so that a test can tell that its seeds met every kind of trouble. */
struct voyage_totals {
    uint64_t acknowledged;
    uint64_t wipes;
    uint64_t forks;
    uint64_t joins;
    uint64_t departures;
    uint64_t drops;
    uint64_t trims;
    uint64_t forgeries;
};

struct voyage {
    struct sim *sim;
    struct ledger ledger;
    struct voyage_log {
        struct hash id;
        struct sim_node *writer;
        uint64_t acks; /* The first log's is 1. */
    } logs[VOYAGE_LOGS];
    struct promise *promises;
    size_t promise_count;
    uint64_t serial;
    size_t founders; /* The first machines. */
    machine_mask leaving;
    machine_mask gone;
    struct sim_node *backup; /* A copy of some writer, which may be running as its clone. */
    struct sim_node *backup_of;
    struct voyage_totals totals;
};

/* Forms the cluster and its logs in calm weather. */
void voyage_begin(struct voyage *voyage, struct sim *sim);
/* Takes random steps, and stops early if the ledger finds a promise broken. */
void voyage_travel(struct voyage *voyage, size_t steps);
/* Heals everything and demands convergence. */
void voyage_arrive(struct voyage *voyage);
/* Closes the nodes. */
void voyage_end(struct voyage *voyage);

/* Steps, for voyage_travel and for a test that wants one in particular. */

/* Appends a record without waiting, if the node runs and knows the log. */
void voyage_append(struct voyage *voyage, const struct voyage_log *log, struct sim_node *node);
/* Offers a node a batch that the writer did not sign. */
void voyage_forge(struct voyage *voyage);
/* Takes the machine out of the simulation for good. */
void voyage_retire(struct voyage *voyage, struct sim_node *node);
/* Retires those that have finished leaving. */
void voyage_see_off(struct voyage *voyage);
/* NULL if the node is down, or the log unknown to it or destroyed. */
struct log *voyage_find(const struct voyage_log *log, const struct sim_node *node);

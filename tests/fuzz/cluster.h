/* A simulated cluster for the targets that need a node: three members that listen and one that only
 * dials out, with two logs, a key-value store and a queue. It is the same each time it is built, so
 * recorded messages fit it, and it is built anew after a number of inputs. */
#pragma once

#include "src/log/log.h"
#include "tests/sim/sim.h"

enum {
    CLUSTER_NODES = 4
};

/* The first node writes "door", the encrypted "vault", and "solo", which it alone holds. */
struct sim *cluster_get(void);
/* The next cluster_get builds another. */
void cluster_discard(void);

/* Sees each answer before its caller does, and may replace it. It stays set until replaced. */
void cluster_intercept(void (*intercept)(const struct outgoing *call, struct slice *answer));

/* Writes and reads through every kind of directory, whatever comes of it. */
void cluster_exercise(struct sim *sim);
/* Reads a log in every way that the node offers. */
void cluster_read_log(struct sim *sim, struct log *log);
/* Appends each page of a directory's export, with its size in front. */
void cluster_export(struct sim *sim, size_t node, const char *name, struct buffer *pages);
/* Catches a completion that may come at any time, or never before the cluster ends. */
#define NO_COMPLETION ((struct completion){0})

/* A log's state in words: the files `status` and `holes`, and `replfs status`. */
#pragma once

#include "src/log/log.h"

/* These describe what is known here when no holder answers, and work without the log's key. */
int log_describe_status(struct log *log, struct buffer *out, struct need *need, struct error *err);
int log_describe_holes(struct log *log, struct buffer *out, struct need *need, struct error *err);

struct report;

/* Adds an entry for each log, with name, kind, id, writer, is_writer, holder, head, records, bytes,
 * branches, holes, lag (records that the slowest replica lacks), settings, and replicas: an array
 * of {name, state, records, lag}. The counts are of what this node has. If it is no holder and has
 * surveyed the log, at_holder has a holder's name, head, records, bytes, branches and holes. */
void logs_report(struct node *node, struct report *report);
/* Asks the holders of the logs that this node neither holds nor writes, for the next report.
 * Completes within a second, never with an error. */
void logs_survey(struct node *node, struct completion completion);

enum {
    COMMIT_BUCKETS = 12
};

struct log_counters {
    uint64_t batches_sealed;
    uint64_t records_appended;
    uint64_t bytes_appended;
    uint64_t batches_received;
    uint64_t batches_repeated; /* Received, and held already. */
    uint64_t batches_refused;
    uint64_t batches_repaired; /* Received by gossip or for a reader, rather than pushed. */
    uint64_t batches_damaged;
    uint64_t commit_failures;
    uint64_t quorum_timeouts;
    /* From asking for a commit to its acknowledgement; each counts those up to its bound. */
    uint64_t commits[COMMIT_BUCKETS];
    uint64_t commit_count;
    uint64_t commit_total_us;
};

extern const uint64_t commit_bucket_bounds_us[COMMIT_BUCKETS];

const struct log_counters *logs_counters(const struct node *node);

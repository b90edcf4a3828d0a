/* What logs, key-value stores and queues have in common, for the commands that take any NAME. */
#pragma once

#include "src/cluster/cluster.h"
#include "src/cluster/policy.h"

/* Collects a report for `replfs status` and /metrics. */
struct report {
    json_t *entries;  /* An array: an object for each directory, with at least name and kind. */
    json_t *warnings; /* An array of sentences, each saying what is wrong and what to do. */
};

/* Arguments need last only for the call; what a function fills must last until its completion.
 * Unknown names fail with ENOENT. */
struct directory_type {
    enum directory_kind kind;

    bool (*exists)(struct node *node, const char *name);
    void (*each)(struct node *node, void (*visit)(void *context, const char *name), void *context);
    int (*get_policy)(struct node *node, const char *name, struct policy *out, struct error *err);
    /* Completes once it is on this node's disk. */
    void (*create)(struct node *node, const char *name, const struct policy *policy,
                   struct completion completion);
    void (*set_policy)(struct node *node, const char *name, const struct policy *policy,
                       struct completion completion);
    void (*destroy)(struct node *node, const char *name, struct completion completion);
    /* The nodes that should hold it. `key` may be NULL. */
    int (*where)(struct node *node, const char *name, const char *key, struct peer_set *out,
                 struct error *err);
    void (*report)(struct node *node, struct report *report);

    /* Long work goes in bounded steps. `cursor` starts empty, is the callee's to rewrite, and is
     * empty again after the last step. */

    /* Rechecks what is stored. Adds to the integer "checked" and to the array of sentences "damage"
     * in `result`. With `repair` it also gets good copies from peers, adding to "repaired". */
    void (*verify_step)(struct node *node, const char *name, bool repair, struct buffer *cursor,
                        json_t *result, struct completion completion);
    /* Fills one page of a bundle, of at most MESSAGE_SIZE_MAX. NULL for queues. */
    void (*export_step)(struct node *node, const char *name, struct buffer *cursor,
                        struct buffer *page, struct completion completion);
    /* Stores one such page, creating the directory if need be. NULL for queues. */
    void (*import_page)(struct node *node, struct slice page, struct completion completion);
};

extern const struct directory_type log_directory, kv_directory, queue_directory;

/* By the end of the name: .kv, .queue, or anything else for a log. */
const struct directory_type *directory_type_of(const char *name);
const struct directory_type *directory_type_for(enum directory_kind kind);

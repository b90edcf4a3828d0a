/* The names and settings of key-value stores and queues, which any member may create, change or
 * destroy. Two made under one name during a partition are the same one. */
#pragma once

#include "src/cluster/policy.h"
#include "src/node/node.h"

enum {
    COLLECTIONS_MAX = 1000
};

/* Lives as long as the node does. Making a destroyed name again makes another collection. */
struct collection {
    uint64_t id; /* From the name and the generation; the same on every node. */
    uint64_t generation;
    enum directory_kind kind;
    char *name; /* With its ending. */
    struct policy policy;
    bool destroyed;
    void *state; /* For the service of its kind. */
};

extern const struct service collections_service;

/* The one that is not destroyed, or NULL. */
struct collection *collection_find(const struct node *node, const char *name);
/* Also finds destroyed ones, of every earlier generation. NULL: not heard of yet. */
struct collection *collection_by_id(const struct node *node, uint64_t id);
/* Visits destroyed ones too. */
void collections_each(const struct node *node, enum directory_kind kind,
                      void (*visit)(void *context, struct collection *collection), void *context);
/* Sets the one callback for `kind`: a collection appeared, changed or was destroyed. */
void collections_watch(struct node *node, enum directory_kind kind,
                       void (*changed)(void *context, struct collection *collection),
                       void *context);

/* Appends the latest generation of each name, for the check below on another node. */
void collections_outline(const struct node *node, struct buffer *out);
/* Fails with EEXIST if a node with that outline, by joining, would destroy a collection on either
 * side: one side has destroyed a name that the other still uses. */
int collections_check_joiner(const struct node *node, struct slice outline, struct error *err);

/* These fit struct directory_type. The kind follows from the name's ending. */
bool collection_exists(struct node *node, const char *name);
int collection_get_policy(struct node *node, const char *name, struct policy *out,
                          struct error *err);
void collection_create(struct node *node, const char *name, const struct policy *policy,
                       struct completion completion);
void collection_set_policy(struct node *node, const char *name, const struct policy *policy,
                           struct completion completion);
void collection_destroy(struct node *node, const char *name, struct completion completion);

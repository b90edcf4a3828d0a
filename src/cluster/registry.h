/* The registry: a small map that every member holds whole, outside data/, and gossips.
 * It carries the members, the tokens and the settings of key-value stores and queues. For each key
 * the highest version wins, then the greater value; no clock is involved and nothing is deleted. */
#pragma once

#include "src/node/node.h"

enum {
    REGISTRY_KEY_SIZE_MAX = 320,
    REGISTRY_VALUE_SIZE_MAX = 1024,
    REGISTRY_ENTRIES_MAX = 100000,
};

struct registry_entry {
    struct slice key; /* Starts with its owner's prefix, such as "token/". */
    uint64_t version;
    struct slice value; /* From any member: parse it as hostile. */
};

extern const struct service registry_service;

/* Valid until the loop's next turn; NULL if there is none. */
const struct registry_entry *registry_get(const struct node *node, struct slice key);
void registry_each(const struct node *node, const char *prefix,
                   void (*visit)(void *context, const struct registry_entry *entry), void *context);

/* Writes the next version of `key`. Completes once it is on disk, visible, and offered to the
 * usable peers, whom it waits a moment for. */
void registry_put(struct node *node, struct slice key, struct slice value,
                  struct completion completion);

/* Calls `changed` for each entry under `prefix` that changes from now on, once it is on disk. */
void registry_watch(struct node *node, const char *prefix,
                    void (*changed)(void *context, const struct registry_entry *entry),
                    void *context);

/* Sets the one callback that follows the `changed` calls of each write. */
void registry_watch_writes(struct node *node, void (*written)(void *context), void *context);

/* Appends an entry as it travels. */
void registry_encode(const struct registry_entry *entry, struct buffer *out);
void registry_encode_all(const struct node *node, const char *prefix, struct buffer *out);
/* Reads one; it borrows from the reader. */
struct registry_entry registry_decode(struct reader *reader);

/* Keeps those of a run of encoded entries that win. Completes once they are on disk and visible;
 * fails with EBADMSG, having kept none, if the run is malformed. */
void registry_merge(struct node *node, struct slice entries, struct completion completion);
/* The same, and offers them as registry_put does. */
void registry_publish(struct node *node, struct slice entries, struct completion completion);

/* Whether some peer is known to hold all that this node's registry does. */
bool registry_shared(const struct node *node);

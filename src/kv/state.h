/* What the parts of src/kv/ share.
 *
 *   record.c, clock.c   one key's versions, and how two copies merge
 *   replica.c           this node's copies, on disk; cache.c has the recent ones
 *   placement.c         partitions, and who holds each
 *   serve.c             the answers to peers
 *   get.c, ask.c        reading from a quorum
 *   wait.c              waiting for a version
 *   put.c, loan.c       making a version, under a dot that a holder lends
 *   spread.c            writing to a quorum
 *   list.c              listing
 *   topic.c             anti-entropy between holders
 *   handoff.c           passing on hints, and partitions that have moved
 *   census.c            learning that a partition is here in full
 *   sweep.c             collecting tombstones, and shortening clocks
 *   damage.c            verifying, repairing and salvaging
 *   export.c            export and import */
#pragma once

#include "src/cluster/collection.h"
#include "src/cluster/courier.h"
#include "src/kv/kv.h"
#include "src/store/kv_table.h"
#include "src/sync/topic.h"
#include "src/util/map.h"
#include "src/util/wait_group.h"

enum {
    PARTITION_BITS = 12,
    PARTITIONS = 1 << PARTITION_BITS,
    PARTITIONS_PER_GROUP = 64,
    /* How many rows background work takes at a time. */
    STEP_ROWS = 256,
};

/* A bit for each partition. */
struct partition_set {
    uint8_t bits[PARTITIONS / 8];
};

struct partition {
    struct kv_tally tally;
    uint64_t generation;    /* Part of the actors lent here: see loan.h. */
    uint64_t offered_stamp; /* The cluster's, when its rows last went to only some holders. */
};

struct kv_store {
    struct kv *kv;
    struct collection *collection;
    struct partition *groups[PARTITIONS / PARTITIONS_PER_GROUP]; /* Made on first use. */
    struct kv_tally tally;
    struct placement *placement;
    /* Those of which this node has been sent all that there was, so that its "no" means no. */
    struct partition_set settled;
    bool settled_unsaved;
    bool counting; /* A census is under way. */
    uint64_t census_due_ms;
    bool handing_over;
    uint64_t handoff_due_ms;
    struct sweep *sweep;
    uint64_t sweep_due_ms;
    struct kv_counters {
        uint64_t gets;
        uint64_t puts;
        uint64_t repairs;
    } counters;
    uint64_t lost_puts;     /* Those that failed with no caller left to tell. */
    struct error last_lost; /* Names the key and the cause. */
    struct link link;
};

/* Slow requests go apart from quick ones, and background work apart from both. */
enum kv_route {
    ROUTE_READ,
    ROUTE_WRITE,
    ROUTE_UPKEEP,
    ROUTE_COUNT,
};

struct kv {
    struct node *node;
    struct list stores;
    struct courier *couriers[ROUTE_COUNT];
    struct map placements; /* By the setting of replicas. */
    struct loans *loans;
    struct waits *waits;
    struct map writers;     /* The puts under way, by key. */
    size_t putting_bytes;   /* What they hold. */
    size_t open_bytes;      /* Of the values that open files hold. */
    struct map unconfirmed; /* See spread.h. */
    struct list unconfirmed_order;
    struct {
        struct map rows;
        struct list by_use;
        size_t bytes;
    } cache;
    struct topic topic;
    struct map summaries;   /* The last that each peer was given. */
    uint64_t change_stamp;  /* Grows with each change of a tally or of a store's settings. */
    uint64_t cluster_stamp; /* Grows with each change of a peer. */
    struct cluster_observer observer;
    struct timer heartbeat;
};

#define STORE_OF(at) CONTAINER_OF(at, struct kv_store, link)

/* NULL if unknown or destroyed. */
struct kv_store *kv_store_by_id(const struct kv *kv, uint64_t id);
/* Fails with ENOENT once it is destroyed, and with ECANCELED while the node closes. */
int kv_store_check(const struct kv_store *store, struct error *err);

/* key.c */

struct slice kv_key_name(const struct kv_key *key);
struct kv_address kv_key_address(const struct kv_key *key);
/* The key of a stored row. */
struct kv_key kv_key_at(struct kv_store *store, struct kv_address address);
/* For maps in which a rare collision does no harm. */
uint64_t kv_key_id(const struct kv_key *key);
/* Differs from store to store and from key to key. */
uint64_t kv_key_seed(struct kv_address address);
/* The store's id and the name. */
void kv_key_encode(const struct kv_key *key, struct buffer *out);
/* False if the reader fails, or the store is unknown here. */
bool kv_key_decode(struct kv_key *key, const struct kv *kv, struct reader *reader);
/* "KEY in STORE", for messages. */
struct kv_key_label {
    char text[200];
} kv_key_label(const struct kv_key *key);

/* placement.c */

size_t partition_of(uint64_t position);
uint64_t partition_first(size_t index);
uint64_t partition_last(size_t index);
bool partition_set_has(const struct partition_set *set, size_t index);
void partition_set_put(struct partition_set *set, size_t index, bool in);

struct partition *partition_get(struct kv_store *store, size_t index);
/* The next partition from `*index` on that has rows, or NULL. */
struct partition *partition_next(const struct kv_store *store, size_t *index);
void partitions_clear(struct kv_store *store);

void tally_add(struct kv_tally *tally, const struct kv_tally *change);
int64_t tally_rows(const struct kv_tally *tally);
/* Of the rows that holders compare. */
struct summary tally_summary(const struct kv_tally *tally);
bool state_compared(enum kv_state state);

/* Borrowed, until the loop's next turn. */
struct peer_set placement_holders(struct kv_store *store, size_t index);
/* Where reads and writes go now: the usable holders, nearest first, then a stand-in for each of the
 * others. */
void placement_targets(struct kv_store *store, size_t index, struct peer_set *out);
/* The partitions that this node should hold. */
const struct partition_set *placement_own(struct kv_store *store);
/* How many nodes a setting of acks or reads asks for. */
size_t placement_quorum(struct kv_store *store, uint64_t setting);
void placements_free(struct kv *kv);

/* The parts that run from the heartbeat or have one entry point. */

void topic_open(struct kv *kv);
void topic_close(struct kv *kv);

void handoff_start(struct kv_store *store);
/* How many rows are here that belong elsewhere. */
uint64_t handoff_backlog(struct kv_store *store);

void census_start(struct kv_store *store);
/* The store is new, so this node has all of it. */
void census_found(struct kv_store *store);
/* The partitions that this node holds and has in full. */
struct partition_set census_settled(struct kv_store *store);
bool census_is_settled(struct kv_store *store, size_t index);
/* How many partitions it should hold and does not have in full. */
size_t census_unsettled(struct kv_store *store);

void sweep_start(struct kv_store *store);
void sweep_stop(struct kv_store *store);

void kv_salvage(struct node *node, struct sql *ruined, struct completion completion);
void kv_verify_step(struct node *node, const char *name, bool repair, struct buffer *cursor,
                    json_t *result, struct completion completion);
void kv_export_step(struct node *node, const char *name, struct buffer *cursor, struct buffer *page,
                    struct completion completion);
void kv_import_page(struct node *node, struct slice page, struct completion completion);
/* The store of this name, or NULL with ENOENT. */
struct kv_store *kv_require(const struct node *node, const char *name, struct error *err);

/* The state of the queue service, and lanes as this node holds them. For src/queue/ alone.
 *
 *   place.c     a put: chooses owners, and others if they fail
 *   commit.c    takes one update to this node's disk and to the other owners
 *   deliver.c   the shelves and claims
 *   settle.c    gathers acknowledgements and marks into updates
 *   failover.c  who delivers: adoption, and what a node must learn first
 *   catch_up.c  fetches whatever updates this node missed
 *   rehome.c    moves messages off owners that leave or stay away */
#pragma once

#include "src/cluster/cluster.h"
#include "src/cluster/collection.h"
#include "src/queue/queue.h"
#include "src/store/queue_table.h"
#include "src/sync/topic.h"
#include "src/util/map.h"

enum {
    LANES_MAX = 1000000,
    OPEN_LANES_MAX = 16,
};

struct queues {
    struct node *node;
    struct courier *courier;
    struct cluster_observer observer;
    struct topic topic;
    struct list all;
    struct map lanes_by_id;
    struct lane **lanes; /* In order of slot. Those of destroyed queues stay. */
    size_t lane_count;
    uint64_t last_slot;
    uint64_t unreadable_lanes;
    bool has_moved; /* Some message lies elsewhere than its id says. */
    bool stopping;
    uint64_t events; /* Orders the making of lanes, doubts and catch-ups. */

    struct map contacts; /* By peer index. */
    struct list catch_up_waits;
    struct timer tick;
    struct timer review;
    uint64_t ticked_ms;
    uint64_t trust_silence_ms; /* Until then, a peer may seem silent because this node was. */

    struct list outboxes;
    struct timer outbox_timer;
    size_t settling; /* Outboxes being committed. */
    struct completion flushed;

    struct list placements;
    size_t placing_bytes;
    size_t open_file_bytes;
    bool rehoming;
    bool purging;
    size_t purge_position;
};

struct queue_counters {
    uint64_t accepted;
    uint64_t acknowledged;
    uint64_t failed_attempts;
    uint64_t adopted;
};

struct queue {
    struct queues *queues;
    struct collection *collection;
    struct link link;
    struct list live; /* The lanes that have messages. */
    struct lane *open[OPEN_LANES_MAX];
    size_t open_count;
    struct list unstarted; /* Placements that wait for room in the window, or for the turn's end. */
    struct timer start_timer;
    size_t window_bytes; /* How much may be on its way at once, beyond a minimum. */
    size_t started_bytes;
    uint64_t placing; /* Messages on their way to their owners. */
    struct map holds; /* By message id. */
    struct list claims;
    uint64_t last_claim;
    struct map inbox; /* By serial. */
    struct list inbox_names;
    uint64_t last_inbox_serial;
    struct list watchers;
    struct timer wake;
    struct queue_counters counters;
};

/* Numbers of a lane that not every owner has yet. */
struct unconfirmed {
    struct number_run numbers;
    struct link link;
};

struct owner {
    struct peer *peer; /* NULL until lane_owner has found it. */
    bool agrees;       /* It was seen to have just what this node has. */
};

/* Lives as long as the node does. */
struct lane {
    struct queue *queue;
    struct lane_head head; /* With the highest term heard of. */
    uint64_t slot;
    uint64_t stored_term;
    struct lane_totals totals; /* As on disk. */
    size_t writes;             /* Under way, and so perhaps on disk but not in `totals`. */
    uint64_t changed_ms;
    struct link live_link;
    bool live;
    bool purged;
    bool storing_term;
    bool was_offered;

    /* These three only in the process that made the lane. */
    uint64_t made_at; /* In `events`. */
    uint64_t next_number;
    struct list unconfirmed; /* Rising. */

    uint64_t claim_from; /* Nothing below it is ready. LANE_END: nothing at all. */
    size_t hold_count;
    struct outbox *outbox;

    size_t own_rank;
    size_t owner_count;
    struct owner owners[];
};

/* The queue of a collection, made on first use. */
struct queue *queue_of(struct queues *queues, struct collection *collection);
/* Fails with ENOENT if it was destroyed, or ECANCELED if the node is closing. */
int queue_check_open(const struct queue *queue, struct error *err);
/* Has the watchers called soon. */
void queue_wake(struct queue *queue);
void queue_call_watchers(void *queue);

/* NULL if unknown, or of a destroyed queue. */
struct lane *lane_find(const struct queues *queues, uint64_t id);
/* The lane in which this node holds the message, or NULL. */
struct lane *queue_lane_of(struct queue *queue, struct message_id id);
/* The index in `lanes` of the first whose slot is at least `slot`. */
size_t lane_position(const struct queues *queues, uint64_t slot);
/* Adds a lane that was read from the store. */
struct lane *lane_load(struct queue *queue, const struct lane_row *row);
/* Finds or adds the lane of `head`. `from` is who speaks of it: both that node and this must be
 * owners. Fails with EAGAIN if the queue has not been heard of, ENOENT if it was destroyed. */
int lane_learn(struct lane **out, struct queues *queues, const struct lane_head *head,
               struct peer *from, struct error *err);
void lane_free(struct lane *lane);

/* NULL while this node has not heard of that member. */
struct peer *lane_owner(struct lane *lane, size_t rank);
/* `owner_count` if `id` is no owner. */
size_t lane_rank_of(const struct lane *lane, const struct public_key *id);
bool lane_shared_with(const struct lane *lane, const struct peer *peer);
bool lane_confirmed(const struct lane *lane, uint64_t number);
/* Nothing in it has changed for a second, so a difference from a peer is not just in transit. */
bool lane_quiet(const struct lane *lane);
/* The message with this number may be ready. */
void lane_rewind(struct lane *lane, uint64_t number);
void lane_set_totals(struct lane *lane, const struct lane_totals *totals);

/* Writes the change to this node's disk, with the lane's head. Takes its arrays; the bodies must
 * last until the completion. */
void lane_store(struct lane *lane, struct lane_change *change, struct completion completion);
/* Sets aside messages that failed their checksum, and has good copies fetched. Takes `numbers`. */
void lane_store_damage(struct lane *lane, struct number_runs *numbers,
                       struct completion completion);

/* Fills in the lane of `scan`, and runs it. */
int lane_scan(const struct lane *lane, struct message_scan scan, struct error *err);
/* One message, with its body appended to `body` unless that is NULL. Fails with ENOENT. */
int lane_read(const struct lane *lane, uint64_t number, struct message *out, struct buffer *body,
              struct error *err);

/* The state of the logs, shared by the files of src/log and by nothing else but their tests. */
#pragma once

#include "src/log/append.h"
#include "src/log/branch.h"
#include "src/log/describe.h"
#include "src/log/history.h"
#include "src/store/store.h"
#include "src/util/units.h"

/* Orders controls as bytes: destroyed, then revision, then the hash of the batch. */
enum {
    RANK_SIZE = 17
};

struct observers {
    struct list list;
    struct link *next; /* While they are being called. */
};

/* Who should hold a log. */
struct placement {
    struct peer_set holders;
    size_t quorum_base; /* The number of replicas that `majority` and `all` count from. */
    bool held;          /* This node is a holder. */
    bool current;
    uint64_t ring_version;
};

/* How many of main's records a replica is known to have. */
struct progress {
    struct peer *peer;
    uint64_t records;
};

/* What `replfs status` shows of a log. Branches and holes are the open ones. */
struct log_counts {
    struct address head;
    uint64_t records;
    uint64_t bytes;
    uint64_t branches;
    uint64_t holes;
};

/* What a holder last said of a log that this node does not hold. */
struct surveyed {
    uint64_t survey;
    struct peer *holder;
    uint64_t reach; /* As log_records_held counts. */
    struct log_counts counts;
};

/* What was last asked of other replicas: see fetch.c. */
struct fetching {
    bool busy;
    struct list waiting;
    uint64_t fresh_until_ms;
    struct height_range gap;
    uint64_t gap_until_ms;
    bool gap_settled; /* Every holder that is not known to be down has answered. */
    bool gap_final;   /* Every holder has. */
};

/* How far main went at some moments of the steady clock, oldest first: see retention.c. */
enum {
    SIGHTINGS_MAX = 10
};

struct aging {
    uint64_t epoch;
    uint64_t aged_height; /* Every batch up to here has been seen for `aged_ms`. */
    uint64_t aged_ms;
    size_t count;
    struct sighting {
        uint64_t height;
        uint64_t at_ms;
    } sightings[SIGHTINGS_MAX];
};

struct log {
    struct node *node;
    size_t index;
    uint32_t slot;
    bool stored; /* Its charter is on disk; until then nobody sees it. */
    bool known;  /* It has been on disk, here or in a store that was ruined since. */
    char *shown_name;
    struct log *next_of_name;

    struct charter charter;
    struct buffer charter_wire;
    struct control control;
    struct buffer control_stub;
    uint8_t rank[RANK_SIZE];
    struct log_secrets secrets;
    bool indexed; /* The index of files covers every batch. */

    struct graph graph;
    struct marks marks;
    bool marks_loaded;
    uint64_t generation; /* Counts changes of the graph. */
    size_t writes;       /* Submitted to the store and not done. */

    /* Derived by history.c. */
    bool arranged;
    struct history main;
    bool main_pinned; /* The writer holds main where it would not be otherwise. */
    uint64_t epoch;   /* Counts the times that main has left its history. */
    struct history side;
    struct view side_view;
    struct spans spans;
    bool spans_current;
    uint64_t last_found;

    struct placement placement;
    struct progress *progress;
    size_t progress_count;
    struct surveyed *surveyed; /* NULL until one has. */
    bool caught_up;            /* It has had all that another holder had, since it became one. */
    struct fetching fetching;
    uint64_t used_ms;    /* When it was last read. */
    uint64_t fetched_ms; /* When stubs last came. */

    uint64_t pushed_strand; /* Of the last push that came, and how long more may be expected. */
    uint64_t pushed_until_ms;

    struct writer *writer;
    struct observers observers;
    size_t followers;
    struct timer follow_timer;

    /* Background work. */
    bool sweeping;
    bool indexing;
    bool questioning;
    uint64_t questioned_generation; /* At the last look for stubs. */
    bool retaining;
    uint64_t retain_due_ms;
    uint64_t retain_retry_ms;
    struct totals trimmed;    /* By this node's newest trim. */
    struct aging *aging;      /* NULL until age is first checked. */
    struct control outranked; /* Only cuts: those of a fork's control that `control` lacks. */
    bool merging;
    bool handing_over;
    uint64_t handover_due_ms;
    uint64_t offered_generation;
    uint64_t confirmed_generation; /* The holders had all that it had whole then. */
    uint64_t reoffer_due_ms;
    bool listening;
    uint64_t listen_due_ms;
    uint64_t listened_changes;
    size_t drops; /* Deletions under way. */
};

struct logs {
    struct node *node;
    struct log **all;
    size_t count;
    size_t existing;
    uint32_t next_slot;
    struct map by_tag;
    struct map by_name; /* To the first of a chain. */
    struct observers observers;

    struct codec codec;        /* The loop's. */
    struct codec worker_codec; /* The CPU worker's. */
    struct buffer stub;        /* What log_read_stub last read. */
    struct cache *cache;
    struct pusher *pusher;
    struct topics *topics;
    struct cluster_observer cluster_observer;
    uint64_t cluster_changes;
    uint64_t changes;         /* Of any log's graph or control, or of the catalogue. */
    struct peer_set eligible; /* The members that can hold anything. */
    uint64_t eligible_version;

    struct timer redirect_timer;
    struct timer upkeep_timer;
    uint64_t upkeep_ticks;
    size_t handovers;
    size_t progress_calls;
    size_t progress_turn;
    size_t progress_level; /* How many members in a row needed no question at `progress_stamp`. */
    uint64_t progress_stamp;
    uint64_t surveys;
    size_t queued_bytes;     /* Accepted by writers and not committed. */
    size_t unfinished_bytes; /* Accepted by appenders and not yet records. */
    struct list waiting_for_room;
    uint64_t next_file_id;
    bool catalogue_unsure; /* It started empty, and no peer has been asked yet. */
    struct log_counters counters;
};

/* catalogue.c */

int catalogue_load(struct logs *logs, struct error *err);
void catalogue_free(struct logs *logs);
/* By the first bytes of the id. Also finds one that is not stored yet. */
struct log *log_by_tag(const struct logs *logs, uint64_t tag);
/* Finds or adds the log of a verified charter. Fails with ENOSPC past LOGS_MAX. */
int log_admit(struct logs *logs, const struct charter *charter, struct slice wire, struct log **out,
              struct error *err);
void control_rank(const struct control *control, const struct hash *batch, uint8_t rank[RANK_SIZE]);
/* Takes the control of a batch that is on disk, if it is the newest. */
void log_take_control(struct log *log, const struct batch *batch);
/* Shows a log whose charter has reached the disk. */
void log_publish(struct log *log);
void log_notify(struct log *log);

struct log_rows log_reader(const struct log *log);
/* NULL without it, or if the log is not encrypted. */
const struct secret *log_reading_key(const struct log *log);
/* The lowest height of the strand that retention and `destroy` have left. */
uint64_t log_cut(const struct log *log, uint64_t strand);
/* The same, as it binds this node. */
uint64_t log_own_cut(const struct log *log, uint64_t strand);
/* Fills `err` with the cause, after the log's name. */
int log_fail(const struct log *log, struct error *err, int code, const char *format, ...)
    __attribute__((format(printf, 4, 5)));

/* placement.c */

const struct placement *log_placement(struct log *log);
/* Never 0, and grows whenever anything may have changed about what is held, or by whom. */
uint64_t logs_stamp(const struct logs *logs);
uint64_t log_position(const struct log *log);
/* Whether both this node and the peer should hold it. */
bool log_shared_with(struct log *log, const struct peer *peer);
/* The lowest height of the strand that this node tells the peer of. */
uint64_t log_cut_for(const struct log *log, const struct peer *peer, uint64_t strand);

/* progress.c */

/* How many of main's records this node has whole, counting those that retention removed. */
uint64_t log_records_held(struct log *log);
struct progress *log_progress(struct log *log, struct peer *peer);
void progress_open(struct logs *logs);
/* Asks the replicas that are not known to be level how far they are. */
void progress_refresh(struct logs *logs);
/* Asks a peer for its time of day, which `answered` reads with progress_read_clock. */
void progress_ask_clock(struct node *node, struct peer *peer,
                        void (*answered)(void *, struct peer *, const struct error *, struct slice),
                        void *context);
bool progress_read_clock(struct slice answer, int64_t *wall_ns);

/* describe.c and survey.c */

/* The log must be arranged. */
struct log_counts log_count(struct log *log);
void survey_open(struct logs *logs);

/* Background work. Each starts what is due and returns. */

/* sweep.c: deletes what is trimmed or destroyed, and stubs that nobody has read for a while. */
void log_sweep(struct log *log);
/* fetch.c: on a holder, asks for a batch whose stub gossip has left as it is. */
void log_question_stubs(struct log *log);
/* retention.c: on the writer, trims by size and by age. */
void log_retain(struct log *log);
/* keys.c: indexes the batches that came before the key. */
void log_index_files(struct log *log, struct completion completion);
/* handoff.c: gives the holders what this node has and should not keep, then drops it. */
void log_hand_over(struct log *log);
bool log_has_surplus(struct log *log);
void handoff_open(struct logs *logs);

/* topics.c and record_set.c */

void topics_open(struct logs *logs);
void topics_close(struct logs *logs);
struct topic record_set_topic(struct logs *logs);
void topic_accept_parcel(void *logs, struct peer *peer, struct slice data,
                         struct completion completion);

/* The writer of one log: what it has accepted, on its way to the disk and to a quorum.
 *
 * Changes go into the open draft. A draft is closed when it is full, or as soon as the one before
 * it is on disk; it is then sealed, stored and pushed. A sealed draft is never thrown away, since
 * the next one names it: after a failed commit it is tried again. */
#pragma once

#include "src/log/append.h"
#include "src/log/commit.h"

enum draft_state {
    DRAFT_OPEN,
    DRAFT_CLOSED,
    DRAFT_SEALED,
};

struct draft {
    struct link link;
    enum draft_state state;
    uint64_t height;
    struct payload payload;
    struct buffer entries;
    size_t index_size; /* An upper bound. */
    struct buffer wire;
};

/* A file that a draft has changed. It is what main shows until that draft is on disk. */
struct dirty_file {
    struct file_state state;
    uint64_t height;
    uint32_t place; /* In that draft's index. */
};

/* A file with appenders. */
struct open_file {
    struct writer *writer;
    uint64_t id;
    uint32_t mode;
    char *path;            /* To make it again on a history that lacks it. */
    uint64_t height;       /* Of its last change. */
    uint64_t abandonments; /* Times that the writer left a change's history before its quorum. */
    int64_t modified_ns;
    struct file_state committed; /* On the writer's history; its id is 0 if that is not known. */
    struct buffer unfinished;    /* Written without O_APPEND, and not yet a record. */
    int64_t unfinished_ns;
    bool partial; /* These appenders have left it FILE_PARTIAL. */
    struct timer timer;
    struct list appenders;
};

struct writer {
    struct log *log;
    struct signer *signer;

    /* The chain: drafts follow `sealed`, which follows `committed`. */
    bool started;
    struct tip committed;
    uint32_t lane;
    struct tip sealed;
    uint64_t height; /* Of the newest draft. */
    uint64_t records;
    struct control control; /* The newest that it has put in a draft. */

    struct list drafts;
    size_t queued_bytes;
    struct map dirty; /* By id. */
    struct map names; /* The same, by folder and name. */
    struct map open_files;
    bool streaming;          /* Writes come faster than commits, and nobody waits for them. */
    uint64_t urgent_height;  /* Somebody waits for the drafts up to here. */
    uint64_t overdue_height; /* Those up to here have lingered long enough. */
    struct timer timer;
    struct timer linger_timer;

    struct job seal_job;
    struct draft *sealing;
    struct seal seal;
    struct secret reading;
    struct tip seal_tip;
    struct codec *codec;

    struct delivery delivery; /* Being committed, if it has batches. */
    struct batch *batches;
    uint64_t commit_started_us;
    uint64_t commit_us;   /* How long the last one took. */
    struct error failure; /* Of the last commit; its code is 0 after a good one. */
    struct timer retry_timer;

    /* readiness.c */
    bool caught_up;
    bool catching_up;
    bool paused; /* A checkpoint waits for the drafts to drain. */
    struct list waiting_to_catch_up;

    /* quorum.c */
    uint64_t settled; /* Every batch up to here has had its quorum. */
    struct list waiters;
    struct timer waiter_timer;

    /* push.c */
    struct feed **feeds;
    size_t feed_count;
    size_t target_count;
    uint64_t targets_version;
    uint64_t targets_changes;
};

/* For the rest of src/log. These accept a log without a writer. */

void writer_free(struct log *log);
bool writer_has_drafts(const struct log *log);
/* While it has work under way: the end of the history that main must stay on. */
bool writer_pin(const struct log *log, struct point *out);
/* This node may have lost some of the log: ask the replicas again before appending. */
void writer_doubt(struct log *log);
enum {
    WRITER_LISTEN_MS = 10000
};
/* A writer that is no holder gets no gossip, so at that interval it asks the holders for what a
 * clone or an earlier life of its own has written. */
void writer_listen(struct log *log);
/* Completes, always with success, once the present drafts are on disk or have failed. */
void writer_await_disk(struct log *log, struct completion completion);
/* Makes records of all that is unfinished, and completes once the drafts are on disk. */
void writer_flush(struct log *log, struct completion completion);
/* Fails every wait: the node is stopping. */
void writer_stop(struct log *log);

/* readiness.c */

/* The start of every change: may this node append now? Leaves `log->writer` on main's end.
 * `acks` is 0 for the log's setting. */
int writer_enter(struct log *log, uint64_t acks, struct need *need, struct error *err);
/* The same for a control, which needs no quorum. `taking_over` lets any holder of the key in. */
int writer_enter_for_control(struct log *log, bool taking_over, struct need *need,
                             struct error *err);
void writer_await_ready(struct log *log, struct completion completion);
/* Lets those go on who waited for room or for a salvage. */
void writers_wake(struct logs *logs, const struct error *err);

/* writer.c */

struct writer *writer_of(struct log *log);
/* Moves an idle writer to the end of main. */
int writer_follow_main(struct writer *writer, struct error *err);
/* Moves an idle writer to any batch, which becomes main with the next draft. */
void writer_move(struct writer *writer, const struct tip *tip, uint32_t lane);
/* Seals and commits whatever is due. */
void writer_pump(struct writer *writer);
/* Has the loop's next turn do so. */
void writer_schedule(struct writer *writer);
/* The sealed draft at that height, or NULL. */
const struct draft *writer_sealed(const struct writer *writer, uint64_t height);

/* draft.c: adding to the open draft. Nothing here fails or commits. */

struct draft *draft_open(struct writer *writer);
/* Closes the open draft, if there is one. */
void draft_close(struct writer *writer);
/* Frees the oldest draft. */
void draft_retire(struct writer *writer);
/* Logs the file's new state. */
void draft_put_file(struct writer *writer, const struct file_state *state);

struct addition {
    struct slice data;
    bool by_line;  /* Else one record, of at most RECORD_SIZE_MAX. */
    bool together; /* In one batch, if it fits in any. */
    bool partial;  /* Leaves the file FILE_PARTIAL. */
    int64_t time_ns;
    int64_t modified_ns;
};

void draft_append(struct writer *writer, const struct file_state *file,
                  const struct addition *addition);
void draft_put_entry(struct writer *writer, const struct entry *entry);
/* The control that the next one should be made from. */
const struct control *writer_control(const struct writer *writer);
/* Logs `control`, which it takes, as the next revision. */
void draft_put_control(struct writer *writer, struct control *control);

const struct dirty_file *writer_file(const struct log *log, uint64_t id);
const struct dirty_file *writer_named(const struct log *log, uint64_t folder, const char *name);

/* revise.c */

/* A change of the log's control. */
struct revision {
    struct attempt attempt;
    /* Edits a copy of the newest control. May fail, also with EAGAIN; EALREADY ends the revision
     * with success and nothing logged. */
    int (*edit)(struct revision *revision, struct control *control, struct error *err);
    bool taking_over;
    struct completion completion;
};

/* Logs the change, and completes once it is on this node's disk and announced. `revision` lasts
 * until then. */
void log_revise(struct log *log, struct revision *revision);

/* names.c */

/* Like file_at_path, for a writer that has entered. */
int writer_file_at_path(struct writer *writer, const char *path, uint32_t mode,
                        struct file_state *out, struct error *err);

/* appender.c */

const struct open_file *writer_open_file(const struct log *log, uint64_t id);
/* Makes records of everything unfinished. */
void appenders_finish(struct writer *writer);
/* Appending after a hole that hides the file's end would give two records one offset. So this fails
 * with EIO while a holder may have the hole's batches, and otherwise logs that it is passed. */
int writer_check_end_known(struct log *log, uint64_t file, struct need *need, struct error *err);
/* Appends zeros to a file that has nothing unfinished. */
void writer_append_zeros(struct writer *writer, const struct file_state *file, uint64_t count);

/* quorum.c */

/* Completes once heights `first` to `last` are on this node's disk and on `acks` nodes. */
void quorum_wait(struct writer *writer, struct height_range heights, uint64_t acks,
                 struct completion completion);
/* Completes once the present drafts have their quorum, or else when the longest wait is over. */
void quorum_await_idle(struct writer *writer, struct completion completion);
/* Some batch that had no quorum yet is gone from this node: nobody may be told that it is safe. */
void quorum_void(struct writer *writer);
/* Looks again at who has what. */
void quorum_update(struct writer *writer);
/* Fails those who wait for anything above `height`. */
void quorum_fail(struct writer *writer, uint64_t height, const struct error *err);
/* How many other nodes must have a batch. */
size_t quorum_of_peers(struct log *log, uint64_t acks);

/* In place of a number of acks: this node's disk is enough. */
#define ACKS_LOCAL UINT64_MAX

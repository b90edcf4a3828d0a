/* The shape of a log: its branches, heads, holes and checkpoints, and choosing among them. */
#pragma once

#include "src/log/view.h"

/* A batch that would give a log more heads is refused. Holes count: each ends a head. */
enum {
    HEADS_MAX = 65536,
    CHECKPOINTS_MAX = 65536
};

struct branch {
    struct view view;
    struct label name;     /* "main", or the address of its first own record. */
    uint64_t forked_after; /* The last record that it shares with the history it leaves. */
    uint64_t last;
    bool closed;
};

/* Main first. The caller frees the array. Works without the log's key. */
int log_branches(struct log *log, struct branch **out, size_t *count, struct need *need,
                 struct error *err);
/* By "main", or its name with the hash cut as short as an address allows. ENOENT if none. */
int log_find_branch(struct log *log, const char *name, struct branch *out, struct need *need,
                    struct error *err);

/* A held batch that no held batch follows and no checkpoint has closed: the end of a branch, or the
 * last before a hole. */
struct head {
    struct view view; /* Ends there. */
    struct address address;
    bool main;
};

/* The caller frees the array. Works without the log's key. */
int log_heads(struct log *log, struct head **out, size_t *count, struct need *need,
              struct error *err);

struct hole {
    uint64_t first; /* Records. If only other entries are missing, `last` is `first` - 1. */
    uint64_t last;
    bool closed;
    bool trimmed; /* No hole: retention removed them before they reached this archive. */
};

/* Of one history, oldest first. The caller frees the array. Works without the log's key. */
int view_holes(const struct view *view, struct hole **out, size_t *count, struct need *need,
               struct error *err);

struct checkpoint {
    struct view view;
    const char *name;  /* Lasts until the loop's next turn. */
    uint64_t sequence; /* The highest is the newest. */
    uint64_t last;     /* The newest record that it covers. */
    int64_t time_ns;
};

/* Oldest first, one for each name. The caller frees the array. */
int log_checkpoints(struct log *log, struct checkpoint **out, size_t *count, struct need *need,
                    struct error *err);

/* Makes a checkpoint on main or, with `at` (a branch's name or a record's address), makes that
 * history main. Fails with EEXIST, and as appending does. Completes as log_commit does. */
void log_checkpoint(struct log *log, const char *name, const char *at,
                    struct completion completion);

/* Appends the branch's own records to main and closes the branch. `merged` lasts until the
 * completion and counts them as it goes. */
void log_merge(struct log *log, const char *branch, uint64_t *merged, struct completion completion);

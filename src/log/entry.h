/* The entries of a batch that are not records. They are never encrypted, so a replica without the
 * key obeys them too. */
#pragma once

#include "src/cluster/policy.h"
#include "src/log/record.h"

#define ENTRIES_SIZE_MAX (256 * KIB)
#define HEIGHT_MAX ((UINT64_C(1) << 36) - 2)

enum {
    CUTS_MAX = 256
};

/* Retention has removed the strand's batches below `height`. */
struct cut {
    uint64_t strand;
    uint64_t height;
    struct totals before; /* What came before that height. */
};

/* All that can change about a log as a whole. Each one states everything, so the newest is enough.
 */
struct control {
    uint64_t revision; /* 0 stands for the charter. */
    struct public_key writer;
    bool destroyed;
    struct policy policy;
    /* Cuts name strands, so that a fork which the writer never saw is not trimmed with the rest.
     * Those that no longer fit fold into `old`, which covers every strand up to its own. */
    struct cut old;
    struct cut *cuts; /* In order of strand. */
    size_t cut_count;
};

void control_copy(struct control *to, const struct control *from);
void control_free(struct control *control);
/* The cut that applies to `strand`; its height is 0 if none does. */
struct cut control_cut(const struct control *control, uint64_t strand);
/* Raises a strand's cut. */
void control_add_cut(struct control *control, const struct cut *cut);

enum entry_type {
    ENTRY_CONTROL = 1,
    ENTRY_CHECKPOINT = 2,   /* `sequence` and `name` */
    ENTRY_CLOSE_BRANCH = 3, /* `strand`, up to height `last` */
    ENTRY_MERGED = 4,       /* Likewise, and its records are on this history too. */
    ENTRY_CLOSE_HOLE = 5,   /* Heights `first` to `last` */
    ENTRY_PASS_HOLE = 6,    /* Likewise. It stays open, but files go on as if it had nothing. */
};

struct entry {
    uint8_t type; /* enum entry_type, or one of a later release, to be passed over. */
    uint64_t sequence;
    uint64_t strand;
    uint64_t first;
    uint64_t last;
    struct slice name;
    struct slice control; /* For control_decode. */
};

/* For every type but ENTRY_CONTROL. */
void entry_put(struct buffer *entries, const struct entry *entry);
void entry_put_control(struct buffer *entries, const struct control *control);

/* False at the end, and on a malformed entry, which fails the reader. */
bool entry_next(struct reader *entries, struct entry *out);

/* Decodes the control among well-formed `entries`; false if they have none. The caller frees it. */
bool entries_control(struct slice entries, struct control *out);
/* Whether they hold a checkpoint, or close or pass anything. */
bool entries_have_marks(struct slice entries);
bool entries_have_checkpoint(struct slice entries);
bool entries_valid(struct slice entries);

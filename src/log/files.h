/* The files of a history, as the index and the writer's drafts tell them. These never wait. */
#pragma once

#include "src/log/internal.h"

/* One history, and whether the writer's drafts lie on top of it. */
struct tree {
    struct log *log;
    const struct history *history;
    bool with_drafts;
};

struct tree tree_of(const struct view *view, const struct history *history);

/* The offset of the first byte that the row adds. */
static inline uint64_t file_row_start(const struct file_row *row)
{
    return row->entry.state.size - row->entry.added;
}

/* The file's newest logged state, and where that is. ENOENT if none is known. */
int files_state(const struct tree *tree, uint64_t file, struct file_row *out, struct error *err);
int files_main_state(struct log *log, uint64_t file, struct file_row *out, struct error *err);
/* If the writer appended past `height` while it was in a hole: the file's first row after that
 * hole, which overrules earlier ones from its own offset on. Else ENOENT. */
int files_seam(const struct tree *tree, uint64_t file, uint64_t height, struct file_row *out,
               struct error *err);
/* The file that has this name now. ENOENT if none does. */
int files_lookup(const struct tree *tree, uint64_t folder, const char *name, struct file_row *out,
                 struct error *err);
/* Appends the path of a file. */
int files_path(const struct tree *tree, const struct file_state *file, struct buffer *out,
               struct error *err);
/* Adds what has been written to the file and is not yet a record. */
void files_add_unfinished(const struct tree *tree, struct file_state *state);

#include "src/log/files.h"

#include "src/log/fetch.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    ROOT_MODE = 0755
};

struct tree tree_of(const struct view *view, const struct history *history)
{
    return (struct tree){view->log, history, view->kind == VIEW_MAIN};
}

static struct file_row row_of_dirty(const struct dirty_file *dirty)
{
    return (struct file_row){.place.height = dirty->height, .entry.state = dirty->state};
}

int files_state(const struct tree *tree, uint64_t file, struct file_row *out, struct error *err)
{
    const struct dirty_file *dirty = tree->with_drafts ? writer_file(tree->log, file) : NULL;
    const struct log_rows rows = log_reader(tree->log);

    if (dirty != NULL) {
        *out = row_of_dirty(dirty);
        return 0;
    }
    if (file != FILE_ROOT)
        return log_files_find(&rows, file, tree->history->tip.height, true,
                              history_filter(tree->history), out, err);
    *out = (struct file_row){.entry.state = {.mode = ROOT_MODE, .flags = FILE_FOLDER}};
    out->entry.state.modified_ns = out->entry.state.accessed_ns = tree->history->tip.time_ns;
    return 0;
}

int files_main_state(struct log *log, uint64_t file, struct file_row *out, struct error *err)
{
    const int code = log_arrange(log, err);

    return code != 0 ? code : files_state(&(struct tree){log, &log->main, true}, file, out, err);
}

int files_seam(const struct tree *tree, uint64_t file, uint64_t height, struct file_row *out,
               struct error *err)
{
    const struct height_range *hole =
        marks_passed_hole(&tree->log->marks, (struct height_range){height, height});
    const struct log_rows rows = log_reader(tree->log);

    return hole == NULL ? ENOENT
                        : log_files_find(&rows, file, hole->last + 1, false,
                                         history_filter(tree->history), out, err);
}

void files_add_unfinished(const struct tree *tree, struct file_state *state)
{
    const struct open_file *open =
        tree->with_drafts ? writer_open_file(tree->log, state->id) : NULL;

    if (open != NULL && open->unfinished.size > 0) {
        state->size += open->unfinished.size;
        state->modified_ns = open->modified_ns;
    }
}

/* A file that was not written by line goes whole once retention has taken its start. */
static bool has_name(const struct tree *tree, const struct file_state *state, uint64_t folder,
                     struct slice name)
{
    const bool trimmed = !(state->flags & FILE_BY_LINE) && state->first_height != 0 &&
                         state->first_height < tree->history->floor.height;

    return !trimmed && !(state->flags & FILE_UNLINKED) && state->parent == folder &&
           slice_equal(slice_text(state->name), name);
}

/* Walks the names of a folder. Several files can seem to have one name when a hole hides a rename;
 * the one that was seen last has it. */
struct name_walk {
    const struct tree *tree;
    uint64_t folder;
    struct slice only; /* Stop at any other name. */
    struct slice after;
    bool (*visit)(void *context, const struct file_state *file);
    void *context;
    bool found;
    bool stopped;
    struct file_row best;
    struct error *err;
    int code;
};

static void visit_best(struct name_walk *walk)
{
    if (walk->found && walk->visit != NULL) {
        files_add_unfinished(walk->tree, &walk->best.entry.state);
        walk->stopped = !walk->visit(walk->context, &walk->best.entry.state);
        walk->found = false;
    }
}

static bool consider(void *context, struct slice name, uint64_t file)
{
    struct name_walk *walk = context;
    struct file_row row;

    if (walk->only.size > 0 && !slice_equal(name, walk->only))
        return false;
    if (walk->found && !slice_equal(name, slice_text(walk->best.entry.state.name)))
        visit_best(walk);
    if (walk->stopped || slice_equal(name, walk->after))
        return !walk->stopped;

    const int code = files_state(walk->tree, file, &row, walk->err);
    if (code == 0 && has_name(walk->tree, &row.entry.state, walk->folder, name) &&
        (!walk->found || row.place.height > walk->best.place.height)) {
        walk->best = row;
        walk->found = true;
    }
    walk->code = code == ENOENT ? 0 : code;
    return walk->code == 0;
}

static int walk_names(struct name_walk *walk, struct slice from)
{
    const struct log_rows rows = log_reader(walk->tree->log);
    const int code = log_names_each(&rows, walk->folder, from, consider, walk, walk->err);

    return code != 0 ? code : walk->code;
}

int files_lookup(const struct tree *tree, uint64_t folder, const char *name, struct file_row *out,
                 struct error *err)
{
    const struct dirty_file *dirty =
        tree->with_drafts ? writer_named(tree->log, folder, name) : NULL;
    struct name_walk walk = {.tree = tree, .folder = folder, .only = slice_text(name), .err = err};
    int code = name_check(walk.only, err);

    if (code == 0 && dirty != NULL && has_name(tree, &dirty->state, folder, walk.only)) {
        walk.best = row_of_dirty(dirty);
        walk.found = true;
    } else if (code == 0) {
        code = walk_names(&walk, walk.only);
    }
    *out = walk.best;
    if (code != 0 || walk.found)
        return code;
    return log_fail(tree->log, err, ENOENT, "has no file '%s'", shown(name).text);
}

int files_path(const struct tree *tree, const struct file_state *file, struct buffer *out,
               struct error *err)
{
    struct buffer path = {0};
    struct file_row row = {.entry.state = *file};
    int code = 0;

    for (size_t depth = 0; code == 0 && row.entry.state.id != FILE_ROOT; depth++) {
        struct buffer longer = {0};
        buffer_print(&longer, "%s%s%s", row.entry.state.name, depth > 0 ? "/" : "",
                     buffer_text(&path));
        buffer_free(&path);
        path = longer;
        code = depth <= (size_t)2 * FOLDER_DEPTH_MAX
                   ? files_state(tree, row.entry.state.parent, &row, err)
                   : log_fail(tree->log, err, ELOOP, "has folders nested too deep");
    }
    if (code == 0)
        buffer_put_slice(out, buffer_slice(&path));
    buffer_free(&path);
    return code;
}

/* What a hole above `height` hides may be newer than what is known, so the replicas are asked. */
static int finish_found(const struct tree *tree, int code, const struct file_row *row,
                        struct file_state *out, struct need *need)
{
    if (code != 0 && code != ENOENT)
        return code;
    if (need_gaps(tree->log, tree->history, code == 0 ? row->place.height : 0, need) != 0)
        return EAGAIN;
    if (code == 0) {
        *out = row->entry.state;
        files_add_unfinished(tree, out);
    }
    return code;
}

int view_lookup(const struct view *view, uint64_t folder, const char *name, struct file_state *out,
                struct need *need, struct error *err)
{
    const struct history *history;
    struct file_row row;
    const int code = view_enter(view, true, &history, need, err);

    if (code != 0)
        return code;
    const struct tree tree = tree_of(view, history);
    return finish_found(&tree, files_lookup(&tree, folder, name, &row, err), &row, out, need);
}

int view_file(const struct view *view, uint64_t file, struct file_state *out, struct need *need,
              struct error *err)
{
    const struct history *history;
    struct file_row row;
    const int code = view_enter(view, true, &history, need, err);

    if (code != 0)
        return code;
    const struct tree tree = tree_of(view, history);
    return finish_found(&tree, files_state(&tree, file, &row, err), &row, out, need);
}

int view_list(const struct view *view, uint64_t folder, const char *after,
              bool (*visit)(void *context, const struct file_state *file), void *context,
              struct need *need, struct error *err)
{
    const struct history *history;
    int code = view_enter(view, true, &history, need, err);

    if (code == 0 && view->kind == VIEW_MAIN && after[0] == '\0')
        code = need_commit(view->log, need);
    if (code == 0)
        code = need_gaps(view->log, history, 0, need);
    if (code != 0)
        return code;

    const struct tree tree = tree_of(view, history);
    struct name_walk walk = {
        .tree = &tree,
        .folder = folder,
        .after = slice_text(after),
        .visit = visit,
        .context = context,
        .err = err,
    };
    code = walk_names(&walk, walk.after);
    if (code == 0 && !walk.stopped)
        visit_best(&walk);
    return code;
}

int view_path(const struct view *view, uint64_t file, struct buffer *out, struct need *need,
              struct error *err)
{
    const struct history *history;
    struct file_row row;
    int code = view_enter(view, true, &history, need, err);
    const struct tree tree = tree_of(view, history);

    if (code == 0)
        code = files_state(&tree, file, &row, err);
    return code != 0 ? code : files_path(&tree, &row.entry.state, out, err);
}

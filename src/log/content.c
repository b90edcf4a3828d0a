#include "src/log/content.h"

#include "src/log/fetch.h"
#include "src/log/records.h"

struct content *content_new(const struct view *view, const struct history *history)
{
    struct content *content = allocate(sizeof *content);

    content->view = *view;
    content->epoch = view->kind == VIEW_MAIN ? view->log->epoch : 0;
    content->seen = history_end(history);
    content->end = UINT64_MAX;
    return content;
}

void content_close(struct content *content)
{
    if (content != NULL)
        layout_free(&content->layout);
    free(content);
}

uint64_t content_edition(const struct content *content)
{
    return content->edition;
}

bool content_is_partial(const struct content *content)
{
    return content->partial;
}

int content_open_file(struct content **out, const struct view *view, uint64_t file,
                      struct need *need, struct error *err)
{
    const struct history *history;
    struct file_row row;
    int code = view_enter(view, true, &history, need, err);
    const struct tree tree = tree_of(view, history);

    if (code == 0)
        code = files_state(&tree, file, &row, err);
    if (code == 0 && (row.entry.state.flags & FILE_FOLDER))
        code = log_fail(view->log, err, EISDIR, "has a folder there");
    if (code != 0)
        return code;

    struct content *content = content_new(view, history);
    content->file = file;
    content->partial = (row.entry.state.flags & FILE_PARTIAL) != 0;
    code = layout_of_file(&tree, &row.entry.state, &content->layout, need, err);
    if (code != 0) {
        content_close(content);
        return code;
    }
    content->edition = layout_edition(&content->layout, content->epoch);
    *out = content;
    return 0;
}

/* If main has moved to another branch, the content stays with the one that it was opened on. */
static int enter(struct content *content, struct tree *tree, struct need *need, struct error *err)
{
    struct view *view = &content->view;
    const struct history *history;
    int code = view_enter(view, true, &history, need, err);

    if (code == 0 && view->kind == VIEW_MAIN && content->epoch != view->log->epoch &&
        content->seen.height > 0) {
        *view = (struct view){view->log, content->seen.strand, content->seen.height,
                              content->seen.lane, VIEW_BRANCH};
        code = log_history(view, &history, err);
    }
    *tree = tree_of(view, history);
    if (code == ENOENT && log_exists(view->log))
        return log_fail(view->log, err, ESTALE,
                        "no longer has the history that this was opened on");
    if (code == 0 && view->kind == VIEW_MAIN)
        content->epoch = view->log->epoch;
    if (code == 0)
        content->seen = history_end(history);
    return code;
}

/* For a file, `last` is its newest state. */
static int source_size(struct content *content, const struct tree *tree, uint64_t *size,
                       struct file_row *last, struct need *need, struct error *err)
{
    *size = content->end;
    if (content->end != UINT64_MAX)
        return 0;
    if (content->file == FILE_ROOT) {
        *size = tree->history->tip.totals.bytes;
        return stream_lay_out(content, tree->history, need);
    }
    const int code = files_state(tree, content->file, last, err);
    if (code == ENOENT)
        return log_fail(tree->log, err, ESTALE, "no longer keeps any of that file");
    if (code != 0)
        return code;
    files_add_unfinished(tree, &last->entry.state);
    *size = last->entry.state.size;
    return 0;
}

int content_size(struct content *content, uint64_t *size, struct need *need, struct error *err)
{
    struct tree tree;
    struct file_row last;
    int code = enter(content, &tree, need, err);

    if (code == 0 && content->file == FILE_ROOT && content->end == UINT64_MAX && tree.with_drafts)
        code = need_commit(tree.log, need);
    if (code == 0)
        code = source_size(content, &tree, size, &last, need, err);
    if (code == 0)
        *size = layout_size(&content->layout, *size);
    return code;
}

int content_read(struct content *content, uint64_t offset, size_t size, struct buffer *out,
                 struct need *need, struct error *err)
{
    struct tree tree;
    struct file_row last = {0};
    uint64_t end = 0;
    int code = enter(content, &tree, need, err);

    if (code == 0)
        code = source_size(content, &tree, &end, &last, need, err);
    while (code == 0 && out->size < size) {
        uint64_t run;
        const uint64_t source = layout_source(&content->layout, offset + out->size, &run);
        if (source >= end)
            return file_source_check_end(content, &tree, &last, need, err);
        const size_t wanted = MIN(MIN(size - out->size, run), end - source);
        buffer_reserve(out, wanted);
        code = content->file != FILE_ROOT
                   ? file_source_read(content, &tree, source, wanted, out, need, err)
                   : stream_source_read(tree.log, tree.history, source, wanted, out, need, err);
    }
    return code;
}

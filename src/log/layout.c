#include "src/log/layout.h"

#include "src/log/fetch.h"

#include <xxhash.h>

/* How many stubs a writer that keeps only an outline fetches at a time, to find a file's start. */
enum {
    OUTLINE_STEP = 256
};

void layout_free(struct layout *layout)
{
    free(layout->skips);
    *layout = (struct layout){0};
}

void layout_skip(struct layout *layout, uint64_t from, uint64_t to)
{
    if (layout->count > 0)
        from = MAX(from,
                   layout->skips[layout->count - 1].from + layout->skips[layout->count - 1].size);
    if (from >= to)
        return;
    layout->skips = grow(layout->skips, layout->count, sizeof *layout->skips);
    layout->skips[layout->count++] = (struct skip){from, to - from};
    layout->skipped += to - from;
}

uint64_t layout_source(const struct layout *layout, uint64_t offset, uint64_t *run)
{
    size_t i = 0;

    for (; i < layout->count && layout->skips[i].from <= offset; i++)
        offset += layout->skips[i].size;
    *run = i < layout->count ? layout->skips[i].from - offset : UINT64_MAX;
    return offset;
}

uint64_t layout_size(const struct layout *layout, uint64_t source_size)
{
    uint64_t size = source_size;

    for (size_t i = 0; i < layout->count && layout->skips[i].from < source_size; i++)
        size -= MIN(layout->skips[i].size, source_size - layout->skips[i].from);
    return size;
}

uint64_t layout_edition(const struct layout *layout, uint64_t epoch)
{
    return XXH3_64bits_withSeed(layout->skips, layout->count * sizeof *layout->skips, epoch);
}

static int find_row(const struct tree *tree, uint64_t file, uint64_t height, bool below,
                    struct file_row *out, struct error *err)
{
    const struct log_rows rows = log_reader(tree->log);

    return log_files_find(&rows, file, height, below, history_filter(tree->history), out, err);
}

static int ask_for_outline(const struct tree *tree, uint64_t below, struct need *need)
{
    const struct history *history = tree->history;

    for (size_t i = 0; history->outlined && i < history->count; i++) {
        const struct run *run = history->segments[i].run;
        if (run->keeping == KEEPING_OUTLINE && run->first < below)
            return need_gap(
                tree->log,
                (struct height_range){run->first, MIN(run->first + OUTLINE_STEP, below) - 1}, need);
    }
    return 0;
}

static int skip_trimmed(const struct tree *tree, const struct file_state *file,
                        struct layout *layout, struct need *need, struct error *err)
{
    struct file_row row;
    const int code = find_row(tree, file->id, 0, false, &row, err);

    if (code == ENOENT)
        return 0;
    if (code != 0)
        return code;
    layout_skip(layout, 0, file_row_start(&row));
    return ask_for_outline(tree, row.place.height, need);
}

/* Whether every batch strictly between two heights is known, or in a closed hole. */
static bool only_closed_between(const struct tree *tree, uint64_t low, uint64_t high)
{
    const struct history *history = tree->history;
    struct gap gap;

    for (size_t i = history_reaching(history, low + 1); i < history->count; i++) {
        const struct run *run = history->segments[i].run;
        if (history_gap(history, i, &gap) && gap.heights.last > low && gap.heights.first < high &&
            !marks_close_hole(&tree->log->marks, gap.heights))
            return false;
        if (run->first >= high)
            break;
        if (run->keeping == KEEPING_OUTLINE)
            return false;
    }
    return true;
}

/* Skips what the file lacks between its last row below `*height` and its first from there on, and
 * moves `height` to the latter. ENOENT if there is none. */
static int skip_up_to_row(const struct tree *tree, uint64_t file, uint64_t *height,
                          struct layout *layout, struct error *err)
{
    struct file_row below = {0};
    struct file_row above;
    int code = find_row(tree, file, *height, false, &above, err);

    if (code != 0)
        return code;
    code = find_row(tree, file, *height - 1, true, &below, err);
    if (code == ENOENT)
        below = (struct file_row){.place.height = MAX(above.entry.state.first_height, 1) - 1};
    else if (code != 0)
        return code;
    /* Of the offsets that a returned batch leaves out, later records may have taken some. */
    struct file_row seam;
    code = files_seam(tree, file, above.place.height, &seam, err);
    if (code != 0 && code != ENOENT)
        return code;
    if (only_closed_between(tree, below.place.height, above.place.height))
        layout_skip(layout, below.entry.state.size,
                    MIN(file_row_start(&above), file_row_start(code == 0 ? &seam : &above)));
    *height = above.place.height;
    return 0;
}

/* Whether heights are absent before the segment, and all of them trimmed or in a closed hole. */
static bool follows_closed(const struct tree *tree, size_t index)
{
    const struct segment *segment = &tree->history->segments[index];
    struct gap gap;

    if (history_gap(tree->history, index, &gap))
        return marks_close_hole(&tree->log->marks, gap.heights);
    return index > 0 && segment[-1].last + 1 < segment->run->first;
}

/* One step passes every hole between two rows, so a file pays only for the holes among its own. */
static int skip_closed(const struct tree *tree, const struct file_state *file,
                       struct layout *layout, struct error *err)
{
    const struct history *history = tree->history;
    int code = 0;

    for (size_t i = history_reaching(history, file->first_height); code == 0 && i < history->count;
         i++) {
        uint64_t height = history->segments[i].run->first;
        if (follows_closed(tree, i)) {
            code = skip_up_to_row(tree, file->id, &height, layout, err);
            i = history_reaching(history, height);
        }
    }
    return code == ENOENT ? 0 : code;
}

int layout_of_file(const struct tree *tree, const struct file_state *file, struct layout *out,
                   struct need *need, struct error *err)
{
    const struct history *history = tree->history;
    const bool trimmed = file->first_height < history->floor.height;
    const bool may_skip = (history->gap_count > 0 && tree->log->marks.closed_holes.count > 0) ||
                          history->trimmed.bytes > 0;

    if (!(file->flags & FILE_BY_LINE) || (!trimmed && !may_skip))
        return 0;
    /* An outline is asked for in steps, which must not take turns with another question. */
    int code = history->outlined ? 0 : need_gaps(tree->log, history, 0, need);
    if (code == 0 && trimmed)
        code = skip_trimmed(tree, file, out, need, err);
    return code == 0 && may_skip ? skip_closed(tree, file, out, err) : code;
}

int view_file_shape(const struct view *view, const struct file_state *file, uint64_t *size,
                    uint64_t *edition, struct need *need, struct error *err)
{
    const struct history *history;
    struct layout layout = {0};
    int code = log_history(view, &history, err);

    if (code == 0) {
        const struct tree tree = tree_of(view, history);
        code = layout_of_file(&tree, file, &layout, need, err);
    }
    *size = layout_size(&layout, file->size);
    *edition = layout_edition(&layout, view->kind == VIEW_MAIN ? view->log->epoch : 0);
    layout_free(&layout);
    return code;
}

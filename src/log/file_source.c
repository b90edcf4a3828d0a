/* A file's bytes: from batches, then from the writer's drafts, then from what is unfinished. */
#include "src/log/cache.h"
#include "src/log/content.h"
#include "src/log/fetch.h"
#include "src/log/recovery.h"
#include "src/log/writer.h"

#include <inttypes.h>

static bool entry_has(const struct file_entry *entry, uint64_t offset)
{
    return offset < entry->state.size && offset >= entry->state.size - entry->added;
}

/* False unless the payload adds the byte at `offset` to the file. */
static bool copy_from(const struct payload *payload, uint64_t file, uint64_t offset, size_t size,
                      struct buffer *out)
{
    const uint32_t place = payload_find_file(payload, file);

    if (place == payload->file_count || !entry_has(&payload->files[place], offset))
        return false;
    const struct file_entry *entry = &payload->files[place];
    payload_copy_file(payload, place, offset - (entry->state.size - entry->added), size, out);
    return true;
}

static bool read_uncommitted(const struct tree *tree, uint64_t file, uint64_t offset, size_t size,
                             struct buffer *out)
{
    const struct open_file *open = writer_open_file(tree->log, file);
    struct file_row row;

    if (writer_file(tree->log, file) != NULL) {
        list_each (at, &tree->log->writer->drafts) {
            if (copy_from(&CONTAINER_OF(at, struct draft, link)->payload, file, offset, size, out))
                return true;
        }
    }
    if (open == NULL || open->unfinished.size == 0 || files_state(tree, file, &row, NULL) != 0 ||
        offset < row.entry.state.size)
        return false;
    const size_t skip = offset - row.entry.state.size;
    buffer_put(out, open->unfinished.data + skip, MIN(size, open->unfinished.size - skip));
    return true;
}

/* The first row from height `low` on whose size goes beyond `offset`, and the height of the one
 * before it. */
static int search(const struct tree *tree, uint64_t file, uint64_t offset, uint64_t low,
                  struct file_row *found, uint64_t *before, struct error *err)
{
    const struct log_rows rows = log_reader(tree->log);
    const struct place_filter filter = history_filter(tree->history);
    int code = log_files_find(&rows, file, tree->history->tip.height, true, filter, found, err);

    *before = 0;
    while (code == 0 && !entry_has(&found->entry, offset) && low < found->place.height) {
        const uint64_t middle = low + (found->place.height - low) / 2;
        struct file_row row;
        code = log_files_find(&rows, file, middle, true, filter, &row, err);
        if (code == 0 && row.entry.state.size > offset) {
            *found = row;
        } else if (code == 0 || code == ENOENT) {
            *before = code == 0 ? row.place.height : 0;
            low = middle + 1;
            code = 0;
        }
    }
    return code;
}

/* Batches can come back after the writer has given their offsets to later records. Those stand. */
static int pass_superseded(const struct tree *tree, uint64_t file, uint64_t offset,
                           struct file_row *row, uint64_t *before, struct error *err)
{
    for (;;) {
        struct file_row seam;
        int code = files_seam(tree, file, row->place.height, &seam, err);
        if (code != 0 || file_row_start(&seam) > offset)
            return code == ENOENT ? 0 : code;
        code = search(tree, file, offset, seam.place.height, row, before, err);
        if (code != 0)
            return code;
    }
}

static int report_missing(const struct tree *tree, const struct file_row *row, uint64_t before,
                          struct need *need, struct error *err)
{
    struct log *log = tree->log;
    const struct file_state *state = &row->entry.state;
    const uint64_t first = MAX(MAX(before + 1, state->first_height), tree->history->floor.height);

    if (first < row->place.height &&
        need_gap(log, (struct height_range){first, row->place.height - 1}, need) != 0)
        return EAGAIN;
    if (first >= row->place.height && log->drops > 0)
        return need_store(need);
    return log_fail(log, err, tree->history->outlined ? EHOSTUNREACH : EIO,
                    "lacks part of '%s', and no replica in reach has it", shown(state->name).text);
}

int file_source_read(struct content *content, const struct tree *tree, uint64_t offset, size_t size,
                     struct buffer *out, struct need *need, struct error *err)
{
    struct log *log = tree->log;
    const struct log_rows rows = log_reader(log);
    struct opened *opened;
    struct file_row row;
    uint64_t before = 0;

    if (tree->with_drafts && read_uncommitted(tree, content->file, offset, size, out))
        return 0;
    int code = log_files_find(&rows, content->file, content->next_row, false,
                              history_filter(tree->history), &row, err);
    if (code == ENOENT || (code == 0 && !entry_has(&row.entry, offset)))
        code = search(tree, content->file, offset, 0, &row, &before, err);
    if (code == 0)
        code = pass_superseded(tree, content->file, offset, &row, &before, err);
    if (code != 0)
        return code == ENOENT ? log_fail(log, err, EIO, "no longer keeps that part of the file")
                              : code;
    if (!entry_has(&row.entry, offset))
        return report_missing(tree, &row, before, need, err);

    const struct run *run = history_at(tree->history, row.place.height)->run;
    code = cache_open(log, run, row.place.height, &opened, need, err);
    if (code != 0)
        return code;
    if (!copy_from(&opened->payload, content->file, offset, size, out))
        return log_fail(log, err, EIO, "has an index that disagrees with batch %" PRIu64,
                        row.place.height);
    content->next_row = row.place.height + (offset + size >= row.entry.state.size);
    return 0;
}

/* Moves `row` down past renames and the like, which repeat a size without vouching for it. */
static int find_last_write(const struct tree *tree, struct file_row *row, struct error *err)
{
    const struct log_rows rows = log_reader(tree->log);

    while (row->entry.added == 0) {
        struct file_row earlier;
        const int code = log_files_find(&rows, row->entry.state.id, row->place.height - 1, true,
                                        history_filter(tree->history), &earlier, err);
        if (code != 0)
            return code == ENOENT ? 0 : code;
        if (!(earlier.entry.state.flags & FILE_PARTIAL) ||
            earlier.entry.state.size != row->entry.state.size)
            break;
        *row = earlier;
    }
    return 0;
}

static bool hole_follows(const struct tree *tree, const struct file_row *last)
{
    const struct history *history = tree->history;
    const bool may_skip = (last->entry.state.flags & FILE_BY_LINE) != 0;
    struct gap gap;

    for (size_t i = history_reaching(history, last->place.height); i < history->count; i++) {
        if (history_gap(history, i, &gap) && gap.heights.first > last->place.height &&
            gap.after.bytes > gap.before.bytes &&
            !(may_skip && marks_close_hole(&tree->log->marks, gap.heights)))
            return true;
    }
    return false;
}

int file_source_check_end(const struct content *content, const struct tree *tree,
                          const struct file_row *newest, struct need *need, struct error *err)
{
    struct file_row last = *newest;
    bool lost = false;

    if (!(last.entry.state.flags & FILE_PARTIAL))
        return 0;
    int code = find_last_write(tree, &last, err);
    if (code == 0 && hole_follows(tree, &last)) {
        lost = true;
        code = need_gaps(tree->log, tree->history, last.place.height, need);
    } else if (code == 0) {
        code = log_lost_after(&content->view, tree->history, last.place.height, &lost, err);
        code = code == 0 && lost ? need_news(need) : code;
    }
    if (code != 0 || !lost)
        return code;
    return log_fail(tree->log, err, EIO, "lacks what followed while '%s' was being written",
                    shown(newest->entry.state.name).text);
}

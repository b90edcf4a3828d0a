/* Merging: a branch's own records are appended to main, under the same paths where that is safe. */
#include "src/log/cache.h"
#include "src/log/fetch.h"
#include "src/log/files.h"
#include "src/log/shape.h"
#include "src/log/writer.h"

#include <inttypes.h>
#include <string.h>

/* A merge lets the loop serve others after this many batches. */
enum {
    BATCHES_PER_TURN = 256
};

struct merge {
    struct attempt attempt;
    struct completion completion;
    char *name;
    uint64_t *merged;
    bool found;
    struct view head;
    uint64_t first_record;
    uint64_t next;      /* The height to merge next. */
    struct entry done;  /* How far it has come. */
    uint64_t noted_in;  /* The draft in which that was last logged. */
    struct map targets; /* From a file of the branch to its id on main. */
};

static int find_branch(struct merge *merge, struct error *err)
{
    struct log *log = merge->attempt.log;
    const struct history *history;
    struct branch branch;
    struct gap gap;
    int code = log_find_branch(log, merge->name, &branch, &merge->attempt.need, err);

    if (code == 0 && branch.view.kind == VIEW_MAIN)
        code = log_fail(log, err, EINVAL, "cannot merge main into itself");
    if (code == 0)
        code = log_history(&branch.view, &history, err);
    if (code == 0)
        code = need_gaps(log, history, branch.view.height, &merge->attempt.need);
    if (code != 0)
        return code;
    for (size_t i = history_reaching(history, branch.view.height) + 1; i < history->count; i++) {
        if (history_gap(history, i, &gap) && gap.after.records > gap.before.records)
            return log_fail(log, err, EIO,
                            "lacks records %" PRIu64 " to %" PRIu64 " of that branch; bring back a "
                            "replica that has them",
                            gap.before.records + 1, gap.after.records);
    }
    const struct point end = history_end(history);
    merge->head = (struct view){log, end.strand, end.height, end.lane, VIEW_CHECKPOINT};
    merge->first_record = branch.forked_after + 1;
    merge->next = branch.view.height;
    merge->found = true;
    return 0;
}

/* Lines can follow any lines. Other bytes make sense only at their own offset. */
static bool can_continue(const struct file_state *target, const struct file_entry *entry)
{
    return !(target->flags & FILE_UNLINKED) &&
           ((target->flags & entry->state.flags & FILE_BY_LINE) ||
            target->size == entry->state.size - entry->added);
}

/* The file itself; else the one at its path; else PATH@NUMBER; else a name made of its id. */
static int choose_target(struct merge *merge, const struct tree *branch,
                         const struct file_entry *entry, struct file_state *out, struct error *err)
{
    struct writer *writer = branch->log->writer;
    struct buffer path = {0};
    struct file_row row;

    if (files_main_state(branch->log, entry->state.id, &row, err) == 0 &&
        can_continue(&row.entry.state, entry)) {
        *out = row.entry.state;
        return 0;
    }
    int code = files_state(branch, entry->state.id, &row, err);
    if (code == 0)
        code = files_path(branch, &row.entry.state, &path, err);
    if (code == 0)
        code = writer_file_at_path(writer, buffer_text(&path), entry->state.mode, out, err);
    if (code != 0 || (out->size > 0 && !can_continue(out, entry))) {
        buffer_print(&path, "@%" PRIu64, merge->first_record);
        code = writer_file_at_path(writer, buffer_text(&path), entry->state.mode, out, err);
    }
    if (code != 0 || (out->size > 0 && !can_continue(out, entry))) {
        path.size = 0;
        buffer_print(&path, "merged-%016" PRIx64, entry->state.id);
        code = writer_file_at_path(writer, buffer_text(&path), entry->state.mode, out, err);
    }
    buffer_free(&path);
    return code;
}

static int find_target(struct merge *merge, const struct tree *branch,
                       const struct file_entry *entry, struct file_state *out, struct error *err)
{
    const uint64_t *known = map_get(&merge->targets, KEY_OF(entry->state.id));
    struct file_row row;
    int code = known != NULL ? 0 : choose_target(merge, branch, entry, out, err);

    if (code == 0 && known == NULL)
        code = writer_check_end_known(branch->log, out->id, &merge->attempt.need, err);
    if (code != 0)
        return code;
    const uint64_t id = known != NULL ? *known : out->id;
    if (known == NULL)
        map_put(&merge->targets, KEY_OF(entry->state.id), duplicate(&id, sizeof id));
    code = file_finish(branch->log, id, err);
    if (code == 0)
        code = files_main_state(branch->log, id, &row, err);
    if (code == 0)
        *out = row.entry.state;
    return code;
}

static int merge_payload(struct merge *merge, const struct tree *branch,
                         const struct payload *payload, struct error *err)
{
    struct file_state target;
    int code = 0;

    /* Empty files come too, and a failure comes before any record is repeated. */
    for (size_t i = 0; code == 0 && i < payload->file_count; i++) {
        const struct file_entry *entry = &payload->files[i];
        if (entry->added > 0 ||
            (entry->state.size == 0 && !(entry->state.flags & (FILE_FOLDER | FILE_UNLINKED))))
            code = find_target(merge, branch, entry, &target, err);
    }
    for (size_t i = 0; code == 0 && i < payload->piece_count; i++) {
        const struct piece *piece = &payload->pieces[i];
        const struct file_entry *entry = &payload->files[piece->file];
        const struct addition addition = {
            .data = slice_part(buffer_slice(&payload->body), piece->offset, piece->size),
            .by_line = piece->by_line,
            .time_ns = piece->time_ns,
            .modified_ns = entry->state.modified_ns,
        };
        code = find_target(merge, branch, entry, &target, err);
        if (code == 0)
            draft_append(branch->log->writer, &target, &addition);
    }
    *merge->merged += code == 0 ? payload->size.records : 0;
    return code;
}

/* Logged once in each new batch, so a merge that was cut short goes on from about there. */
static void note_progress(struct merge *merge)
{
    struct writer *writer = merge->attempt.log->writer;

    if (merge->done.strand == 0)
        return;
    draft_put_entry(writer, &merge->done);
    merge->noted_in = writer->height;
    merge->done.strand = 0;
}

static int merge_next(struct merge *merge, struct error *err)
{
    struct log *log = merge->attempt.log;
    const struct history *history;
    struct opened *opened;
    int code = log_history(&merge->head, &history, err);

    if (code != 0)
        return code;
    const struct run *run = history->segments[history_reaching(history, merge->next)].run;
    const uint64_t strand = tip_strand(&run->tip);
    merge->next = MAX(merge->next, run->first);
    if (merge->next > marks_closing(&log->marks, strand).merged) {
        code = cache_open(log, run, merge->next, &opened, &merge->attempt.need, err);
        if (code == 0)
            code = merge_payload(merge, &(struct tree){log, history, false}, &opened->payload, err);
        if (code != 0)
            return code;
        if (merge->done.strand != strand)
            note_progress(merge);
        merge->done = (struct entry){.type = ENTRY_MERGED, .strand = strand, .last = merge->next};
    }
    merge->next++;
    return 0;
}

static int run(struct attempt *attempt, struct error *err)
{
    struct merge *merge = CONTAINER_OF(attempt, struct merge, attempt);
    int code = writer_enter(attempt->log, 0, &attempt->need, err);

    if (code == 0 && !merge->found)
        code = find_branch(merge, err);
    for (size_t count = 0; code == 0 && merge->next <= merge->head.height; count++) {
        code = count < BATCHES_PER_TURN ? writer_enter(attempt->log, 0, &attempt->need, err)
                                        : need_store(&attempt->need);
        if (code == 0)
            code = merge_next(merge, err);
        if (code == 0)
            attempt->need.rounds = 0;
        /* Before any wait the progress joins the open draft, which the records are in. */
        if (code != 0 || merge->next > merge->head.height ||
            attempt->log->writer->height != merge->noted_in)
            note_progress(merge);
    }
    return code;
}

static void finish(void *context, const struct error *err)
{
    struct merge *merge = context;

    merge->attempt.log->merging = false;
    complete(merge->completion, err);
    map_clear(&merge->targets, free);
    free(merge->name);
    free(merge);
}

static void ran(struct attempt *attempt, const struct error *err)
{
    struct merge *merge = CONTAINER_OF(attempt, struct merge, attempt);

    if (err != NULL)
        finish(merge, err);
    else
        log_commit(attempt->log, (struct completion){finish, merge});
}

void log_merge(struct log *log, const char *branch, uint64_t *merged, struct completion completion)
{
    *merged = 0;
    if (log->merging) {
        complete_with(completion, EBUSY, "log '%s' is being merged already",
                      shown(log_name(log)).text);
        return;
    }
    struct merge *merge = allocate(sizeof *merge);
    merge->attempt = (struct attempt){.run = run, .done = ran, .log = log};
    merge->completion = completion;
    merge->name = duplicate(branch, strlen(branch));
    merge->merged = merged;
    log->merging = true;
    log_attempt(&merge->attempt);
}

/* Making a checkpoint, which also chooses the main history and closes the others. */
#include "src/log/fetch.h"
#include "src/log/records.h"
#include "src/log/shape.h"
#include "src/log/writer.h"

#include <string.h>

struct checkpointing {
    struct attempt attempt;
    struct completion completion;
    char *name;
    char *at;    /* NULL for main. */
    bool pauses; /* It holds the writer's other callers back. */
};

/* Where the checkpoint goes: after `tip`, and after the first `records` records of `partial`. */
struct target {
    struct tip tip;
    uint32_t lane;
    const struct opened *partial;
    uint64_t records;
    const struct history *history;
};

/* The tip before a batch, as far as the batch tells it. */
static struct tip tip_before(const struct batch *batch)
{
    struct tip tip = batch->tip;

    tip.height--;
    tip.hash = batch->previous;
    tip.totals = batch->before;
    tip.last_record = batch->previous_record;
    if (tip.lineage.starts[0].first > tip.height)
        memmove(tip.lineage.starts, tip.lineage.starts + 1,
                --tip.lineage.count * sizeof *tip.lineage.starts);
    return tip;
}

static int target_record(struct log *log, const struct address *address, struct target *target,
                         struct need *need, struct error *err)
{
    struct view view = view_main(log);
    struct record record;
    struct opened *opened;
    int code =
        address->hash_size > 0 ? log_find_record(log, address, &view, &record, need, err) : 0;

    if (code == 0)
        code = log_history(&view, &target->history, err);
    if (code == 0)
        code = history_open_record(log, target->history, address->number, &opened, need, err);
    if (code != 0)
        return code;
    const struct batch *batch = &opened->batch;
    const bool inside = address->number < batch->tip.totals.records;
    target->tip = inside ? tip_before(batch) : batch->tip;
    target->partial = inside ? opened : NULL;
    target->records = address->number - batch->before.records;
    const struct segment *segment = history_at(target->history, target->tip.height);
    target->lane = segment != NULL ? segment->run->lane : 0;
    return 0;
}

static int find_target(struct log *log, const char *at, struct target *target, struct need *need,
                       struct error *err)
{
    struct branch branch = {.view = view_main(log)};
    struct address address;
    int code = at != NULL ? log_find_branch(log, at, &branch, need, err) : 0;

    if (code == ENOENT && address_parse(at, &address))
        return target_record(log, &address, target, need, err);
    if (code == 0)
        code = log_history(&branch.view, &target->history, err);
    if (code != 0)
        return code;
    target->tip = target->history->tip;
    target->lane = history_end(target->history).lane;
    return 0;
}

/* A batch cannot be cut, so its first records are sealed again. They keep their addresses, which
 * depend on the records alone. */
static void repeat_records(struct writer *writer, const struct payload *payload, uint64_t count)
{
    struct record_walk walk = {.payload = payload};
    struct record record;

    for (size_t i = 0; i < payload->file_count; i++) {
        if (payload->files[i].state.flags & FILE_FOLDER)
            draft_put_file(writer, &payload->files[i].state);
    }
    for (uint64_t i = 0; i < count && record_walk_next(&walk, &record); i++) {
        const struct file_entry *entry = &payload->files[payload_find_file(payload, record.file)];
        const struct dirty_file *dirty = writer_file(writer->log, record.file);
        struct file_state state = dirty != NULL ? dirty->state : entry->state;
        if (dirty == NULL)
            state.size -= entry->added;
        draft_append(writer, &state,
                     &(struct addition){.data = record.body,
                                        .time_ns = record.time_ns,
                                        .modified_ns = record.time_ns});
    }
}

static void close_the_rest(struct writer *writer, const struct target *target)
{
    const struct log *log = writer->log;
    const struct history *history = target->history;
    struct gap gap;

    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        const struct segment *segment = history_at(history, run->tip.height);
        const bool chosen =
            segment != NULL && segment->run == run && run->tip.height <= target->tip.height;
        if (!chosen && marks_closing(&log->marks, tip_strand(&run->tip)).closed < run->tip.height)
            draft_put_entry(writer, &(struct entry){.type = ENTRY_CLOSE_BRANCH,
                                                    .strand = tip_strand(&run->tip),
                                                    .last = run->tip.height});
    }
    for (size_t i = 0; i < history->count; i++) {
        if (history_gap(history, i, &gap) && gap.heights.last <= target->tip.height &&
            !marks_close_hole(&log->marks, gap.heights))
            draft_put_entry(writer, &(struct entry){.type = ENTRY_CLOSE_HOLE,
                                                    .first = gap.heights.first,
                                                    .last = gap.heights.last});
    }
}

static void write_checkpoint(struct writer *writer, const char *name, const struct target *target)
{
    struct log *log = writer->log;
    const struct marks *marks = &log->marks;
    const size_t count = marks->checkpoint_count;
    const struct entry entry = {
        .type = ENTRY_CHECKPOINT,
        .sequence = count > 0 ? marks->checkpoints[count - 1].sequence + 1 : 1,
        .name = slice_text(name),
    };
    const bool moves = !hash_equal(&target->tip.hash, &writer->committed.hash);

    /* The entries come from the graph as it is, before the open draft pins main elsewhere. */
    if (moves)
        writer_move(writer, &target->tip, target->lane);
    close_the_rest(writer, target);
    draft_open(writer);
    if (moves)
        log_rearrange(log, NULL);
    if (target->partial != NULL)
        repeat_records(writer, &target->partial->payload, target->records);
    draft_put_entry(writer, &entry);
    draft_close(writer);
}

static int run(struct attempt *attempt, struct error *err)
{
    struct checkpointing *work = CONTAINER_OF(attempt, struct checkpointing, attempt);
    struct log *log = attempt->log;
    struct target target = {0};
    struct point pin;

    if (work->pauses)
        log->writer->paused = work->pauses = false;
    int code = writer_enter(log, 0, &attempt->need, err);
    if (code == 0 && writer_pin(log, &pin))
        return error_set(err, EINPROGRESS, "the writer is busy");
    if (code == 0 && marks_find(&log->marks, work->name) != NULL)
        code = log_fail(log, err, EEXIST, "has a checkpoint '%s' already", shown(work->name).text);
    if (code == 0 && log->marks.checkpoint_count >= CHECKPOINTS_MAX)
        code =
            log_fail(log, err, EMLINK, "has reached its limit of %d checkpoints", CHECKPOINTS_MAX);
    if (code == 0)
        code = find_target(log, work->at, &target, &attempt->need, err);
    if (code == 0 && !target.history->outlined)
        code = need_gaps(log, target.history, 0, &attempt->need);
    if (code == 0)
        write_checkpoint(log->writer, work->name, &target);
    return code;
}

static void finish(struct checkpointing *work, const struct error *err)
{
    struct log *log = work->attempt.log;

    if (work->pauses)
        log->writer->paused = false;
    if (err != NULL)
        complete(work->completion, err);
    else
        log_commit(log, work->completion);
    free(work->name);
    free(work->at);
    free(work);
    writers_wake(log->node->logs, NULL);
}

static void drained(void *context, const struct error *err)
{
    struct checkpointing *work = context;

    if (err != NULL)
        finish(work, err);
    else
        log_attempt(&work->attempt);
}

static void ran(struct attempt *attempt, const struct error *err)
{
    struct checkpointing *work = CONTAINER_OF(attempt, struct checkpointing, attempt);

    if (err == NULL || err->code != EINPROGRESS) {
        finish(work, err);
        return;
    }
    attempt->log->writer->paused = work->pauses = true;
    quorum_await_idle(attempt->log->writer, (struct completion){drained, work});
}

void log_checkpoint(struct log *log, const char *name, const char *at, struct completion completion)
{
    struct error err;

    if (name_check(slice_text(name), &err) != 0) {
        complete(completion, &err);
        return;
    }
    struct checkpointing *work = allocate(sizeof *work);
    work->attempt = (struct attempt){.run = run, .done = ran, .log = log};
    work->completion = completion;
    work->name = duplicate(name, strlen(name));
    work->at = at != NULL ? duplicate(at, strlen(at)) : NULL;
    log_attempt(&work->attempt);
}

#include "src/log/commit.h"

#include "src/log/cache.h"
#include "src/log/recovery.h"
#include "src/log/writer.h"

#include <inttypes.h>

enum {
    DROP_BATCHES_MAX = 2048
};
#define DROP_BYTES_TARGET (16 * MIB)

enum log_action {
    ACTION_NONE,
    ACTION_STORE,
    ACTION_DROP,
    ACTION_INDEX,
    ACTION_INDEX_DONE,
};

struct log_write {
    struct store_write write;
    struct log *log; /* Not for the disk worker, which has the copies below. */
    struct completion completion;
    enum log_action action;

    uint32_t slot;
    struct slice charter; /* Empty once it is stored. */
    bool indexed;
    bool has_key;
    struct secret reading;
    bool may_branch;
    struct delivery *delivery;
    struct stretch stretch;

    struct run_changes changes;
    size_t stored;
    size_t refused;
    struct place last;
};

static int store_control(const struct log_rows *rows, const struct batch *batch, struct error *err)
{
    struct control control;
    uint8_t rank[RANK_SIZE];

    if (!entries_control(batch->entries, &control))
        return 0;
    control_rank(&control, &batch->tip.hash, rank);
    control_free(&control);
    return log_table_set_control(rows, KEY_OF(rank), batch->stub, err);
}

static int store_batches(struct log_write *write, const struct log_rows *rows, struct error *err)
{
    const struct delivery *delivery = write->delivery;
    int code = delivery->control != NULL ? store_control(rows, delivery->control, err) : 0;

    for (size_t i = 0; code == 0 && i < delivery->count; i++) {
        enum add_outcome outcome;
        code = log_batches_add(rows, &delivery->batches[i], write->may_branch, &outcome,
                               &write->last, &write->changes, err);
        write->stored += outcome == ADD_STORED;
        write->refused += outcome == ADD_TOO_MANY_HEADS;
        if (code == 0)
            code = store_control(rows, &delivery->batches[i], err);
    }
    return code;
}

static int apply(struct store_write *base, struct sql *sql, struct error *err)
{
    struct log_write *write = CONTAINER_OF(base, struct log_write, write);
    const struct log_rows rows = {sql, write->slot, write->has_key ? &write->reading : NULL};
    const int code =
        write->charter.size > 0 ? log_table_add(&rows, write->charter, write->indexed, err) : 0;

    if (code != 0)
        return code;
    switch (write->action) {
    case ACTION_STORE:
        return store_batches(write, &rows, err);
    case ACTION_DROP:
        return log_batches_drop(&rows, &write->stretch, &write->changes, err);
    case ACTION_INDEX:
        return log_batches_index(&rows, &write->stretch, err);
    case ACTION_INDEX_DONE:
        return log_table_set_indexed(&rows, err);
    case ACTION_NONE:
        break;
    }
    return 0;
}

static void take_delivery(struct log *log, const struct log_write *write)
{
    struct delivery *delivery = write->delivery;

    delivery->stored = write->stored;
    delivery->last = write->last;
    if (delivery->control != NULL)
        log_take_control(log, delivery->control);
    for (size_t i = 0; i < delivery->count; i++) {
        log_take_control(log, &delivery->batches[i]);
        if (entries_have_marks(delivery->batches[i].entries))
            log->marks_loaded = false;
    }
}

static void take_changes(struct log *log, const struct log_write *write)
{
    for (size_t i = 0; i < write->changes.count; i++)
        log_rearrange(log, graph_apply(&log->graph, &write->changes.changes[i]));
    if (write->action == ACTION_STORE) {
        take_delivery(log, write);
    } else if (write->action == ACTION_DROP) {
        log->marks_loaded = false;
        cache_forget(log, &write->stretch);
    } else if (write->action == ACTION_INDEX_DONE) {
        log->indexed = true;
    }
    if (write->charter.size > 0)
        log_publish(log);
}

static void done(struct store_write *base, const struct error *err)
{
    struct log_write *write = CONTAINER_OF(base, struct log_write, write);
    struct log *log = write->log;
    const uint64_t generation = log->generation;
    struct error refusal;

    log->writes--;
    log->drops -= write->action == ACTION_DROP;
    if (err == NULL)
        take_changes(log, write);
    if (err == NULL && write->refused > 0) {
        log_fail(log, &refusal, EMLINK,
                 "has reached its limit of %d heads, or of %d branches side by side", HEADS_MAX,
                 LANES_MAX);
        err = &refusal;
    }
    const bool changed = log->generation != generation;
    complete(write->completion, err);
    if (changed) {
        log_notify(log);
        log_sweep(log);
    }
    free(write->changes.changes);
    free(write);
}

static struct log_write *new_write(struct log *log, enum log_action action,
                                   struct completion completion)
{
    struct log_write *write = allocate(sizeof *write);

    write->write = (struct store_write){.apply = apply, .done = done};
    write->log = log;
    write->completion = completion;
    write->action = action;
    write->slot = log->slot;
    write->charter = log->stored ? (struct slice){0} : buffer_slice(&log->charter_wire);
    write->indexed = log->indexed;
    write->has_key = log_reading_key(log) != NULL;
    write->reading = log->secrets.reading;
    log->writes++;
    return write;
}

static bool has_room_for_heads(struct log *log)
{
    size_t heads = 0;

    if (log->graph.count < HEADS_MAX)
        return true;
    graph_link(&log->graph, (struct tag_source){log_tag_at, log});
    for (size_t i = 0; i < log->graph.count; i++)
        heads += !log->graph.vertices[i].followed;
    return heads < HEADS_MAX;
}

void log_store(struct log *log, struct delivery *delivery, struct completion completion)
{
    struct log_write *write = new_write(log, ACTION_STORE, completion);

    write->delivery = delivery;
    write->may_branch = delivery->sealed_here || has_room_for_heads(log);
    for (size_t i = 0; i < delivery->count; i++)
        write->write.size += delivery->batches[i].stub.size + delivery->batches[i].body.size;
    /* A trim or a `destroy` is how a full disk gets room again. */
    for (size_t i = 0; i < delivery->count && write->write.size < 64 * KIB; i++)
        write->write.frees |= delivery->batches[i].entries.size > 0;
    write->write.frees |= delivery->control != NULL && delivery->count == 0;
    store_submit(log->node->data, &write->write);
}

/* Judges by the run's average batch. */
static uint64_t batches_per_drop(const struct log *log, const struct stretch *stretch)
{
    const struct vertex *vertex =
        graph_at(&log->graph, (struct place){stretch->lane, stretch->first});

    if (vertex == NULL || vertex->run.keeping == KEEPING_OUTLINE)
        return HEIGHT_MAX;
    const struct run *run = &vertex->run;
    const uint64_t average =
        (run->tip.totals.bytes - run->before.bytes) / (run->tip.height - run->first + 1);
    return MIN(DROP_BYTES_TARGET / (average + 1) + 1, DROP_BATCHES_MAX);
}

void log_drop(struct log *log, struct stretch *stretch, struct completion completion)
{
    struct log_write *write = new_write(log, ACTION_DROP, completion);

    write->stretch = *stretch;
    write->stretch.last = MIN(stretch->last, stretch->first + batches_per_drop(log, stretch) - 1);
    stretch->first = write->stretch.last + 1;
    write->write.frees = true;
    write->write.size = MIB;
    log->drops++;
    store_submit(log->node->data, &write->write);
}

void log_store_index(struct log *log, const struct stretch *stretch, struct completion completion)
{
    struct log_write *write =
        new_write(log, stretch != NULL ? ACTION_INDEX : ACTION_INDEX_DONE, completion);

    if (stretch != NULL)
        write->stretch = *stretch;
    store_submit(log->node->data, &write->write);
}

void log_barrier(struct log *log, struct completion completion)
{
    store_submit(log->node->data, &new_write(log, ACTION_NONE, completion)->write);
}

static void drop_damaged(struct log *log, const struct run *run, uint64_t height)
{
    struct stretch stretch = {
        .lane = run->lane,
        .strand = tip_strand(&run->tip),
        .first = height,
        .last = height,
    };

    log->node->logs->counters.batches_damaged++;
    env_note(log->node->env, LEVEL_ERROR,
             "batch %" PRIu64 " of log '%s' is damaged; dropped it, to be fetched from a replica",
             height, shown(log_name(log)).text);
    writer_doubt(log);
    log_note_loss(log, &run->tip, (struct completion){0});
    log_drop(log, &stretch, (struct completion){0});
}

int log_read(struct log *log, const struct run *run, uint64_t height, bool with_body,
             struct buffer *wire, struct batch *out, struct error *err)
{
    const struct log_rows rows = log_reader(log);
    const int code =
        log_batches_read(&rows, (struct place){run->lane, height}, with_body, wire, out, err);

    if (code == EUCLEAN)
        return log_fail(log, err, EAGAIN, "is being salvaged");
    if (code != ENOENT && code != EBADMSG)
        return code;
    if (log->drops == 0)
        drop_damaged(log, run, height);
    return log_fail(log, err, EAGAIN, "is changing");
}

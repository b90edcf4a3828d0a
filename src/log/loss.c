/* Naming the records that a log lacks. */
#include "src/log/recovery.h"

#include <inttypes.h>
#include <stdio.h>

enum {
    SENTENCES_MAX = 1000
};

struct loss_write {
    struct store_write write;
    uint32_t slot;
    struct loss loss;
    struct completion completion;
};

struct label records_between(uint64_t before, uint64_t after)
{
    struct label label;

    if (after <= before)
        snprintf(label.text, sizeof label.text, "names or settings after record %" PRIu64, before);
    else if (after == before + 1)
        snprintf(label.text, sizeof label.text, "record %" PRIu64, after);
    else
        snprintf(label.text, sizeof label.text, "records %" PRIu64 " to %" PRIu64, before + 1,
                 after);
    return label;
}

const struct run *log_next_run(const struct log *log, enum keeping keeping, struct place *place)
{
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        if (run->keeping < keeping || run->lane < place->lane ||
            (run->lane == place->lane && run->tip.height < place->height))
            continue;
        place->height = run->lane == place->lane ? MAX(place->height, run->first) : run->first;
        place->lane = run->lane;
        return run;
    }
    return NULL;
}

static int apply_loss(struct store_write *base, struct sql *sql, struct error *err)
{
    const struct loss_write *write = CONTAINER_OF(base, struct loss_write, write);

    return log_losses_add(&(struct log_rows){sql, write->slot, NULL}, &write->loss, err);
}

static void on_loss_stored(struct store_write *base, const struct error *err)
{
    struct loss_write *write = CONTAINER_OF(base, struct loss_write, write);

    complete(write->completion, err);
    free(write);
}

static uint64_t newest_checkpoint(const struct log *log)
{
    const struct marks *marks = &log->marks;

    return marks->checkpoint_count > 0 ? marks->checkpoints[marks->checkpoint_count - 1].sequence
                                       : 0;
}

void log_keep_loss(struct log *log, const struct loss *loss, struct completion completion)
{
    struct loss_write *write = allocate(sizeof *write);

    write->write = (struct store_write){.apply = apply_loss, .done = on_loss_stored, .frees = true};
    write->slot = log->slot;
    write->loss = *loss;
    write->completion = completion;
    store_submit(log->node->data, &write->write);
}

void log_note_loss(struct log *log, const struct tip *tip, struct completion completion)
{
    log_keep_loss(log, &(struct loss){*tip, newest_checkpoint(log)}, completion);
}

/* A checkpoint's history ends by design, so what was lost beyond it is no part of it. */
static bool loss_follows(const struct view *view, const struct history *history, uint64_t height,
                         const struct tip *tip)
{
    const uint64_t shared = history_shared(history, tip);
    struct totals kept = {0};
    struct need need = {0};
    struct error err;

    if (shared < height || (view->kind == VIEW_CHECKPOINT && shared == history->tip.height) ||
        graph_find(&view->log->graph, (struct point){tip_strand(tip), tip->height, 0}) != NULL)
        return false;
    return history_before(view->log, history, shared + 1, &kept, &need, &err) != 0 ||
           tip->totals.records > kept.records;
}

int log_lost_after(const struct view *view, const struct history *history, uint64_t height,
                   bool *lost, struct error *err)
{
    const struct log_rows rows = log_reader(view->log);
    struct loss *losses;
    size_t count;
    const int code = log_losses_load(&rows, &losses, &count, err);

    *lost = false;
    for (size_t i = 0; code == 0 && i < count; i++)
        *lost |= loss_follows(view, history, height, &losses[i].tip);
    free(losses);
    return code;
}

static void add_missing(json_t *sentences, uint64_t before, uint64_t after, const char *where)
{
    struct buffer text = {0};

    if (json_array_size(sentences) == SENTENCES_MAX)
        json_array_append_new(sentences, json_sentence("and more; see the log's holes file"));
    if (json_array_size(sentences) > SENTENCES_MAX)
        return;
    buffer_print(&text, "lost %s%s: no replica in reach has a copy",
                 records_between(before, after).text, where);
    json_array_append_new(sentences, json_sentence(buffer_text(&text)));
    buffer_free(&text);
}

/* The history that ends in the vertex, unless that is no head. */
static const struct history *head_history(struct log *log, const struct vertex *vertex)
{
    const struct view view = {log, vertex_strand(vertex), vertex->run.tip.height, vertex->run.lane,
                              VIEW_CHECKPOINT};
    const struct history *history = NULL;
    struct error err;

    return !vertex->extended && log_history(&view, &history, &err) == 0 ? history : NULL;
}

/* Finds how many records of the lost history are left; false if it is all there, or shows as a
 * hole, or is no longer wanted. */
static bool loss_stands(struct log *log, const struct loss *loss, uint64_t *records_left)
{
    const uint64_t strand = tip_strand(&loss->tip);

    *records_left = control_cut(&log->control, strand).before.records;
    if (log_cut(log, strand) > loss->tip.height || newest_checkpoint(log) > loss->checkpoint)
        return false;
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct history *history = head_history(log, &log->graph.vertices[i]);
        const uint64_t shared = history != NULL ? history_shared(history, &loss->tip) : 0;
        struct need need = {0};
        struct totals totals;
        struct error err;
        if (shared >= loss->tip.height)
            return false;
        if (shared > 0 && history_before(log, history, shared + 1, &totals, &need, &err) == 0)
            *records_left = MAX(*records_left, totals.records);
    }
    return true;
}

static int list_losses(struct log *log, json_t *sentences, struct error *err)
{
    const struct log_rows rows = log_reader(log);
    struct loss *losses;
    size_t count;
    int code = log_losses_load(&rows, &losses, &count, err);

    if (code == 0 && count > 0)
        code = log_arrange(log, err);
    for (size_t i = 0; code == 0 && i < count; i++) {
        uint64_t left;
        if (loss_stands(log, &losses[i], &left))
            add_missing(sentences, left, losses[i].tip.totals.records, ", then the newest");
    }
    free(losses);
    return code;
}

/* Branches share their past, so `seen` has the runs that have been looked below. Gaps with no
 * record between them are named as one. */
static void list_gaps(struct log *log, const struct history *history, const char *where,
                      struct map *seen, json_t *sentences)
{
    uint64_t before = 0;
    uint64_t after = 0;

    for (size_t i = 0; i < history->count; i++) {
        const uintptr_t run = (uintptr_t)history->segments[i].run;
        struct gap gap;
        if (!history_gap(history, i, &gap) || marks_close_hole(&log->marks, gap.heights) ||
            map_get(seen, KEY_OF(run)) != NULL)
            continue;
        map_put(seen, KEY_OF(run), log);
        if (after > before && gap.before.records != after)
            add_missing(sentences, before, after, where);
        if (gap.before.records != after)
            before = gap.before.records;
        after = gap.after.records;
        if (after == before)
            add_missing(sentences, before, after, where);
    }
    if (after > before)
        add_missing(sentences, before, after, where);
}

int log_list_missing(struct log *log, json_t *sentences, struct error *err)
{
    struct map seen = {0};
    const int code = log_arrange(log, err);

    if (code != 0 || !log_placement(log)->held)
        return code;
    list_gaps(log, &log->main, "", &seen, sentences);
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct vertex *vertex = &log->graph.vertices[i];
        const struct history *history = head_history(log, vertex);
        if (history != NULL &&
            marks_closing(&log->marks, vertex_strand(vertex)).closed < vertex->run.tip.height)
            list_gaps(log, history, " of a branch", &seen, sentences);
    }
    map_clear(&seen, NULL);
    return list_losses(log, sentences, err);
}

void logs_report_losses(struct node *node, struct report *report)
{
    json_t *sentences = must_exist(json_array());
    struct buffer text = {0};
    struct error err;

    for (size_t i = 0; i < logs_count(node); i++) {
        struct log *log = log_at(node, i);
        json_array_clear(sentences);
        if (!log_exists(log) || list_losses(log, sentences, &err) != 0 ||
            json_array_size(sentences) == 0 || !log_placement(log)->held)
            continue;
        text.size = 0;
        buffer_print(&text,
                     "log '%s' %s; start its replicas, import a bundle, or make a checkpoint",
                     shown(log_name(log)).text, json_string_value(json_array_get(sentences, 0)));
        json_array_append_new(report->warnings, json_sentence(buffer_text(&text)));
    }
    buffer_free(&text);
    json_decref(sentences);
}

#include "src/log/history.h"

#include "src/log/fetch.h"
#include "src/log/internal.h"
#include "src/log/writer.h"

void history_free(struct history *history)
{
    free(history->segments);
    *history = (struct history){0};
}

bool log_tag_at(void *log, const struct run *run, uint64_t height, uint64_t *tag)
{
    const struct log_rows rows = log_reader(log);
    struct hash hash = run->tip.hash;
    const bool known = height == run->tip.height ||
                       log_batches_hash(&rows, (struct place){run->lane, height}, &hash, NULL) == 0;

    *tag = hash_tag(&hash);
    return known;
}

int log_tip_at(struct log *log, const struct run *run, uint64_t height, struct tip *out,
               struct need *need, struct error *err)
{
    struct batch batch;

    if (height == run->tip.height) {
        *out = run->tip;
        return 0;
    }
    const int code = log_read_stub(log, run, height, &batch, need, err);
    if (code == 0)
        *out = batch.tip;
    return code;
}

/* Like log_tip_at, but it cannot wait or fail: for a batch that is not at hand it gives the least
 * that is certain. Fetching the batch, or dropping it as damaged, builds the history again. */
static struct tip tip_or_estimate(struct log *log, const struct run *run, uint64_t height)
{
    struct need need = {0};
    struct error err;
    struct tip tip;

    if (log_tip_at(log, run, height, &tip, &need, &err) == 0)
        return tip;
    return (struct tip){.height = height, .lineage = run->tip.lineage, .totals = run->before};
}

/* The highest cut among the strands that lead to `oldest`. */
static struct cut floor_below(const struct log *log, const struct run *oldest)
{
    const struct lineage *lineage = &oldest->tip.lineage;
    struct cut floor = {.height = 1};
    uint64_t end = oldest->first;

    for (size_t i = 0; i < lineage->count; i++) {
        struct cut cut = control_cut(&log->control, lineage->starts[i].strand);
        if (cut.height >= end) {
            cut.before = end == oldest->first ? oldest->before : cut.before;
            cut.height = end;
        }
        if (cut.height > floor.height)
            floor = cut;
        end = lineage->starts[i].first;
    }
    return floor;
}

/* Of the heights that are absent before a segment, those that retention removed are no hole. */
static struct cut floor_of(const struct log *log, const struct history *history, size_t index)
{
    const struct segment *segment = &history->segments[index];

    if (index == 0)
        return history->floor;
    const struct cut next = {.height = segment[-1].last + 1, .before = segment[-1].after};
    struct cut cut = next.height < segment->run->first ? floor_below(log, segment->run) : next;
    cut.before.records = MAX(cut.before.records, next.before.records);
    cut.before.bytes = MAX(cut.before.bytes, next.before.bytes);
    return cut.height > next.height ? cut : next;
}

static void add_difference(struct totals *sum, struct totals from, struct totals to)
{
    sum->records += to.records - MIN(from.records, to.records);
    sum->bytes += to.bytes - MIN(from.bytes, to.bytes);
}

static void sum_up(const struct log *log, struct history *history)
{
    for (size_t i = 0; i < history->count; i++) {
        struct gap gap;
        history->segments[i].floor = floor_of(log, history, i);
        history->outlined |= history->segments[i].run->keeping == KEEPING_OUTLINE;
        if (history_gap(history, i, &gap)) {
            history->gap_count++;
            add_difference(&history->missing, gap.before, gap.after);
        }
        if (i > 0)
            add_difference(&history->trimmed, history->segments[i - 1].after, gap.before);
    }
}

static void build(struct log *log, struct history *history, const struct vertex *top,
                  uint64_t height)
{
    history_free(history);
    history->floor.height = 1;
    if (top == NULL) {
        history->tip = tip_of_charter(&log->charter);
        return;
    }
    history->tip = tip_or_estimate(log, &top->run, height);
    for (const struct vertex *vertex = top; vertex != NULL; vertex = vertex->parent)
        history->count++;
    history->segments = reallocate(NULL, history->count, sizeof *history->segments);

    struct totals after = history->tip.totals;
    size_t index = history->count;
    for (const struct vertex *vertex = top; vertex != NULL; vertex = vertex->parent) {
        history->segments[--index] =
            (struct segment){.run = &vertex->run, .last = height, .after = after};
        height = vertex->parent_height;
        if (vertex->parent == NULL)
            history->floor = floor_below(log, &vertex->run);
        else if (height == vertex->run.first - 1)
            after = vertex->run.before;
        else
            after = tip_or_estimate(log, &vertex->parent->run, height).totals;
    }
    sum_up(log, history);
}

static const struct vertex *natural_main(const struct log *log)
{
    for (size_t i = log->marks.checkpoint_count; i > 0; i--) {
        const struct point point = log->marks.checkpoints[i - 1].point;
        const struct vertex *vertex = graph_find(&log->graph, point);
        if (vertex != NULL)
            return graph_longest(&log->graph, vertex, point.height);
    }
    return graph_longest(&log->graph, NULL, 0);
}

static void choose_main(struct log *log)
{
    const struct tip old = log->main.tip;
    const struct vertex *top = natural_main(log);
    uint64_t height = top != NULL ? top->run.tip.height : 0;
    struct point pin;

    /* What the writer has accepted counts its offsets from the history that it began on. */
    log->main_pinned = false;
    if (writer_pin(log, &pin)) {
        const struct vertex *pinned = graph_find(&log->graph, pin);
        log->main_pinned = pinned != top || pin.height != height;
        top = pinned;
        height = pin.height;
    }
    build(log, &log->main, top, height);
    if (old.height >= log->main.floor.height && history_shared(&log->main, &old) < old.height)
        log->epoch++;
}

int log_arrange(struct log *log, struct error *err)
{
    struct point pin;

    if (!log->marks_loaded) {
        const struct log_rows rows = log_reader(log);
        const int code = marks_load(&log->marks, &rows, err);
        if (code != 0)
            return code;
        log->marks_loaded = true;
        log->arranged = false;
    }
    if (log->arranged && (!log->main_pinned || writer_pin(log, &pin)))
        return 0;
    graph_link(&log->graph, (struct tag_source){log_tag_at, log});
    choose_main(log);
    log->arranged = true;
    return 0;
}

void log_rearrange(struct log *log, const struct vertex *grown)
{
    struct history *main = &log->main;
    struct segment *top =
        log->arranged && main->count > 0 ? &main->segments[main->count - 1] : NULL;

    log->side_view = (struct view){0};
    log->spans_current = false;
    log->generation++;
    log->node->logs->changes++;
    if (grown != NULL && top != NULL && top->run == &grown->run && !log->main_pinned) {
        top->last = grown->run.tip.height;
        top->after = grown->run.tip.totals;
        main->tip = grown->run.tip;
    } else {
        log->arranged = false;
    }
}

int log_history(const struct view *view, const struct history **out, struct error *err)
{
    struct log *log = view->log;
    const int code = log_arrange(log, err);

    *out = view->kind == VIEW_MAIN ? &log->main : &log->side;
    if (code != 0 || view->kind == VIEW_MAIN || slice_equal(KEY_OF(*view), KEY_OF(log->side_view)))
        return code;

    const struct point point = {view->strand, view->height, view->lane};
    const struct vertex *top = graph_find(&log->graph, point);
    if (top == NULL)
        return error_set(err, ENOENT, "that part of log '%s' is gone", shown(log_name(log)).text);
    if (view->kind == VIEW_BRANCH)
        top = graph_longest(&log->graph, top, point.height);
    build(log, &log->side, top, view->kind == VIEW_BRANCH ? top->run.tip.height : point.height);
    log->side_view = *view;
    return 0;
}

const struct spans *log_spans(struct log *log)
{
    if (!log->spans_current) {
        graph_link(&log->graph, (struct tag_source){log_tag_at, log});
        graph_spans(&log->graph, KEEPING_WHOLE, &log->spans);
        log->spans_current = true;
    }
    return &log->spans;
}

size_t history_reaching(const struct history *history, uint64_t height)
{
    size_t low = 0;

    for (size_t high = history->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (history->segments[middle].last < height)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct segment *history_at(const struct history *history, uint64_t height)
{
    const size_t index = history_reaching(history, height);

    return index < history->count && history->segments[index].run->first <= height
               ? &history->segments[index]
               : NULL;
}

static bool has_place(const void *history, struct place place)
{
    const struct segment *segment = history_at(history, place.height);

    return segment != NULL && segment->run->lane == place.lane;
}

struct place_filter history_filter(const struct history *history)
{
    return (struct place_filter){has_place, history};
}

struct point history_end(const struct history *history)
{
    return (struct point){
        .strand = tip_strand(&history->tip),
        .height = history->tip.height,
        .lane = history->count > 0 ? history->segments[history->count - 1].run->lane : 0,
    };
}

bool history_gap(const struct history *history, size_t index, struct gap *out)
{
    const struct segment *segment = &history->segments[index];

    out->heights.first = segment->floor.height;
    out->heights.last = segment->run->first - 1;
    out->after = segment->run->before;
    out->before = segment->floor.before;
    /* Only a writer that signs nonsense can make totals shrink. */
    out->before.records = MIN(out->before.records, out->after.records);
    out->before.bytes = MIN(out->before.bytes, out->after.bytes);
    return out->heights.first <= out->heights.last;
}

struct totals history_start(const struct history *history)
{
    struct gap gap;

    if (history->count == 0)
        return history->tip.totals;
    return history_gap(history, 0, &gap) ? gap.before : gap.after;
}

struct totals history_removed(const struct history *history)
{
    const struct totals start = history_start(history);

    return (struct totals){start.records + history->trimmed.records,
                           start.bytes + history->trimmed.bytes};
}

/* The highest height of `strand` that the lineage, followed up to `top`, passes through. */
static uint64_t lineage_reach(const struct lineage *lineage, uint64_t top, uint64_t strand)
{
    for (size_t i = 0; i < lineage->count; i++) {
        if (lineage->starts[i].strand == strand)
            return top;
        top = lineage->starts[i].first - 1;
    }
    return 0;
}

uint64_t history_shared(const struct history *history, const struct tip *tip)
{
    for (size_t i = history->count; i > 0; i--) {
        const struct segment *segment = &history->segments[i - 1];
        const struct lineage *lineage = &segment->run->tip.lineage;
        uint64_t top = segment->last;
        for (size_t j = 0; j < lineage->count; j++) {
            const uint64_t reach =
                lineage_reach(&tip->lineage, tip->height, lineage->starts[j].strand);
            if (reach > 0)
                return MIN(top, reach);
            top = lineage->starts[j].first - 1;
        }
    }
    return 0;
}

static bool is_beyond(struct totals totals, int64_t time_ns, enum measure measure, uint64_t value)
{
    if (measure == MEASURE_TIME)
        return time_ns > (int64_t)value;
    return (measure == MEASURE_RECORDS ? totals.records : totals.bytes) > value;
}

size_t history_segment_beyond(const struct history *history, enum measure measure, uint64_t value)
{
    size_t low = 0;

    for (size_t high = history->count; low < high;) {
        const size_t middle = low + (high - low) / 2;
        if (is_beyond(history->segments[middle].after, 0, measure, value))
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static int segment_beyond_time(struct log *log, const struct history *history, uint64_t value,
                               size_t *index, struct need *need, struct error *err)
{
    *index = 0;
    for (size_t high = history->count; *index < high;) {
        const size_t middle = *index + (high - *index) / 2;
        const struct segment *segment = &history->segments[middle];
        struct tip tip;
        const int code = log_tip_at(log, segment->run, segment->last, &tip, need, err);
        if (code != 0)
            return code;
        if (is_beyond(tip.totals, tip.time_ns, MEASURE_TIME, value))
            high = middle;
        else
            *index = middle + 1;
    }
    return 0;
}

int history_search(struct log *log, const struct history *history, enum measure measure,
                   uint64_t value, uint64_t *height, struct need *need, struct error *err)
{
    size_t index = history_segment_beyond(history, measure, value);
    int code =
        measure == MEASURE_TIME ? segment_beyond_time(log, history, value, &index, need, err) : 0;

    if (code != 0)
        return code;
    if (index == history->count)
        return error_set(err, ENOENT, "log '%s' has no such record", shown(log_name(log)).text);

    const struct segment *segment = &history->segments[index];
    /* Most reads are at the end, or go on from the last one. */
    const uint64_t guesses[] = {log->last_found, log->last_found + 1, log->last_found - 1,
                                segment->last - 1};
    uint64_t low = segment->run->first;
    uint64_t high = segment->last;
    for (size_t step = 0; low < high; step++) {
        const bool guess = step < COUNT_OF(guesses) && segment->run->keeping != KEEPING_OUTLINE;
        const uint64_t middle = guess ? guesses[step] : low + (high - low) / 2;
        struct tip tip;
        if (middle < low || middle >= high)
            continue;
        code = log_tip_at(log, segment->run, middle, &tip, need, err);
        if (code != 0)
            return code;
        if (is_beyond(tip.totals, tip.time_ns, measure, value))
            high = middle;
        else
            low = middle + 1;
    }
    *height = log->last_found = low;
    return 0;
}

int history_before(struct log *log, const struct history *history, uint64_t height,
                   struct totals *out, struct need *need, struct error *err)
{
    const size_t index = history_reaching(history, height);
    struct tip tip;

    if (index == history->count || height <= history->segments[index].run->first) {
        *out = index == history->count ? history->tip.totals : history->segments[index].run->before;
        return 0;
    }
    const int code = log_tip_at(log, history->segments[index].run, height - 1, &tip, need, err);
    if (code == 0)
        *out = tip.totals;
    return code;
}

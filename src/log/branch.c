/* Reading the shape of a log: branches, heads, holes and checkpoints. */
#include "src/log/branch.h"

#include "src/log/fetch.h"
#include "src/log/records.h"
#include "src/log/shape.h"

#include <string.h>

static struct view view_at(struct log *log, enum view_kind kind, const struct run *run,
                           uint64_t height)
{
    return (struct view){log, tip_strand(&run->tip), height, run->lane, kind};
}

static bool is_closed(const struct log *log, const struct vertex *vertex)
{
    return marks_closing(&log->marks, vertex_strand(vertex)).closed >= vertex->run.tip.height;
}

/* Sets each vertex's scratch to the highest of its heights that is on main. */
static void mark_main(struct log *log)
{
    for (size_t i = 0; i < log->graph.count; i++)
        log->graph.vertices[i].scratch = 0;
    for (size_t i = 0; i < log->main.count; i++) {
        const struct segment *segment = &log->main.segments[i];
        graph_at(&log->graph, (struct place){segment->run->lane, segment->last})->scratch =
            segment->last;
    }
}

static int compare_sides(const void *a, const void *b)
{
    return tip_compare(&((const struct side_branch *)b)->head->run.tip,
                       &((const struct side_branch *)a)->head->run.tip);
}

/* Walks down from the head, taking what neither main nor a longer branch has. */
static void claim(struct side_branch *side, struct vertex *vertex)
{
    for (uint64_t top = vertex->run.tip.height; vertex != NULL && vertex->scratch < top;) {
        const uint64_t taken = vertex->scratch;
        side->start = vertex;
        side->first = MAX(taken + 1, vertex->run.first);
        vertex->scratch = top;
        top = vertex->parent_height;
        vertex = taken == 0 ? vertex->parent : NULL;
    }
}

size_t log_side_branches(struct log *log, struct side_branch **out)
{
    struct side_branch *sides = NULL;
    size_t count = 0;

    mark_main(log);
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct vertex *vertex = &log->graph.vertices[i];
        if (!vertex->extended && vertex->scratch < vertex->run.tip.height) {
            sides = grow(sides, count, sizeof *sides);
            sides[count++] = (struct side_branch){.head = vertex, .closed = is_closed(log, vertex)};
        }
    }
    sort(sides, count, sizeof *sides, compare_sides);
    for (size_t i = 0; i < count; i++)
        claim(&sides[i], &log->graph.vertices[sides[i].head - log->graph.vertices]);
    *out = sides;
    return count;
}

/* Without the key, or without a record, the first batch lends its hash to the name. */
static int describe_branch(struct log *log, const struct side_branch *side, struct branch *out,
                           struct need *need, struct error *err)
{
    const struct run *head = &side->head->run;
    const struct view whole = view_at(log, VIEW_CHECKPOINT, head, head->tip.height);
    const struct history *history;
    struct totals before = {0};
    struct record record;
    struct opened *opened;
    struct tip first;
    int code = log_history(&whole, &history, err);

    if (code == 0)
        code = history_before(log, history, side->first, &before, need, err);
    if (code == 0)
        code = log_tip_at(log, &side->start->run, side->first, &first, need, err);
    if (code != 0)
        return code;
    struct address address = {before.records + 1, first.hash, HASH_SIZE};
    if (!log->charter.policy.encrypt || log->secrets.can_read) {
        code = history_open_record(log, history, address.number, &opened, need, err);
        if (code == 0 && opened_record(log, opened, address.number, true, &record, err) == 0)
            address = record.address;
    }
    *out = (struct branch){
        .view = view_at(log, VIEW_BRANCH, &side->start->run, side->first),
        .name = address_format(&address),
        .forked_after = before.records,
        .last = head->tip.totals.records,
        .closed = side->closed,
    };
    return code == EAGAIN ? code : 0;
}

/* A hole can make one history look like two, so the replicas are asked first. */
static int enter(struct log *log, struct need *need, struct error *err)
{
    const struct view view = view_main(log);
    const struct history *history;
    int code = view_enter(&view, false, &history, need, err);

    if (code == 0)
        code = need_commit(log, need);
    return code != 0 || history->outlined ? code : need_gaps(log, history, 0, need);
}

int log_branches(struct log *log, struct branch **out, size_t *count, struct need *need,
                 struct error *err)
{
    struct side_branch *sides;
    int code = enter(log, need, err);

    if (code != 0)
        return code;
    const size_t side_count = log_side_branches(log, &sides);
    struct branch *branches = reallocate(NULL, side_count + 1, sizeof *branches);
    branches[0] = (struct branch){view_main(log), {"main"}, 0, log->main.tip.totals.records, false};
    for (size_t i = 0; code == 0 && i < side_count; i++)
        code = describe_branch(log, &sides[i], &branches[i + 1], need, err);
    free(sides);
    if (code != 0) {
        free(branches);
        return code;
    }
    *out = branches;
    *count = side_count + 1;
    return 0;
}

int log_find_branch(struct log *log, const char *name, struct branch *out, struct need *need,
                    struct error *err)
{
    struct address wanted;
    const bool is_address = address_parse(name, &wanted) && wanted.hash_size > 0;
    struct branch *branches = NULL;
    size_t count = 0;
    int code = log_branches(log, &branches, &count, need, err);

    if (code != 0)
        return code;
    code = log_fail(log, err, ENOENT, "has no branch '%s'; see 'ls branches'", shown(name).text);
    for (size_t i = 0; code != 0 && i < count; i++) {
        struct address own;
        if (strcmp(branches[i].name.text, name) == 0 ||
            (is_address && address_parse(branches[i].name.text, &own) &&
             own.number == wanted.number && address_matches(&wanted, &own.hash))) {
            *out = branches[i];
            code = 0;
        }
    }
    free(branches);
    return code;
}

/* The newest checkpoint is always on main. */
static uint64_t checkpoint_height(const struct log *log)
{
    for (size_t i = log->marks.checkpoint_count; i > 0; i--) {
        if (graph_find(&log->graph, log->marks.checkpoints[i - 1].point) != NULL)
            return log->marks.checkpoints[i - 1].point.height;
    }
    return 0;
}

static int compare_heads(const void *a, const void *b)
{
    const struct head *x = a;
    const struct head *y = b;

    if (x->main != y->main)
        return x->main ? -1 : 1;
    if (x->address.number != y->address.number)
        return COMPARE(y->address.number, x->address.number);
    return slice_compare(BYTES_OF(y->address.hash), BYTES_OF(x->address.hash));
}

int log_heads(struct log *log, struct head **out, size_t *count, struct need *need,
              struct error *err)
{
    const int code = enter(log, need, err);

    if (code != 0)
        return code;
    const uint64_t checkpoint = checkpoint_height(log);
    *out = reallocate(NULL, log->graph.count, sizeof **out);
    *count = 0;
    mark_main(log);
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct vertex *vertex = &log->graph.vertices[i];
        const struct tip *tip = &vertex->run.tip;
        const bool on_main = vertex->scratch == tip->height;
        if (vertex->followed || (on_main ? tip->height < checkpoint : is_closed(log, vertex)))
            continue;
        (*out)[(*count)++] = (struct head){
            .view = view_at(log, VIEW_CHECKPOINT, &vertex->run, tip->height),
            .address = {tip->totals.records, tip->last_record, HASH_SIZE},
            .main = on_main && tip->height == log->main.tip.height,
        };
    }
    sort(*out, *count, sizeof **out, compare_heads);
    return 0;
}

size_t history_holes(const struct log *log, const struct history *history, bool with_trimmed,
                     struct hole **out)
{
    size_t count = 0;
    struct gap gap;

    *out = NULL;
    for (size_t i = 0; i < history->count; i++) {
        const bool missing = history_gap(history, i, &gap);
        const uint64_t held = i > 0 ? history->segments[i - 1].after.records : gap.before.records;
        if (with_trimmed && held < gap.before.records) {
            *out = grow(*out, count, sizeof **out);
            (*out)[count++] = (struct hole){held + 1, gap.before.records, false, true};
        }
        if (missing) {
            *out = grow(*out, count, sizeof **out);
            (*out)[count++] = (struct hole){gap.before.records + 1, gap.after.records,
                                            marks_close_hole(&log->marks, gap.heights), false};
        }
    }
    return count;
}

int view_holes(const struct view *view, struct hole **out, size_t *count, struct need *need,
               struct error *err)
{
    const struct history *history;
    const int code = view_enter(view, false, &history, need, err);

    if (code == 0)
        *count = history_holes(view->log, history, true, out);
    return code;
}

int log_checkpoints(struct log *log, struct checkpoint **out, size_t *count, struct need *need,
                    struct error *err)
{
    const struct marks *marks = &log->marks;
    const int code = enter(log, need, err);

    if (code != 0)
        return code;
    *out = reallocate(NULL, marks->checkpoint_count, sizeof **out);
    *count = 0;
    for (size_t i = 0; i < marks->checkpoint_count; i++) {
        const struct mark *mark = &marks->checkpoints[i];
        const struct vertex *vertex = graph_find(&log->graph, mark->point);
        if (vertex != NULL && marks_find(marks, mark->name) == mark)
            (*out)[(*count)++] = (struct checkpoint){
                .view = view_at(log, VIEW_CHECKPOINT, &vertex->run, mark->point.height),
                .name = mark->name,
                .sequence = mark->sequence,
                .last = mark->records,
                .time_ns = mark->time_ns,
            };
    }
    return 0;
}

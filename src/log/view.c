/* A view's records, by number and by address. */
#include "src/log/cache.h"
#include "src/log/fetch.h"
#include "src/log/records.h"

#include <inttypes.h>

struct view view_main(struct log *log)
{
    return (struct view){.log = log, .kind = VIEW_MAIN};
}

int records_enter(const struct view *view, const struct history **out, struct need *need,
                  struct error *err)
{
    const int code = view_enter(view, true, out, need, err);

    return code != 0 || view->kind != VIEW_MAIN ? code : need_commit(view->log, need);
}

struct view_summary history_summary(const struct history *history)
{
    struct view_summary summary = {.modified_ns = history->tip.time_ns};

    for (size_t i = 0; i < history->count && summary.first == 0; i++) {
        if (history->segments[i].after.records > history->segments[i].run->before.records)
            summary.first = history->segments[i].run->before.records + 1;
    }
    for (size_t i = history->count; i > 0 && summary.last == 0; i--) {
        if (history->segments[i - 1].after.records > history->segments[i - 1].run->before.records)
            summary.last = history->segments[i - 1].after.records;
    }
    if (summary.first != 0)
        summary.held = history->tip.totals.records - history_removed(history).records -
                       history->missing.records;
    return summary;
}

int view_summary(const struct view *view, struct view_summary *out, struct need *need,
                 struct error *err)
{
    const struct history *history;
    int code = records_enter(view, &history, need, err);

    if (code == 0)
        code = need_gaps(view->log, history, 0, need);
    if (code == 0)
        *out = history_summary(history);
    return code;
}

static int no_record(const struct log *log, uint64_t number, struct error *err)
{
    log_fail(log, err, ENOENT, "has no record %" PRIu64 " here", number);
    return ENOENT;
}

int history_open_record(struct log *log, const struct history *history, uint64_t number,
                        struct opened **out, struct need *need, struct error *err)
{
    const size_t index = history_segment_beyond(history, MEASURE_RECORDS, number - 1);
    uint64_t height;
    struct gap gap;

    if (number == 0 || index == history->count)
        return no_record(log, number, err);
    const struct run *run = history->segments[index].run;
    if (number <= run->before.records) {
        if (history_gap(history, index, &gap) && number > gap.before.records &&
            need_gap(log, gap.heights, need) != 0)
            return EAGAIN;
        return no_record(log, number, err);
    }
    const int code = history_search(log, history, MEASURE_RECORDS, number - 1, &height, need, err);
    return code != 0 ? code : cache_open(log, run, height, out, need, err);
}

static int record_in(struct log *log, const struct history *history, const struct address *address,
                     bool with_hashes, struct record *out, struct need *need, struct error *err)
{
    struct opened *opened;
    int code = history_open_record(log, history, address->number, &opened, need, err);

    if (code == 0)
        code = opened_record(log, opened, address->number, with_hashes || address->hash_size > 0,
                             out, err);
    if (code == 0 && !address_matches(address, &out->address.hash))
        return no_record(log, address->number, err);
    return code;
}

int log_find_record(struct log *log, const struct address *address, struct view *view,
                    struct record *out, struct need *need, struct error *err)
{
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        const struct history *history;
        if (address->number <= run->before.records || address->number > run->tip.totals.records)
            continue;
        *view =
            (struct view){log, tip_strand(&run->tip), run->tip.height, run->lane, VIEW_CHECKPOINT};
        int code = log_history(view, &history, err);
        if (code == 0)
            code = record_in(log, history, address, true, out, need, err);
        if (code != ENOENT)
            return code;
    }
    return no_record(log, address->number, err);
}

int view_record(const struct view *view, const struct address *address, bool with_hashes,
                struct record *out, struct need *need, struct error *err)
{
    struct log *log = view->log;
    const struct history *history;
    struct view other;
    int code = view_enter(view, true, &history, need, err);

    if (code == 0 && view->kind == VIEW_MAIN && address->number > history->tip.totals.records)
        code = need_commit(log, need);
    if (code != 0)
        return code;
    code = record_in(log, history, address, with_hashes, out, need, err);
    if (code == ENOENT && address->hash_size > 0)
        code = log_find_record(log, address, &other, out, need, err);
    /* A whole address shows that the record exists, so a replica that is ahead may have it. */
    if (code == ENOENT && address->hash_size > 0 && need->reads == 0 && need_news(need) != 0)
        return EAGAIN;
    return code;
}

int view_records_from(const struct view *view, uint64_t from, uint64_t *first, uint64_t *last,
                      struct need *need, struct error *err)
{
    const struct history *history;
    int code = records_enter(view, &history, need, err);

    if (code == 0)
        code = need_gaps(view->log, history, 0, need);
    if (code != 0)
        return code;
    from = MAX(from, 1);
    for (size_t i = history_segment_beyond(history, MEASURE_RECORDS, from - 1); i < history->count;
         i++) {
        *first = MAX(from, history->segments[i].run->before.records + 1);
        *last = history->segments[i].after.records;
        if (*first <= *last)
            return 0;
    }
    return no_record(view->log, from, err);
}

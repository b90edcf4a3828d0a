/* Contents made of records' bodies: `stream`, `tail/N` and `tail/since@TIME`. Their source is the
 * bodies of the whole history, at the offsets that the batches' totals give. */
#include "src/log/content.h"
#include "src/log/fetch.h"
#include "src/log/records.h"

int stream_lay_out(struct content *content, const struct history *history, struct need *need)
{
    if (need_gaps(content->view.log, history, content->laid_out + 1, need) != 0)
        return EAGAIN;
    /* What retention took before the content saw it is passed over like a hole. */
    for (size_t i = history_reaching(history, content->laid_out + 1); i < history->count; i++) {
        const struct segment *segment = &history->segments[i];
        const uint64_t from = i > 0 ? segment[-1].after.bytes : 0;
        if (segment->run->first - 1 > content->laid_out)
            layout_skip(&content->layout, MAX(from, content->laid_out_bytes),
                        segment->run->before.bytes);
    }
    content->laid_out = MAX(content->laid_out, history->tip.height);
    content->laid_out_bytes = MAX(content->laid_out_bytes, history->tip.totals.bytes);
    return 0;
}

int stream_source_read(struct log *log, const struct history *history, uint64_t offset, size_t size,
                       struct buffer *out, struct need *need, struct error *err)
{
    const size_t index = history_segment_beyond(history, MEASURE_BYTES, offset);
    struct opened *opened;
    uint64_t height;
    struct gap gap;

    if (index == history->count || offset < history->segments[index].run->before.bytes) {
        if (index < history->count && history_gap(history, index, &gap) &&
            need_gap(log, gap.heights, need) != 0)
            return EAGAIN;
        return log_fail(log, err, EIO, "has lost or trimmed those records since this was opened");
    }
    int code = history_search(log, history, MEASURE_BYTES, offset, &height, need, err);
    if (code == 0)
        code = cache_open(log, history->segments[index].run, height, &opened, need, err);
    if (code != 0)
        return code;
    const uint64_t skip = offset - opened->batch.before.bytes;
    if (skip >= opened->payload.size.bytes)
        return log_fail(log, err, EIO, "has batches whose sizes do not add up");
    buffer_put(out, opened->payload.body.data + skip, MIN(size, opened->payload.size.bytes - skip));
    return 0;
}

/* From `start` of the source, which lies in the batch after `below` or later. */
static int open_from(struct content **out, const struct view *view, const struct history *history,
                     uint64_t below, uint64_t start, bool grows, struct need *need)
{
    struct content *content = content_new(view, history);

    layout_skip(&content->layout, 0, start);
    content->laid_out = below;
    content->laid_out_bytes = start;
    if (stream_lay_out(content, history, need) != 0) {
        content_close(content);
        return EAGAIN;
    }
    content->end = grows ? UINT64_MAX : history->tip.totals.bytes;
    content->edition = layout_edition(&content->layout, content->epoch) ^ content->end;
    *out = content;
    return 0;
}

int content_open_stream(struct content **out, const struct view *view, struct need *need,
                        struct error *err)
{
    const struct history *history;
    const int code = records_enter(view, &history, need, err);

    return code != 0 ? code : open_from(out, view, history, 0, 0, true, need);
}

/* The number of the oldest among the last `count` records held, or 0 to take them all. */
static int count_back(struct log *log, const struct history *history, uint64_t count,
                      uint64_t *number, struct need *need)
{
    *number = 0;
    for (size_t i = history->count; i > 0; i--) {
        const struct segment *segment = &history->segments[i - 1];
        const uint64_t held = segment->after.records - segment->run->before.records;
        if (count <= held) {
            *number = segment->after.records - count + 1;
            return need_gaps(log, history, segment->last, need);
        }
        count -= held;
    }
    return need_gaps(log, history, 0, need);
}

int content_open_tail(struct content **out, const struct view *view, uint64_t count,
                      struct need *need, struct error *err)
{
    struct log *log = view->log;
    const struct history *history;
    struct opened *opened;
    struct record record;
    uint64_t number = 0;
    int code = records_enter(view, &history, need, err);

    if (code == 0 && count == 0)
        return open_from(out, view, history, history->tip.height, history->tip.totals.bytes, false,
                         need);
    if (code == 0)
        code = count_back(log, history, count, &number, need);
    if (code == 0 && number == 0)
        return open_from(out, view, history, 0, 0, false, need);
    if (code == 0)
        code = history_open_record(log, history, number, &opened, need, err);
    if (code == 0)
        code = opened_record(log, opened, number, false, &record, err);
    if (code != 0)
        return code;
    const uint64_t inside = (uint64_t)(record.body.data - opened->payload.body.data);
    return open_from(out, view, history, opened->batch.tip.height,
                     opened->batch.before.bytes + inside, false, need);
}

int content_open_since(struct content **out, const struct view *view, int64_t time_ns,
                       struct need *need, struct error *err)
{
    struct log *log = view->log;
    const struct history *history;
    struct opened *opened;
    uint64_t height;
    int code = records_enter(view, &history, need, err);

    if (code == 0 && !history->outlined)
        code = need_gaps(log, history, 0, need);
    if (code != 0)
        return code;
    code = history_search(log, history, MEASURE_TIME, (uint64_t)MAX(time_ns, INT64_MIN + 1) - 1,
                          &height, need, err);
    if (code == ENOENT)
        return open_from(out, view, history, history->tip.height, history->tip.totals.bytes, false,
                         need);
    if (code == 0)
        code = cache_open(log, history_at(history, height)->run, height, &opened, need, err);
    if (code != 0)
        return code;

    const struct payload *payload = &opened->payload;
    size_t piece = 0;
    while (piece < payload->piece_count && payload->pieces[piece].time_ns < time_ns)
        piece++;
    const uint64_t inside =
        piece < payload->piece_count ? payload->pieces[piece].offset : payload->size.bytes;
    return open_from(out, view, history, height, opened->batch.before.bytes + inside, false, need);
}

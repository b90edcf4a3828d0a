/* Adding, reading and deleting batches. */
#include "src/store/log_recovery.h"
#include "src/store/log_rows.h"

#include <inttypes.h>

static uint64_t key_of(const struct log_rows *rows, struct place place)
{
    return place_key(rows->slot, place.lane, place.height);
}

static int missing(struct place place, struct error *err)
{
    return error_set(err, ENOENT, "batch %" PRIu64 " is not in the store", place.height);
}

int log_batches_hash(const struct log_rows *rows, struct place place, struct hash *out,
                     struct error *err)
{
    struct query query = query_start(rows->sql, "SELECT hash FROM batches WHERE place = ?");

    query_bind_u64(&query, key_of(rows, place));
    const bool found = query_row(&query);
    if (found)
        query_fixed(&query, 0, out, sizeof *out);
    const int code = query_finish(&query, err);
    return code != 0 || found ? code : missing(place, err);
}

int log_batches_read(const struct log_rows *rows, struct place place, bool with_body,
                     struct buffer *wire, struct batch *out, struct error *err)
{
    struct query query =
        with_body ? query_start(rows->sql, "SELECT hash, stub, body FROM batches WHERE place = ?")
                  : query_start(rows->sql, "SELECT hash, stub FROM batches WHERE place = ?");
    struct hash hash = {{0}};

    wire->size = 0;
    *out = (struct batch){0};
    query_bind_u64(&query, key_of(rows, place));
    const bool found = query_row(&query);
    if (found) {
        struct reader reader = reader_of(query_blob(&query, 0));
        read_into(&reader, &hash, sizeof hash);
        buffer_put_slice(wire, query_blob(&query, 1));
        if (with_body)
            buffer_put_slice(wire, query_blob(&query, 2));
    }
    const int code = query_finish(&query, err);
    if (code != 0 || !found)
        return code != 0 ? code : missing(place, err);
    if (batch_parse(out, buffer_slice(wire), NULL) != 0 || !hash_equal(&hash, &out->tip.hash) ||
        out->tip.height != place.height || batch_check_body(out, NULL) != 0 ||
        (with_body && !out->whole))
        return error_set(err, EBADMSG, "batch %" PRIu64 " is damaged", place.height);
    return 0;
}

static int insert_marks(const struct log_rows *rows, struct place place, const struct batch *batch,
                        struct error *err)
{
    if (!entries_have_marks(batch->entries))
        return 0;
    struct query query =
        query_start(rows->sql, "INSERT OR REPLACE INTO marks VALUES (?, ?, ?, ?, ?, ?)");
    query_bind_u64(&query, key_of(rows, place));
    query_bind_u64(&query, tip_strand(&batch->tip));
    query_bind_u64(&query, batch->tip.totals.records);
    query_bind_u64(&query, (uint64_t)batch->tip.time_ns);
    query_bind_u64(&query, hash_tag(&batch->tip.hash));
    query_bind_blob(&query, batch->entries);
    return query_run(&query, err);
}

static int insert(const struct log_rows *rows, struct place place, const struct batch *batch,
                  struct run_changes *changes, struct error *err)
{
    struct query query =
        query_start(rows->sql, "INSERT OR REPLACE INTO batches VALUES (?, ?, ?, ?)");
    const struct run run = {
        .lane = place.lane,
        .keeping = batch->whole ? KEEPING_WHOLE : KEEPING_STUBS,
        .first = place.height,
        .previous_tag = hash_tag(&batch->previous),
        .before = batch->before,
        .tip = batch->tip,
    };

    query_bind_u64(&query, key_of(rows, place));
    query_bind_blob(&query, BYTES_OF(batch->tip.hash));
    query_bind_blob(&query, batch->stub);
    if (batch->whole)
        query_bind_blob(&query, batch->body);
    else
        query_bind_null(&query);
    if (batch->whole)
        log_memo_tip(rows, &batch->tip);
    int code = query_run(&query, err);
    if (code == 0)
        code = insert_marks(rows, place, batch, err);
    if (code == 0)
        code = log_files_add(rows, place, batch, err);
    return code != 0 ? code : log_runs_add(rows, run, changes, err);
}

/* The part of `run` below `batch`, which tells all but the time of what it follows. */
static struct run run_below(const struct run *run, const struct batch *batch)
{
    struct run lower = *run;

    lower.tip.height = batch->tip.height - 1;
    lower.tip.hash = batch->previous;
    lower.tip.totals = batch->before;
    lower.tip.last_record = batch->previous_record;
    lower.tip.time_ns = batch->tip.time_ns;
    return lower;
}

static struct run run_above(const struct run *run, const struct tip *tip)
{
    struct run upper = *run;

    upper.first = tip->height + 1;
    upper.previous_tag = hash_tag(&tip->hash);
    upper.before = tip->totals;
    return upper;
}

/* Whether `run` has this very batch. An outline can only go by the strand. */
static int run_has(const struct log_rows *rows, const struct run *run, const struct batch *batch,
                   bool *has, struct error *err)
{
    struct hash hash = run->tip.hash;
    int code = 0;

    *has = tip_strand(&run->tip) == tip_strand(&batch->tip);
    if (*has && batch->tip.height < run->tip.height) {
        if (run->keeping == KEEPING_OUTLINE)
            return 0;
        code = log_batches_hash(rows, (struct place){run->lane, batch->tip.height}, &hash, err);
    }
    *has = *has && hash_equal(&hash, &batch->tip.hash);
    return code == ENOENT ? 0 : code;
}

/* How well a free place suits the batch: beside its predecessor, beside its successor, or not. */
static int lane_fit(const struct log_rows *rows, uint32_t lane, const struct batch *batch, int *fit,
                    struct error *err)
{
    struct run run;
    int code = log_runs_at(rows, (struct place){lane, batch->tip.height - 1}, &run, err);

    *fit = 2;
    if (code != 0 || (run.first != 0 && hash_equal(&run.tip.hash, &batch->previous)))
        return code;
    code = log_runs_at(rows, (struct place){lane, batch->tip.height + 1}, &run, err);
    *fit = code == 0 && run.first != 0 && run.previous_tag == hash_tag(&batch->tip.hash);
    return code;
}

static int add_again(const struct log_rows *rows, const struct run *run, const struct batch *batch,
                     enum add_outcome *outcome, struct run_changes *changes, struct error *err)
{
    const uint64_t height = batch->tip.height;
    const struct run lower = run_below(run, batch);
    const struct run upper = run_above(run, &batch->tip);

    if (run->keeping >= (batch->whole ? KEEPING_WHOLE : KEEPING_STUBS)) {
        *outcome = ADD_REPEATED;
        return 0;
    }
    const int code = log_runs_split(rows, run, height > run->first ? &lower : NULL,
                                    height < run->tip.height ? &upper : NULL, changes, err);
    return code != 0 ? code : insert(rows, (struct place){run->lane, height}, batch, changes, err);
}

int log_batches_add(const struct log_rows *rows, const struct batch *batch, bool may_branch,
                    enum add_outcome *outcome, struct place *place, struct run_changes *changes,
                    struct error *err)
{
    uint32_t lanes;
    int best_fit = -1;
    int code = log_runs_lanes(rows, &lanes, err);

    *outcome = ADD_STORED;
    *place = (struct place){.lane = lanes, .height = batch->tip.height};
    for (uint32_t lane = 0; code == 0 && lane < lanes; lane++) {
        struct run run;
        bool has = false;
        int fit = -1;
        code = log_runs_at(rows, (struct place){lane, place->height}, &run, err);
        if (code == 0)
            code = run.first != 0 ? run_has(rows, &run, batch, &has, err)
                                  : lane_fit(rows, lane, batch, &fit, err);
        if (has || fit > best_fit) {
            best_fit = fit;
            place->lane = lane;
        }
        if (code == 0 && has)
            return add_again(rows, &run, batch, outcome, changes, err);
    }
    if (code != 0)
        return code;
    if (place->lane == LANES_MAX || (!may_branch && best_fit < 1)) {
        *outcome = ADD_TOO_MANY_HEADS;
        return 0;
    }
    return insert(rows, *place, batch, changes, err);
}

static bool unreadable(int code)
{
    return code == ENOENT || code == EBADMSG;
}

/* Finds what stays of `run` on either side of `gone`. A damaged neighbour goes too. */
static int find_remains(const struct log_rows *rows, const struct run *run, struct stretch *gone,
                        struct run *lower, struct run *upper, struct error *err)
{
    struct buffer wire = {0};
    struct batch batch;
    int code = 0;

    *lower = *run;
    *upper = *run;
    if (run->keeping == KEEPING_OUTLINE) {
        /* With no batch to say where it ends, an outline can only lose its start. */
        gone->first = run->first;
        *upper = run_above(run, &(struct tip){.height = gone->last, .totals = gone->after});
        return 0;
    }
    for (; gone->first > run->first; gone->first--) {
        code = log_batches_read(rows, (struct place){run->lane, gone->first - 1}, false, &wire,
                                &batch, err);
        if (code == 0)
            lower->tip = batch.tip;
        if (!unreadable(code))
            break;
    }
    for (; (code == 0 || unreadable(code)) && gone->last < run->tip.height; gone->last++) {
        code = log_batches_read(rows, (struct place){run->lane, gone->last + 1}, false, &wire,
                                &batch, err);
        if (code == 0) {
            const struct run below = run_below(run, &batch);
            *upper = run_above(run, &below.tip);
            break;
        }
    }
    buffer_free(&wire);
    return unreadable(code) ? 0 : code;
}

static int delete_range(const struct log_rows *rows, const char *text, const struct stretch *gone,
                        struct error *err)
{
    struct query query = query_start(rows->sql, text);

    query_bind_u64(&query, place_key(rows->slot, gone->lane, gone->first));
    query_bind_u64(&query, place_key(rows->slot, gone->lane, gone->last));
    return query_run(&query, err);
}

/* Takes the batches' files out of the index, and describes the batches in `outline`. Its `first` is
 * left 0 if one could not be read. */
static int unindex(const struct log_rows *rows, const struct stretch *gone, struct run *outline,
                   struct error *err)
{
    struct buffer wire = {0};
    int code = 0;

    for (uint64_t height = gone->first; code == 0 && height <= gone->last; height++) {
        const struct place place = {gone->lane, height};
        struct batch batch;
        code = log_batches_read(rows, place, false, &wire, &batch, err);
        if (code != 0)
            break;
        if (height == gone->first) {
            outline->previous_tag = hash_tag(&batch.previous);
            outline->before = batch.before;
        }
        outline->tip = batch.tip;
        code = log_files_remove(rows, place, &batch, gone->leave_outline, err);
    }
    buffer_free(&wire);
    outline->first = code == 0 ? gone->first : 0;
    return unreadable(code) ? log_files_remove_range(rows, gone, err) : code;
}

int log_batches_drop(const struct log_rows *rows, const struct stretch *stretch,
                     struct run_changes *changes, struct error *err)
{
    struct stretch gone = *stretch;
    struct run outline = {.lane = gone.lane, .keeping = KEEPING_OUTLINE};
    struct run run;
    struct run lower;
    struct run upper;
    int code = log_runs_at(rows, (struct place){gone.lane, gone.first}, &run, err);

    if (code != 0 || run.first == 0 || tip_strand(&run.tip) != gone.strand ||
        (gone.leave_outline && run.keeping == KEEPING_OUTLINE))
        return code;
    gone.last = MIN(gone.last, run.tip.height);
    code = find_remains(rows, &run, &gone, &lower, &upper, err);
    if (code == 0)
        code = unindex(rows, &gone, &outline, err);
    if (code == 0)
        code = delete_range(rows, "DELETE FROM batches WHERE place BETWEEN ? AND ?", &gone, err);
    if (code == 0)
        code = log_runs_split(rows, &run, gone.first > run.first ? &lower : NULL,
                              gone.last < run.tip.height ? &upper : NULL, changes, err);
    if (code != 0)
        return code;
    if (gone.leave_outline && outline.first != 0)
        return log_runs_add(rows, outline, changes, err);
    return delete_range(rows, "DELETE FROM marks WHERE place BETWEEN ? AND ?", &gone, err);
}

int log_batches_index(const struct log_rows *rows, const struct stretch *stretch, struct error *err)
{
    struct buffer wire = {0};
    int code = 0;

    for (uint64_t height = stretch->first; code == 0 && height <= stretch->last; height++) {
        const struct place place = {stretch->lane, height};
        struct batch batch;
        code = log_batches_read(rows, place, false, &wire, &batch, err);
        if (code == 0)
            code = log_files_add(rows, place, &batch, err);
        if (unreadable(code))
            code = 0;
    }
    buffer_free(&wire);
    return code;
}

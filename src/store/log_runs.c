/* The runs of a log, kept in step with its batches so that opening it reads no batch. */
#include "src/store/log_rows.h"

static void run_put(struct buffer *out, const struct run *run)
{
    buffer_put_varint(out, run->keeping);
    buffer_put_u64(out, run->previous_tag);
    buffer_put_varint(out, run->before.records);
    buffer_put_varint(out, run->before.bytes);
    buffer_put_varint(out, run->tip.height);
    buffer_put_slice(out, BYTES_OF(run->tip.hash));
    lineage_put(out, &run->tip.lineage);
    buffer_put_varint(out, run->tip.totals.records);
    buffer_put_varint(out, run->tip.totals.bytes);
    buffer_put_slice(out, BYTES_OF(run->tip.last_record));
    buffer_put_u64(out, (uint64_t)run->tip.time_ns);
}

/* From a row of (place, run). */
static bool run_read(struct query *query, struct run *run)
{
    const struct place place = place_of_key(query_u64(query, 0));
    struct reader reader = reader_of(query_blob(query, 1));

    *run = (struct run){.lane = place.lane, .first = place.height};
    run->keeping = (enum keeping)read_bounded(&reader, KEEPING_WHOLE);
    run->previous_tag = read_u64(&reader);
    run->before.records = read_varint(&reader);
    run->before.bytes = read_varint(&reader);
    run->tip.height = read_bounded(&reader, HEIGHT_MAX);
    read_into(&reader, &run->tip.hash, sizeof run->tip.hash);
    lineage_read(&reader, run->tip.height, &run->tip.lineage);
    run->tip.totals.records = read_varint(&reader);
    run->tip.totals.bytes = read_varint(&reader);
    read_into(&reader, &run->tip.last_record, sizeof run->tip.last_record);
    run->tip.time_ns = (int64_t)read_u64(&reader);
    return reader_done(&reader) && run->first > 0 && run->first <= run->tip.height;
}

static int finish(struct query *query, bool sound, struct error *err)
{
    const int code = query_finish(query, err);

    return code != 0 || sound ? code : error_set(err, EUCLEAN, "the table of runs is damaged");
}

int log_runs_each(const struct log_rows *rows, void (*visit)(void *context, const struct run *run),
                  void *context, struct error *err)
{
    struct query query =
        log_query_all(rows, "SELECT place, run FROM runs WHERE place BETWEEN ? AND ? ORDER BY 1");
    bool sound = true;

    while (sound && query_row(&query)) {
        struct run run;
        sound = run_read(&query, &run);
        if (sound)
            visit(context, &run);
    }
    return finish(&query, sound, err);
}

int log_runs_at(const struct log_rows *rows, struct place place, struct run *out, struct error *err)
{
    struct query query = query_start(
        rows->sql,
        "SELECT place, run FROM runs WHERE place BETWEEN ? AND ? ORDER BY 1 DESC LIMIT 1");

    query_bind_u64(&query, place_key(rows->slot, place.lane, 0));
    query_bind_u64(&query, place_key(rows->slot, place.lane, place.height));
    const bool found = query_row(&query);
    const bool sound = !found || run_read(&query, out);
    if (!found || out->tip.height < place.height)
        *out = (struct run){0};
    return finish(&query, sound, err);
}

int log_runs_lanes(const struct log_rows *rows, uint32_t *lanes, struct error *err)
{
    struct query query = log_query_all(
        rows, "SELECT place FROM runs WHERE place BETWEEN ? AND ? ORDER BY 1 DESC LIMIT 1");

    *lanes = query_row(&query) ? place_of_key(query_u64(&query, 0)).lane + 1 : 0;
    return query_finish(&query, err);
}

static void note_change(struct run_changes *changes, const struct run *run, bool removed)
{
    struct run_change *last = changes->count > 0 ? &changes->changes[changes->count - 1] : NULL;

    /* A page of batches mostly grows one run. */
    if (last == NULL || last->run.lane != run->lane || last->run.first != run->first) {
        changes->changes = grow(changes->changes, changes->count, sizeof *changes->changes);
        last = &changes->changes[changes->count++];
    }
    *last = (struct run_change){.removed = removed, .run = *run};
}

static int save(const struct log_rows *rows, const struct run *run, struct run_changes *changes,
                struct error *err)
{
    struct query query = query_start(
        rows->sql, "INSERT INTO runs VALUES (?, ?) ON CONFLICT DO UPDATE SET run = excluded.run");
    struct buffer encoded = {0};

    run_put(&encoded, run);
    query_bind_u64(&query, place_key(rows->slot, run->lane, run->first));
    query_bind_blob(&query, buffer_slice(&encoded));
    const int code = query_run(&query, err);
    buffer_free(&encoded);
    note_change(changes, run, false);
    return code;
}

static int erase(const struct log_rows *rows, const struct run *run, struct run_changes *changes,
                 struct error *err)
{
    struct query query = query_start(rows->sql, "DELETE FROM runs WHERE place = ?");

    query_bind_u64(&query, place_key(rows->slot, run->lane, run->first));
    note_change(changes, run, true);
    return query_run(&query, err);
}

static bool continues(const struct run *lower, const struct run *upper)
{
    return lower->first != 0 && upper->first != 0 && lower->keeping == upper->keeping &&
           tip_strand(&lower->tip) == tip_strand(&upper->tip) &&
           hash_tag(&lower->tip.hash) == upper->previous_tag;
}

int log_runs_add(const struct log_rows *rows, struct run run, struct run_changes *changes,
                 struct error *err)
{
    struct run lower;
    struct run upper;
    int code = log_runs_at(rows, (struct place){run.lane, run.first - 1}, &lower, err);

    if (code == 0)
        code = log_runs_at(rows, (struct place){run.lane, run.tip.height + 1}, &upper, err);
    if (code == 0 && continues(&run, &upper)) {
        run.tip = upper.tip;
        code = erase(rows, &upper, changes, err);
    }
    if (code != 0)
        return code;
    if (!continues(&lower, &run))
        return save(rows, &run, changes, err);
    lower.tip = run.tip;
    return save(rows, &lower, changes, err);
}

int log_runs_split(const struct log_rows *rows, const struct run *run, const struct run *lower,
                   const struct run *upper, struct run_changes *changes, struct error *err)
{
    const int code =
        lower != NULL ? save(rows, lower, changes, err) : erase(rows, run, changes, err);

    return code != 0 || upper == NULL ? code : save(rows, upper, changes, err);
}

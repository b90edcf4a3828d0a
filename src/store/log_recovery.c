#include "src/store/log_recovery.h"

#include "src/store/log_rows.h"
#include "src/store/memo.h"

static uint32_t charter_memo(const struct log_rows *rows)
{
    return 2 * rows->slot;
}

static uint32_t tip_memo(const struct log_rows *rows)
{
    return 2 * rows->slot + 1;
}

static void tip_put(struct buffer *out, const struct tip *tip)
{
    buffer_put_varint(out, tip->height);
    buffer_put_varint(out, tip->totals.records);
    lineage_put(out, &tip->lineage);
}

static bool tip_read(struct slice bytes, struct tip *tip)
{
    struct reader reader = reader_of(bytes);

    *tip = (struct tip){.height = read_bounded(&reader, HEIGHT_MAX)};
    tip->totals.records = read_varint(&reader);
    lineage_read(&reader, tip->height, &tip->lineage);
    return !reader.failed;
}

void log_memo_charter(const struct log_rows *rows, struct slice charter)
{
    memo_put(rows->sql, charter_memo(rows), 0, charter);
}

void log_memo_tip(const struct log_rows *rows, const struct tip *tip)
{
    struct buffer value = {0};

    tip_put(&value, tip);
    memo_put(rows->sql, tip_memo(rows), tip->totals.records, buffer_slice(&value));
    buffer_free(&value);
}

void log_memo_destroyed(const struct log_rows *rows)
{
    memo_put(rows->sql, charter_memo(rows), UINT64_MAX, slice_text(""));
}

int log_losses_add(const struct log_rows *rows, const struct loss *loss, struct error *err)
{
    struct query query = query_start(rows->sql, "INSERT OR IGNORE INTO losses VALUES (?, ?, ?)");
    struct buffer tip = {0};

    tip_put(&tip, &loss->tip);
    query_bind_u64(&query, rows->slot);
    query_bind_blob(&query, buffer_slice(&tip));
    query_bind_u64(&query, loss->checkpoint);
    const int code = query_run(&query, err);
    buffer_free(&tip);
    return code;
}

int log_losses_load(const struct log_rows *rows, struct loss **losses, size_t *count,
                    struct error *err)
{
    struct query query =
        query_start(rows->sql, "SELECT tip, checkpoint FROM losses WHERE slot = ?");

    *losses = NULL;
    *count = 0;
    query_bind_u64(&query, rows->slot);
    while (query_row(&query)) {
        *losses = grow(*losses, *count, sizeof **losses);
        (*losses)[*count].checkpoint = query_u64(&query, 1);
        *count += tip_read(query_blob(&query, 0), &(*losses)[*count].tip);
    }
    return query_finish(&query, err);
}

static int finish_search(struct query *query, bool found, struct error *err)
{
    const int code = query_finish(query, err);

    return code != 0 || found ? code : error_set(err, ENOENT, "there is no more");
}

int log_ruin_next(struct sql *ruin, uint32_t *slot, struct buffer *charter, struct buffer *control,
                  struct error *err)
{
    struct query query = query_start(
        ruin,
        "SELECT * FROM (SELECT slot, charter, control FROM logs WHERE slot >= ?1"
        "  ORDER BY slot LIMIT 1)"
        " UNION ALL SELECT * FROM (SELECT number / 2, value, x'' FROM memos"
        "  WHERE number >= 2 * ?1 AND number % 2 = 0 AND value != x'' ORDER BY number LIMIT 1)"
        " ORDER BY 1, 3 DESC");

    query_bind_u64(&query, *slot);
    const bool found = query_row(&query);
    *slot = (uint32_t)query_u64(&query, 0);
    charter->size = 0;
    control->size = 0;
    buffer_put_slice(charter, query_blob(&query, 1));
    buffer_put_slice(control, query_blob(&query, 2));
    return finish_search(&query, found, err);
}

int log_ruin_next_batch(const struct log_rows *ruin, struct place *place, struct error *err)
{
    struct query query =
        log_query_all(ruin, "SELECT place FROM batches WHERE place BETWEEN max(?1, ?3) AND ?2"
                            " AND typeof(body) = 'blob' ORDER BY place LIMIT 1");

    query_bind_u64(&query, place_key(ruin->slot, place->lane, place->height) + 1);
    const bool found = query_row(&query);
    if (found)
        *place = place_of_key(query_u64(&query, 0));
    return finish_search(&query, found, err);
}

int log_ruin_tip(const struct log_rows *ruin, struct tip *tip, struct error *err)
{
    struct query query = query_start(ruin->sql, "SELECT value FROM memos WHERE number = ?");

    query_bind_u64(&query, tip_memo(ruin));
    const bool found = query_row(&query) && tip_read(query_blob(&query, 0), tip);
    return finish_search(&query, found, err);
}

/* The schema of logs, their catalogue and their imported keys. */
#include "src/store/log_recovery.h"
#include "src/store/log_rows.h"
#include "src/store/schema.h"

const char log_schema[] =
    "CREATE TABLE logs (slot INTEGER PRIMARY KEY, charter BLOB NOT NULL, indexed INTEGER NOT NULL,"
    " rank BLOB NOT NULL, control BLOB NOT NULL);"
    "CREATE TABLE batches (place INTEGER PRIMARY KEY, hash BLOB NOT NULL, stub BLOB NOT NULL,"
    " body BLOB);"
    "CREATE TABLE runs (place INTEGER PRIMARY KEY, run BLOB NOT NULL);"
    "CREATE TABLE marks (place INTEGER PRIMARY KEY, strand INTEGER NOT NULL,"
    " records INTEGER NOT NULL, time INTEGER NOT NULL, tag INTEGER NOT NULL,"
    " entries BLOB NOT NULL);"
    "CREATE TABLE files (slot INTEGER, file INTEGER, height INTEGER, lane INTEGER,"
    " entry BLOB NOT NULL, PRIMARY KEY (slot, file, height, lane)) WITHOUT ROWID;"
    "CREATE TABLE names (slot INTEGER, folder INTEGER, name BLOB, file INTEGER,"
    " PRIMARY KEY (slot, folder, name, file)) WITHOUT ROWID;"
    "CREATE TABLE receipts (slot INTEGER, key BLOB, place INTEGER, request INTEGER NOT NULL,"
    " first INTEGER NOT NULL, last INTEGER NOT NULL, PRIMARY KEY (slot, key, place))"
    " WITHOUT ROWID;"
    "CREATE TABLE losses (slot INTEGER, tip BLOB, checkpoint INTEGER NOT NULL,"
    " PRIMARY KEY (slot, tip)) WITHOUT ROWID;";

const char log_key_schema[] =
    "CREATE TABLE log_keys (log BLOB PRIMARY KEY, signing BLOB, reading BLOB NOT NULL)"
    " WITHOUT ROWID;";

struct query log_query_all(const struct log_rows *rows, const char *text)
{
    struct query query = query_start(rows->sql, text);

    query_bind_u64(&query, place_key(rows->slot, 0, 0));
    query_bind_u64(&query, place_key(rows->slot, LANES_MAX, 0) - 1);
    return query;
}

int log_table_each(struct sql *sql, void (*visit)(void *context, const struct catalogue_row *row),
                   void *context, struct error *err)
{
    struct query query =
        query_start(sql, "SELECT slot, charter, control, indexed FROM logs ORDER BY slot");

    while (query_row(&query)) {
        const struct catalogue_row row = {
            .slot = (uint32_t)query_u64(&query, 0),
            .charter = query_blob(&query, 1),
            .control = query_blob(&query, 2),
            .indexed = query_u64(&query, 3) != 0,
        };
        visit(context, &row);
    }
    return query_finish(&query, err);
}

int log_table_add(const struct log_rows *rows, struct slice charter, bool indexed,
                  struct error *err)
{
    struct query query =
        query_start(rows->sql, "INSERT OR IGNORE INTO logs VALUES (?, ?, ?, x'', x'')");

    query_bind_u64(&query, rows->slot);
    query_bind_blob(&query, charter);
    query_bind_u64(&query, indexed);
    log_memo_charter(rows, charter);
    return query_run(&query, err);
}

int log_table_set_control(const struct log_rows *rows, struct slice rank, struct slice stub,
                          struct error *err)
{
    struct query query = query_start(
        rows->sql, "UPDATE logs SET rank = ?1, control = ?2 WHERE slot = ?3 AND rank < ?1");

    query_bind_blob(&query, rank);
    query_bind_blob(&query, stub);
    query_bind_u64(&query, rows->slot);
    /* A rank starts with whether the log is destroyed. */
    if (rank.data[0] != 0)
        log_memo_destroyed(rows);
    return query_run(&query, err);
}

int log_table_set_indexed(const struct log_rows *rows, struct error *err)
{
    struct query query = query_start(rows->sql, "UPDATE logs SET indexed = 1 WHERE slot = ?");

    query_bind_u64(&query, rows->slot);
    return query_run(&query, err);
}

int log_marks_each(const struct log_rows *rows,
                   void (*visit)(void *context, const struct mark_row *row), void *context,
                   struct error *err)
{
    struct query query = log_query_all(rows, "SELECT place, strand, records, time, tag, entries"
                                             " FROM marks WHERE place BETWEEN ? AND ?");

    while (query_row(&query)) {
        const struct mark_row row = {
            .place = place_of_key(query_u64(&query, 0)),
            .strand = query_u64(&query, 1),
            .records = query_u64(&query, 2),
            .time_ns = (int64_t)query_u64(&query, 3),
            .tag = query_u64(&query, 4),
            .entries = query_blob(&query, 5),
        };
        visit(context, &row);
    }
    return query_finish(&query, err);
}

int log_keys_save(struct sql *sql, const struct hash *log, const struct log_secrets *secrets,
                  struct error *err)
{
    struct query query =
        query_start(sql, "INSERT INTO log_keys VALUES (?, ?, ?) ON CONFLICT (log)"
                         " DO UPDATE SET signing = coalesce(excluded.signing, signing)");

    query_bind_blob(&query, BYTES_OF(*log));
    if (secrets->can_sign)
        query_bind_blob(&query, BYTES_OF(secrets->signing));
    else
        query_bind_null(&query);
    query_bind_blob(&query, BYTES_OF(secrets->reading));
    return query_run(&query, err);
}

int log_keys_load(struct sql *sql, const struct hash *log, struct log_secrets *out,
                  struct error *err)
{
    struct query query = query_start(sql, "SELECT signing, reading FROM log_keys WHERE log = ?");

    query_bind_blob(&query, BYTES_OF(*log));
    if (query_row(&query)) {
        *out = (struct log_secrets){.can_sign = !query_is_null(&query, 0), .can_read = true};
        if (out->can_sign)
            query_fixed(&query, 0, &out->signing, sizeof out->signing);
        query_fixed(&query, 1, &out->reading, sizeof out->reading);
    }
    return query_finish(&query, err);
}

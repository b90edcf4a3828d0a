#include "src/store/kv_table.h"

#include "src/store/schema.h"
#include "src/store/sql.h"

const char kv_schema[] =
    "CREATE TABLE kv_keys (store INTEGER, position INTEGER, name BLOB, state INTEGER NOT NULL,"
    " digest INTEGER NOT NULL, bytes INTEGER NOT NULL, versions INTEGER NOT NULL,"
    " buried INTEGER, head BLOB NOT NULL,"
    " PRIMARY KEY (store, position, name)) WITHOUT ROWID;"
    "CREATE INDEX kv_unswept ON kv_keys (store, position, name) WHERE state IN (1, 2);"
    "CREATE INDEX kv_graves ON kv_keys (store, buried) WHERE state = 3;"
    "CREATE TABLE kv_values (store INTEGER, position INTEGER, name BLOB, actor INTEGER,"
    " counter INTEGER, value BLOB NOT NULL, UNIQUE (store, position, name, actor, counter));"
    "CREATE TABLE kv_tallies (store INTEGER, part INTEGER, live INTEGER, untidy INTEGER,"
    " tombstones INTEGER, graves INTEGER, damaged INTEGER, bytes INTEGER, digest_high INTEGER,"
    " digest_low INTEGER, conflicts INTEGER, PRIMARY KEY (store, part)) WITHOUT ROWID;"
    "CREATE TABLE kv_tally_changes (store, part, live, untidy, tombstones, graves, damaged, bytes,"
    " digest_high, digest_low, conflicts);"
    "CREATE TABLE kv_stores (store INTEGER PRIMARY KEY, settled BLOB NOT NULL);";

enum {
    TALLY_CHANGES_MAX = 1024
};

#define ROW_COLUMNS "store, position, name, state, digest, bytes, head, versions"
#define AT_ADDRESS "store = ?1 AND position = ?2 AND name = ?3"

/* Its own inverse: makes SQLite's signed order that of the unsigned positions. */
static uint64_t flip(uint64_t position)
{
    return position ^ (UINT64_C(1) << 63);
}

static struct query query_at(struct sql *sql, const char *text, struct kv_address address)
{
    struct query query = query_start(sql, text);

    query_bind_u64(&query, address.store);
    query_bind_u64(&query, flip(address.position));
    query_bind_blob(&query, address.name);
    return query;
}

static int visit_rows(struct query *query, kv_row_visit *visit, void *context, struct error *err)
{
    while (query_row(query)) {
        const uint64_t state = query_u64(query, 3);
        const struct kv_row row = {
            .address = {query_u64(query, 0), flip(query_u64(query, 1)), query_blob(query, 2)},
            .state = state < KV_STATE_COUNT ? (enum kv_state)state : KV_DAMAGED,
            .digest = query_u64(query, 4),
            .bytes = query_u64(query, 5),
            .head = query_blob(query, 6),
            .versions = query_u64(query, 7),
        };
        if (!visit(context, &row))
            break;
    }
    return query_finish(query, err);
}

int kv_table_get(struct sql *sql, struct kv_address address, kv_row_visit *visit, void *context,
                 struct error *err)
{
    struct query query =
        query_at(sql, "SELECT " ROW_COLUMNS " FROM kv_keys WHERE " AT_ADDRESS, address);

    return visit_rows(&query, visit, context, err);
}

int kv_table_scan(struct sql *sql, struct kv_address after, uint64_t last_position,
                  kv_row_visit *visit, void *context, struct error *err)
{
    struct query query = query_at(sql,
                                  "SELECT " ROW_COLUMNS " FROM kv_keys WHERE store = ?1"
                                  " AND (position, name) > (?2, ?3) AND position <= ?4"
                                  " ORDER BY position, name",
                                  after);

    query_bind_u64(&query, flip(last_position));
    return visit_rows(&query, visit, context, err);
}

int kv_table_scan_unswept(struct sql *sql, struct kv_address after, kv_row_visit *visit,
                          void *context, struct error *err)
{
    struct query query = query_at(sql,
                                  "SELECT " ROW_COLUMNS " FROM kv_keys INDEXED BY kv_unswept"
                                  " WHERE store = ?1 AND (position, name) > (?2, ?3)"
                                  " AND state IN (1, 2) ORDER BY position, name",
                                  after);

    return visit_rows(&query, visit, context, err);
}

int kv_table_scan_graves(struct sql *sql, uint64_t store, kv_row_visit *visit, void *context,
                         struct error *err)
{
    struct query query = query_start(sql, "SELECT " ROW_COLUMNS " FROM kv_keys INDEXED BY kv_graves"
                                          " WHERE store = ? AND state = 3 ORDER BY buried");

    query_bind_u64(&query, store);
    return visit_rows(&query, visit, context, err);
}

int kv_table_put(struct sql *sql, const struct kv_row *row, struct error *err)
{
    struct query query = query_at(
        sql,
        "INSERT INTO kv_keys (" ROW_COLUMNS ", buried) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8,"
        " CASE WHEN ?4 = 3 THEN (SELECT coalesce(max(buried), 0) + 1 FROM kv_keys"
        " INDEXED BY kv_graves WHERE store = ?1 AND state = 3) END)"
        " ON CONFLICT DO UPDATE SET state = ?4, digest = ?5, bytes = ?6, head = ?7,"
        " versions = ?8, buried = excluded.buried",
        row->address);

    query_bind_u64(&query, row->state);
    query_bind_u64(&query, row->digest);
    query_bind_u64(&query, row->bytes);
    query_bind_blob(&query, row->head);
    query_bind_u64(&query, row->versions);
    return query_run(&query, err);
}

int kv_table_delete_values(struct sql *sql, struct kv_address address, struct error *err)
{
    struct query query = query_at(sql, "DELETE FROM kv_values WHERE " AT_ADDRESS, address);

    return query_run(&query, err);
}

int kv_table_delete(struct sql *sql, struct kv_address address, struct error *err)
{
    struct query query = query_at(sql, "DELETE FROM kv_keys WHERE " AT_ADDRESS, address);
    const int code = query_run(&query, err);

    return code != 0 ? code : kv_table_delete_values(sql, address, err);
}

static struct query query_value(struct sql *sql, const char *text, struct kv_address address,
                                uint64_t actor, uint64_t counter)
{
    struct query query = query_at(sql, text, address);

    query_bind_u64(&query, actor);
    query_bind_u64(&query, counter);
    return query;
}

int kv_table_get_value(struct sql *sql, struct kv_address address, uint64_t actor, uint64_t counter,
                       void (*visit)(void *context, struct slice value), void *context,
                       struct error *err)
{
    struct query query = query_value(
        sql, "SELECT value FROM kv_values WHERE " AT_ADDRESS " AND actor = ?4 AND counter = ?5",
        address, actor, counter);

    if (query_row(&query))
        visit(context, query_blob(&query, 0));
    return query_finish(&query, err);
}

int kv_table_put_value(struct sql *sql, struct kv_address address, uint64_t actor, uint64_t counter,
                       struct slice value, struct error *err)
{
    struct query query = query_value(
        sql, "INSERT OR REPLACE INTO kv_values VALUES (?, ?, ?, ?, ?, ?)", address, actor, counter);

    query_bind_blob(&query, value);
    return query_run(&query, err);
}

int kv_table_delete_value(struct sql *sql, struct kv_address address, uint64_t actor,
                          uint64_t counter, struct error *err)
{
    struct query query = query_value(
        sql, "DELETE FROM kv_values WHERE " AT_ADDRESS " AND actor = ?4 AND counter = ?5", address,
        actor, counter);

    return query_run(&query, err);
}

static int fold_tallies(struct sql *sql, struct error *err)
{
    struct query fold = query_start(
        sql, "INSERT INTO kv_tallies SELECT * FROM kv_tally_changes WHERE true"
             " ON CONFLICT DO UPDATE SET live = live + excluded.live,"
             " untidy = untidy + excluded.untidy, tombstones = tombstones + excluded.tombstones,"
             " graves = graves + excluded.graves, damaged = damaged + excluded.damaged,"
             " bytes = bytes + excluded.bytes, digest_high = digest_high + excluded.digest_high,"
             " digest_low = digest_low + excluded.digest_low,"
             " conflicts = conflicts + excluded.conflicts");
    const int code = query_run(&fold, err);

    if (code != 0)
        return code;

    struct query clear = query_start(sql, "DELETE FROM kv_tally_changes");
    return query_run(&clear, err);
}

/* Changes are appended, and folded in now and then: updating the tally would write a page for each.
 */
int kv_table_add_tally(struct sql *sql, uint64_t store, uint64_t partition,
                       const struct kv_tally *change, struct error *err)
{
    struct query query =
        query_start(sql, "INSERT INTO kv_tally_changes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)");

    query_bind_u64(&query, store);
    query_bind_u64(&query, partition);
    for (int state = 0; state < KV_STATE_COUNT; state++)
        query_bind_u64(&query, (uint64_t)change->rows[state]);
    query_bind_u64(&query, (uint64_t)change->bytes);
    query_bind_u64(&query, (uint64_t)change->digest_high);
    query_bind_u64(&query, (uint64_t)change->digest_low);
    query_bind_u64(&query, (uint64_t)change->conflicts);

    const int code = query_run(&query, err);
    return code == 0 && sql_last_rowid(sql) >= TALLY_CHANGES_MAX ? fold_tallies(sql, err) : code;
}

int kv_table_each_tally(struct sql *sql, uint64_t store,
                        void (*visit)(void *context, uint64_t partition,
                                      const struct kv_tally *tally),
                        void *context, struct error *err)
{
    struct query query =
        query_start(sql, "SELECT live, untidy, tombstones, graves, damaged, bytes, digest_high,"
                         " digest_low, conflicts, part FROM (SELECT * FROM kv_tallies"
                         " UNION ALL SELECT * FROM kv_tally_changes) WHERE store = ?");

    query_bind_u64(&query, store);
    while (query_row(&query)) {
        struct kv_tally tally = {
            .bytes = (int64_t)query_u64(&query, KV_STATE_COUNT),
            .digest_high = (int64_t)query_u64(&query, KV_STATE_COUNT + 1),
            .digest_low = (int64_t)query_u64(&query, KV_STATE_COUNT + 2),
            .conflicts = (int64_t)query_u64(&query, KV_STATE_COUNT + 3),
        };
        for (int state = 0; state < KV_STATE_COUNT; state++)
            tally.rows[state] = (int64_t)query_u64(&query, state);
        visit(context, query_u64(&query, KV_STATE_COUNT + 4), &tally);
    }
    return query_finish(&query, err);
}

int kv_table_get_settled(struct sql *sql, uint64_t store, uint8_t *bits, size_t size,
                         struct error *err)
{
    struct query query = query_start(sql, "SELECT settled FROM kv_stores WHERE store = ?");

    query_bind_u64(&query, store);
    if (query_row(&query))
        query_fixed(&query, 0, bits, size);
    return query_finish(&query, err);
}

int kv_table_put_settled(struct sql *sql, uint64_t store, struct slice bits, struct error *err)
{
    struct query query = query_start(sql, "INSERT OR REPLACE INTO kv_stores VALUES (?, ?)");

    query_bind_u64(&query, store);
    query_bind_blob(&query, bits);
    return query_run(&query, err);
}

static int delete_of_store(struct sql *sql, const char *text, uint64_t store, struct error *err)
{
    struct query query = query_start(sql, text);

    query_bind_u64(&query, store);
    return query_run(&query, err);
}

int kv_table_forget(struct sql *sql, uint64_t store, struct error *err)
{
    int code = fold_tallies(sql, err);

    if (code == 0)
        code = delete_of_store(sql, "DELETE FROM kv_tallies WHERE store = ?", store, err);

    return code != 0 ? code
                     : delete_of_store(sql, "DELETE FROM kv_stores WHERE store = ?", store, err);
}

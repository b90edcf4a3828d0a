#include "src/store/rebuild.h"

#include "src/store/connection.h"
#include "src/store/remains.h"

#include <inttypes.h>

enum {
    STEP_ROWS = 4096,
    NO_COLUMN = -1,
};

#define STEP_BYTES (4 * MIB)

struct table {
    char *name;
    uint32_t root_page;
    bool has_rowid;
    bool is_signed; /* Its rows prove themselves, so a stray one does no harm. */
    size_t column_count;
    int rowid_column; /* The one that stands for the rowid, and is stored as NULL. */
    sqlite3_stmt *insert;
};

struct rebuild {
    struct remains *remains;
    struct database *target;
    struct table *tables;
    size_t table_count;
    size_t current;
    uint64_t rows;
};

static int list_tables(struct rebuild *rebuild, struct error *err)
{
    struct query query = query_start(
        rebuild->target->writer,
        "SELECT s.name, s.rootpage, l.wr FROM sqlite_schema s JOIN pragma_table_list l USING (name)"
        " WHERE s.type = 'table' AND s.name NOT LIKE 'sqlite%'");

    while (query_row(&query)) {
        const struct slice name = query_blob(&query, 0);
        rebuild->tables = grow(rebuild->tables, rebuild->table_count, sizeof *rebuild->tables);
        rebuild->tables[rebuild->table_count++] = (struct table){
            .name = duplicate(name.data, name.size),
            .root_page = (uint32_t)query_u64(&query, 1),
            .has_rowid = query_u64(&query, 2) == 0,
            .is_signed = slice_equal(name, slice_text("batches")),
            .rowid_column = NO_COLUMN,
        };
    }
    return query_finish(&query, err);
}

/* Where the ruin's own schema is lost, its tables are looked for where a new database has them. */
static void find_roots(struct rebuild *rebuild)
{
    struct row row;

    remains_seek(rebuild->remains, SCHEMA_ROOT_PAGE, false);
    while (remains_next(rebuild->remains, &row))
        for (size_t i = 0; row.count > 3 && i < rebuild->table_count; i++)
            if (slice_equal(row.columns[1].bytes, slice_text(rebuild->tables[i].name)))
                rebuild->tables[i].root_page = (uint32_t)row.columns[3].integer;
}

/* The columns in the order in which they are stored, and whether each stands for the rowid. */
static struct query stored_columns(struct sql *sql, const struct table *table)
{
    struct query query =
        table->has_rowid
            ? query_start(sql, "SELECT name, pk = 1 AND NOT EXISTS (SELECT 1 FROM"
                               " pragma_index_list(CAST(?1 AS TEXT)) WHERE origin = 'pk')"
                               " FROM pragma_table_info(CAST(?1 AS TEXT)) ORDER BY cid")
            : query_start(sql, "SELECT name, 0 FROM pragma_index_xinfo(CAST(?1 AS TEXT))"
                               " ORDER BY seqno");

    query_bind_blob(&query, slice_text(table->name));
    return query;
}

static int prepare_insert(struct sql *sql, struct table *table, struct error *err)
{
    struct buffer text = {0};
    struct query query = stored_columns(sql, table);

    /* The names are this program's own, from the sound database. */
    buffer_print(&text, "INSERT OR %s INTO \"%s\" (", table->is_signed ? "IGNORE" : "REPLACE",
                 table->name);
    for (; query_row(&query); table->column_count++) {
        const struct slice name = query_blob(&query, 0);
        buffer_print(&text, "%s\"%.*s\"", table->column_count > 0 ? ", " : "", (int)name.size,
                     (const char *)name.data);
        if (query_u64(&query, 1) != 0)
            table->rowid_column = (int)table->column_count;
    }
    const bool own_rowid = table->has_rowid && table->rowid_column == NO_COLUMN;
    if (own_rowid)
        table->rowid_column = (int)table->column_count;
    buffer_print(&text, "%s) VALUES (?", own_rowid ? ", _rowid_" : "");
    for (size_t i = 1; i < table->column_count + own_rowid; i++)
        buffer_print(&text, ", ?");
    buffer_print(&text, ")");
    int code = query_finish(&query, err);
    if (code == 0)
        code = sql_check(
            sql, sqlite3_prepare_v2(sql_handle(sql), buffer_text(&text), -1, &table->insert, NULL),
            err);
    buffer_free(&text);
    return code;
}

static void seek_table(struct rebuild *rebuild)
{
    const struct table *table = &rebuild->tables[rebuild->current];

    remains_seek(rebuild->remains, table->root_page, table->is_signed);
}

static int check_version(const struct rebuild *rebuild, struct error *err)
{
    const uint32_t found = remains_version(rebuild->remains);
    uint64_t version = 0;
    const int code = sql_number(rebuild->target->writer, "PRAGMA user_version", &version, err);

    if (code != 0 || found == 0 || found == version)
        return code;
    return error_set(err, EPROTONOSUPPORT,
                     "it has format %" PRIu32 "; salvage it with the release that wrote it", found);
}

int rebuild_start(struct rebuild **out, const char *ruin_path, struct database *target,
                  struct error *err)
{
    struct rebuild *rebuild = allocate(sizeof *rebuild);

    rebuild->target = target;
    /* What triggers once wrote is among the rows. */
    sqlite3_db_config(sql_handle(target->writer), SQLITE_DBCONFIG_ENABLE_TRIGGER, 0, NULL);
    int code = remains_open(&rebuild->remains, ruin_path, err);
    if (code == 0)
        code = check_version(rebuild, err);
    if (code == 0)
        code = list_tables(rebuild, err);
    for (size_t i = 0; code == 0 && i < rebuild->table_count; i++)
        code = prepare_insert(target->writer, &rebuild->tables[i], err);
    if (code != 0) {
        rebuild_free(rebuild);
        return code;
    }
    find_roots(rebuild);
    if (rebuild->table_count > 0)
        seek_table(rebuild);
    *out = rebuild;
    return 0;
}

static int bind_column(sqlite3_stmt *insert, int place, const struct column *column)
{
    const char *bytes = column->bytes.size > 0 ? (const char *)column->bytes.data : "";

    switch (column->type) {
    case COLUMN_INTEGER:
        return sqlite3_bind_int64(insert, place, column->integer);
    case COLUMN_BLOB:
        return sqlite3_bind_blob(insert, place, bytes, (int)column->bytes.size, SQLITE_STATIC);
    case COLUMN_TEXT:
        return sqlite3_bind_text(insert, place, bytes, (int)column->bytes.size, SQLITE_STATIC);
    case COLUMN_NULL:
        break;
    }
    return sqlite3_bind_null(insert, place);
}

/* A row that does not fit its table is a leftover of another, and is passed over. */
static int insert_row(struct rebuild *rebuild, const struct table *table, const struct row *row,
                      struct error *err)
{
    int status = SQLITE_OK;

    if (row->count != table->column_count || row->has_rowid != table->has_rowid)
        return 0;
    for (size_t i = 0; status == SQLITE_OK && i < row->count; i++)
        status = bind_column(table->insert, (int)i + 1, &row->columns[i]);
    if (status == SQLITE_OK && table->has_rowid)
        status = sqlite3_bind_int64(table->insert, table->rowid_column + 1, row->rowid);
    if (status == SQLITE_OK)
        status = sqlite3_step(table->insert);
    sqlite3_reset(table->insert);
    rebuild->rows += status == SQLITE_DONE;
    return (status & 0xff) == SQLITE_CONSTRAINT ? 0
                                                : sql_check(rebuild->target->writer, status, err);
}

int rebuild_step(struct rebuild *rebuild, bool *more, struct error *err)
{
    size_t bytes = 0;
    struct row row;
    int code = database_begin(rebuild->target, err);

    for (size_t rows = 0; code == 0 && rows < STEP_ROWS && bytes < STEP_BYTES &&
                          rebuild->current < rebuild->table_count;
         rows++) {
        if (!remains_next(rebuild->remains, &row)) {
            if (++rebuild->current < rebuild->table_count)
                seek_table(rebuild);
            continue;
        }
        code = insert_row(rebuild, &rebuild->tables[rebuild->current], &row, err);
        for (size_t i = 0; i < row.count; i++)
            bytes += row.columns[i].bytes.size;
    }
    if (code == 0)
        code = database_commit(rebuild->target, false, err);
    if (code != 0)
        database_rollback(rebuild->target);
    *more = rebuild->current < rebuild->table_count;
    return code;
}

void rebuild_note(const struct rebuild *rebuild, struct env *env, const char *ruin_path)
{
    env_note(env, LEVEL_INFO, "read %" PRIu64 " rows from %s, past %" PRIu64 " bad pages",
             rebuild->rows, ruin_path, remains_bad_pages(rebuild->remains));
}

void rebuild_free(struct rebuild *rebuild)
{
    if (rebuild == NULL)
        return;
    for (size_t i = 0; i < rebuild->table_count; i++) {
        sqlite3_finalize(rebuild->tables[i].insert);
        free(rebuild->tables[i].name);
    }
    sqlite3_db_config(sql_handle(rebuild->target->writer), SQLITE_DBCONFIG_ENABLE_TRIGGER, 1, NULL);
    if (rebuild->remains != NULL)
        remains_close(rebuild->remains);
    free(rebuild->tables);
    free(rebuild);
}

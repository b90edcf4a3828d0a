#include "src/store/connection.h"

#include "src/store/memo.h"
#include "src/util/memory.h"

#include <string.h>

struct prepared {
    const char *text;
    sqlite3_stmt *statement;
    bool in_use;
};

struct sql {
    sqlite3 *handle;
    /* Bounded by the literals in the program, times how deep each nests. */
    struct prepared *prepared;
    size_t prepared_count;
    void (*damaged)(void *context, const struct error *err);
    void *damaged_context;
    struct memos memos;
};

static int report_damage(struct sql *sql, int status, struct error *err)
{
    struct error damage;

    error_set(&damage, EUCLEAN, "the database is damaged: %s",
              status == SQLITE_IOERR_DATA ? "a page fails its checksum" : sqlite3_errstr(status));
    if (sql->damaged != NULL)
        sql->damaged(sql->damaged_context, &damage);
    return error_set(err, EUCLEAN, "%s", damage.text);
}

int sql_check(struct sql *sql, int status, struct error *err)
{
    const int primary = status & 0xff;

    if (primary == SQLITE_OK || primary == SQLITE_ROW || primary == SQLITE_DONE)
        return 0;
    if (primary == SQLITE_CORRUPT || primary == SQLITE_NOTADB || status == SQLITE_IOERR_DATA ||
        status == SQLITE_IOERR_CORRUPTFS)
        return report_damage(sql, status, err);
    if (primary == SQLITE_NOMEM || status == SQLITE_IOERR_NOMEM)
        return error_set(err, ENOMEM, "the database is out of memory");
    if (primary == SQLITE_FULL)
        return error_set(err, ENOSPC, "the disk of the store is full; free some space on it");
    if (primary == SQLITE_BUSY)
        return error_set(err, EIO, "the database is in use by another program; close that");
    if (primary == SQLITE_IOERR)
        return error_set(err, EIO, "the disk of the store failed to %s; see the kernel's log",
                         status == SQLITE_IOERR_FSYNC ? "fsync" : "read or write");
    return error_set(err, EIO, "the database failed: %s",
                     sqlite3_extended_errcode(sql->handle) == status ? sqlite3_errmsg(sql->handle)
                                                                     : sqlite3_errstr(status));
}

int sql_open(struct sql **out, const char *path, const char *vfs, struct error *err)
{
    const int flags =
        SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_EXRESCODE;
    struct sql *sql = allocate(sizeof *sql);
    const int status = sqlite3_open_v2(path != NULL ? path : ":memory:", &sql->handle, flags, vfs);
    const int code = sql_check(sql, status, err);

    if (code != 0) {
        sql_close(sql);
        return code;
    }
    /* Closing must leave a damaged database as it is; a sound one is checkpointed beforehand. */
    sqlite3_db_config(sql->handle, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
    *out = sql;
    return 0;
}

void sql_close(struct sql *sql)
{
    if (sql == NULL)
        return;
    for (size_t i = 0; i < sql->prepared_count; i++)
        sqlite3_finalize(sql->prepared[i].statement);
    sqlite3_close(sql->handle);
    free(sql->memos.memos);
    free(sql->prepared);
    free(sql);
}

sqlite3 *sql_handle(struct sql *sql)
{
    return sql->handle;
}

struct memos *sql_memos(struct sql *sql)
{
    return &sql->memos;
}

void sql_on_damage(struct sql *sql, void (*damaged)(void *context, const struct error *err),
                   void *context)
{
    sql->damaged = damaged;
    sql->damaged_context = context;
}

int sql_script(struct sql *sql, const char *script, struct error *err)
{
    return sql_check(sql, sqlite3_exec(sql->handle, script, NULL, NULL, NULL), err);
}

int sql_run(struct sql *sql, const char *literal, struct error *err)
{
    struct query query = query_start(sql, literal);

    return query_run(&query, err);
}

int sql_number(struct sql *sql, const char *literal, uint64_t *out, struct error *err)
{
    struct query query = query_start(sql, literal);

    *out = query_row(&query) ? query_u64(&query, 0) : 0;
    return query_finish(&query, err);
}

void sql_rollback(struct sql *sql)
{
    if (sqlite3_get_autocommit(sql->handle) == 0)
        sql_run(sql, "ROLLBACK", NULL);
}

uint64_t sql_last_rowid(struct sql *sql)
{
    return (uint64_t)sqlite3_last_insert_rowid(sql->handle);
}

uint64_t sql_changes(struct sql *sql)
{
    return (uint64_t)sqlite3_changes64(sql->handle);
}

struct query query_start(struct sql *sql, const char *text)
{
    struct query query = {.sql = sql};

    for (size_t i = 0; i < sql->prepared_count; i++) {
        struct prepared *prepared = &sql->prepared[i];
        if (prepared->text == text && !prepared->in_use) {
            prepared->in_use = true;
            query.statement = prepared->statement;
            return query;
        }
    }
    query.status = sqlite3_prepare_v3(sql->handle, text, -1, SQLITE_PREPARE_PERSISTENT,
                                      &query.statement, NULL);
    if (query.status == SQLITE_OK) {
        sql->prepared = grow(sql->prepared, sql->prepared_count, sizeof *sql->prepared);
        sql->prepared[sql->prepared_count++] = (struct prepared){text, query.statement, true};
    }
    return query;
}

void query_bind_u64(struct query *query, uint64_t value)
{
    if (query->status == SQLITE_OK)
        query->status = sqlite3_bind_int64(query->statement, ++query->bound, (int64_t)value);
}

void query_bind_blob(struct query *query, struct slice value)
{
    const void *data = value.size > 0 ? (const void *)value.data : "";

    if (query->status == SQLITE_OK)
        query->status =
            sqlite3_bind_blob64(query->statement, ++query->bound, data, value.size, SQLITE_STATIC);
}

void query_bind_null(struct query *query)
{
    if (query->status == SQLITE_OK)
        query->status = sqlite3_bind_null(query->statement, ++query->bound);
}

bool query_row(struct query *query)
{
    if (query->status == SQLITE_OK || query->status == SQLITE_ROW)
        query->status = sqlite3_step(query->statement);
    return query->status == SQLITE_ROW;
}

uint64_t query_u64(struct query *query, int column)
{
    return query->status == SQLITE_ROW ? (uint64_t)sqlite3_column_int64(query->statement, column)
                                       : 0;
}

struct slice query_blob(struct query *query, int column)
{
    if (query->status != SQLITE_ROW)
        return slice_text("");
    const void *data = sqlite3_column_blob(query->statement, column);
    if (data != NULL)
        return slice_of(data, (size_t)sqlite3_column_bytes(query->statement, column));
    if (sqlite3_errcode(query->sql->handle) == SQLITE_NOMEM)
        query->status = SQLITE_NOMEM;
    return slice_text("");
}

void query_fixed(struct query *query, int column, void *out, size_t size)
{
    const struct slice blob = query_blob(query, column);

    if (blob.size == size) {
        memcpy(out, blob.data, size);
        return;
    }
    memset(out, 0, size);
    if (query->status == SQLITE_ROW)
        query->status = SQLITE_CORRUPT;
}

bool query_is_null(struct query *query, int column)
{
    return query->status != SQLITE_ROW ||
           sqlite3_column_type(query->statement, column) == SQLITE_NULL;
}

int query_finish(struct query *query, struct error *err)
{
    struct sql *sql = query->sql;
    int code = sql_check(sql, query->status, err);

    if (query->statement == NULL)
        return code;
    const int status = sqlite3_reset(query->statement);
    if (code == 0)
        code = sql_check(sql, status, err);
    sqlite3_clear_bindings(query->statement);
    for (size_t i = 0; i < sql->prepared_count; i++) {
        if (sql->prepared[i].statement == query->statement) {
            sql->prepared[i].in_use = false;
            break;
        }
    }
    query->statement = NULL;
    return code;
}

int query_run(struct query *query, struct error *err)
{
    while (query_row(query))
        continue;
    return query_finish(query, err);
}

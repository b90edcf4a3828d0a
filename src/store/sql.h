/* Prepared statements on one SQLite connection. For src/store/ alone, where all SQL lives. */
#pragma once

#include "src/util/bytes.h"
#include "src/util/error.h"

struct sql;

/* The first failure sticks and makes the later calls do nothing, so check once, at the end:
 *
 *     struct query query = query_start(sql, "SELECT b FROM t WHERE a = ?");
 *     query_bind_u64(&query, a);
 *     while (query_row(&query))
 *         use(query_blob(&query, 0));
 *     return query_finish(&query, err);
 */
struct query {
    struct sql *sql;
    struct sqlite3_stmt *statement;
    int bound;
    int status;
};

/* `text` is a string literal: the statement is cached by its address. Queries may nest, also
 * with the same text. */
struct query query_start(struct sql *sql, const char *text);

/* Each binds the next parameter. An integer is stored as the signed one with the same bits, so
 * those from 2^63 up sort first. A blob is borrowed until query_finish; an empty one is not NULL.
 */
void query_bind_u64(struct query *query, uint64_t value);
void query_bind_blob(struct query *query, struct slice value);
void query_bind_null(struct query *query);

/* Steps; true if there is a row. */
bool query_row(struct query *query);
uint64_t query_u64(struct query *query, int column);
/* Valid until the next step. */
struct slice query_blob(struct query *query, int column);
/* Copies a blob of exactly `size` bytes; any other size counts as damage. */
void query_fixed(struct query *query, int column, void *out, size_t size);
bool query_is_null(struct query *query, int column);

/* Ends the query. Fails with ENOSPC, ENOMEM, EUCLEAN for a damaged database, or EIO. */
int query_finish(struct query *query, struct error *err);
/* Runs a statement that returns no rows, and ends it. */
int query_run(struct query *query, struct error *err);

uint64_t sql_last_rowid(struct sql *sql);
uint64_t sql_changes(struct sql *sql);

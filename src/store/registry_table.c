#include "src/store/registry_table.h"

#include "src/store/schema.h"

const char registry_schema[] =
    "CREATE TABLE registry (key BLOB PRIMARY KEY, version INTEGER NOT NULL,"
    " value BLOB NOT NULL) WITHOUT ROWID;";

int registry_table_merge(struct sql *sql, const struct registry_row *row, struct error *err)
{
    struct query query = query_start(
        sql, "INSERT INTO registry (key, version, value) VALUES (?, ?, ?) "
             "ON CONFLICT (key) DO UPDATE SET version = excluded.version, value = excluded.value "
             "WHERE (excluded.version, excluded.value) > (version, value)");

    query_bind_blob(&query, row->key);
    query_bind_u64(&query, row->version);
    query_bind_blob(&query, row->value);
    return query_run(&query, err);
}

int registry_table_each(struct sql *sql,
                        void (*visit)(void *context, const struct registry_row *row), void *context,
                        struct error *err)
{
    struct query query = query_start(sql, "SELECT key, version, value FROM registry");

    while (query_row(&query)) {
        const struct registry_row row = {query_blob(&query, 0), query_u64(&query, 1),
                                         query_blob(&query, 2)};
        visit(context, &row);
    }
    return query_finish(&query, err);
}

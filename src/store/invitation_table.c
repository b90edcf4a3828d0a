#include "src/store/invitation_table.h"

#include "src/store/schema.h"

const char invitation_schema[] =
    "CREATE TABLE invitations (secret_hash BLOB PRIMARY KEY, made_ns INTEGER NOT NULL,"
    " valid_ms INTEGER NOT NULL, used_by BLOB) WITHOUT ROWID;";

int invitation_table_put(struct sql *sql, const struct invitation_row *row, struct error *err)
{
    struct query query = query_start(
        sql,
        "REPLACE INTO invitations (secret_hash, made_ns, valid_ms, used_by) VALUES (?, ?, ?, ?)");

    query_bind_blob(&query, BYTES_OF(row->secret_hash));
    query_bind_u64(&query, (uint64_t)row->made_ns);
    query_bind_u64(&query, row->valid_ms);
    if (row->used)
        query_bind_blob(&query, BYTES_OF(row->used_by));
    else
        query_bind_null(&query);
    return query_run(&query, err);
}

int invitation_table_delete(struct sql *sql, const struct hash *secret_hash, struct error *err)
{
    struct query query = query_start(sql, "DELETE FROM invitations WHERE secret_hash = ?");

    query_bind_blob(&query, BYTES_OF(*secret_hash));
    return query_run(&query, err);
}

int invitation_table_each(struct sql *sql,
                          void (*visit)(void *context, const struct invitation_row *row),
                          void *context, struct error *err)
{
    struct query query =
        query_start(sql, "SELECT secret_hash, made_ns, valid_ms, used_by FROM invitations");

    while (query_row(&query)) {
        struct invitation_row row = {
            .made_ns = (int64_t)query_u64(&query, 1),
            .valid_ms = query_u64(&query, 2),
            .used = !query_is_null(&query, 3),
        };
        query_fixed(&query, 0, row.secret_hash.bytes, HASH_SIZE);
        if (row.used)
            query_fixed(&query, 3, row.used_by.bytes, KEY_SIZE);
        visit(context, &row);
    }
    return query_finish(&query, err);
}

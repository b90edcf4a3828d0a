/* The index of a log's files, names and receipts. All of it follows from the batches' stubs. */
#include "src/store/log_rows.h"

#include <string.h>

static struct query start_for_file(const struct log_rows *rows, const char *text, uint64_t file,
                                   struct place place)
{
    struct query query = query_start(rows->sql, text);

    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, file);
    query_bind_u64(&query, place.height);
    query_bind_u64(&query, place.lane);
    return query;
}

static int run_for_name(const struct log_rows *rows, const char *text,
                        const struct file_state *state, struct error *err)
{
    struct query query = query_start(rows->sql, text);

    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, state->parent);
    query_bind_blob(&query, slice_text(state->name));
    query_bind_u64(&query, state->id);
    return query_run(&query, err);
}

static struct query start_for_receipt(const struct log_rows *rows, const char *text,
                                      const struct receipt *receipt, struct place place)
{
    struct query query = query_start(rows->sql, text);

    query_bind_u64(&query, rows->slot);
    query_bind_blob(&query, slice_of(receipt->key, sizeof receipt->key));
    query_bind_u64(&query, place_key(rows->slot, place.lane, place.height));
    return query;
}

/* An index that cannot be read counts as empty: the batch is still stored and passed on. */
static struct payload index_of(const struct log_rows *rows, const struct batch *batch)
{
    struct payload payload = {0};

    if (batch_decode_index(batch, rows->reading, &payload, NULL) != 0)
        payload_free(&payload);
    return payload;
}

int log_files_add(const struct log_rows *rows, struct place place, const struct batch *batch,
                  struct error *err)
{
    struct payload index = index_of(rows, batch);
    struct buffer encoded = {0};
    int code = 0;

    for (size_t i = 0; code == 0 && i < index.file_count; i++) {
        const struct file_state *state = &index.files[i].state;
        struct query query = start_for_file(
            rows, "INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?)", state->id, place);
        encoded.size = 0;
        file_entry_put(&encoded, &index.files[i]);
        query_bind_blob(&query, buffer_slice(&encoded));
        code = query_run(&query, err);
        if (code == 0)
            code =
                run_for_name(rows, "INSERT OR IGNORE INTO names VALUES (?, ?, ?, ?)", state, err);
    }
    for (size_t i = 0; code == 0 && i < index.receipt_count; i++) {
        const struct receipt *receipt = &index.receipts[i];
        struct query query = start_for_receipt(
            rows, "INSERT OR REPLACE INTO receipts VALUES (?, ?, ?, ?, ?, ?)", receipt, place);
        query_bind_u64(&query, receipt->request);
        query_bind_u64(&query, receipt->first);
        query_bind_u64(&query, receipt->last);
        code = query_run(&query, err);
    }
    buffer_free(&encoded);
    payload_free(&index);
    return code;
}

/* Drops the name unless one of the file's rows still has it. The oldest row mostly does. */
static int release_name(const struct log_rows *rows, const struct file_state *state,
                        struct error *err)
{
    struct query query =
        query_start(rows->sql, "SELECT entry FROM files WHERE slot = ? AND file = ?");
    bool used = false;

    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, state->id);
    while (!used && query_row(&query)) {
        struct reader reader = reader_of(query_blob(&query, 0));
        struct file_entry entry;
        file_entry_read(&reader, &entry);
        used = entry.state.parent == state->parent && strcmp(entry.state.name, state->name) == 0;
    }
    const int code = query_finish(&query, err);
    if (code != 0 || used)
        return code;
    return run_for_name(rows,
                        "DELETE FROM names WHERE slot = ? AND folder = ? AND name = ? AND file = ?",
                        state, err);
}

static int remove_file(const struct log_rows *rows, struct place place,
                       const struct file_state *state, bool keep_newest, struct error *err)
{
    static const char plain[] =
        "DELETE FROM files WHERE slot = ? AND file = ? AND height = ? AND lane = ?";
    /* With one lane there is one history, on which a later row outdates every earlier one. */
    static const char outdated[] =
        "DELETE FROM files WHERE slot = ?1 AND file = ?2 AND height < ?3 AND lane = ?4"
        " AND NOT EXISTS (SELECT 1 FROM runs WHERE place BETWEEN ?6 AND ?7)"
        " AND NOT EXISTS (SELECT 1 FROM batches WHERE place = ?5 + files.height)";
    struct query query = start_for_file(rows, keep_newest ? outdated : plain, state->id, place);

    if (keep_newest) {
        query_bind_u64(&query, place_key(rows->slot, place.lane, 0));
        query_bind_u64(&query, place_key(rows->slot, 1, 0));
        query_bind_u64(&query, place_key(rows->slot, LANES_MAX, 0) - 1);
    }
    const int code = query_run(&query, err);
    return code != 0 || keep_newest ? code : release_name(rows, state, err);
}

int log_files_remove(const struct log_rows *rows, struct place place, const struct batch *batch,
                     bool keep_newest, struct error *err)
{
    struct payload index = index_of(rows, batch);
    int code = 0;

    for (size_t i = 0; code == 0 && i < index.file_count; i++)
        code = remove_file(rows, place, &index.files[i].state, keep_newest, err);
    for (size_t i = 0; code == 0 && !keep_newest && i < index.receipt_count; i++) {
        struct query query =
            start_for_receipt(rows, "DELETE FROM receipts WHERE slot = ? AND key = ? AND place = ?",
                              &index.receipts[i], place);
        code = query_run(&query, err);
    }
    payload_free(&index);
    return code;
}

int log_files_remove_range(const struct log_rows *rows, const struct stretch *stretch,
                           struct error *err)
{
    struct query query = query_start(
        rows->sql, "DELETE FROM files WHERE slot = ? AND lane = ? AND height BETWEEN ? AND ?");

    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, stretch->lane);
    query_bind_u64(&query, stretch->first);
    query_bind_u64(&query, stretch->last);
    int code = query_run(&query, err);
    if (code != 0)
        return code;

    query = query_start(rows->sql, "DELETE FROM names WHERE slot = ?1 AND NOT EXISTS"
                                   " (SELECT 1 FROM files WHERE slot = ?1 AND file = names.file)");
    query_bind_u64(&query, rows->slot);
    code = query_run(&query, err);
    if (code != 0)
        return code;

    query = query_start(rows->sql, "DELETE FROM receipts WHERE slot = ? AND place BETWEEN ? AND ?");
    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, place_key(rows->slot, stretch->lane, stretch->first));
    query_bind_u64(&query, place_key(rows->slot, stretch->lane, stretch->last));
    return query_run(&query, err);
}

int log_files_find(const struct log_rows *rows, uint64_t file, uint64_t height, bool below,
                   struct place_filter filter, struct file_row *out, struct error *err)
{
    static const char downward[] = "SELECT lane, height, entry FROM files WHERE slot = ?"
                                   " AND file = ? AND height <= ? ORDER BY height DESC";
    static const char upward[] = "SELECT lane, height, entry FROM files WHERE slot = ?"
                                 " AND file = ? AND height >= ? ORDER BY height";
    struct query query = query_start(rows->sql, below ? downward : upward);
    struct reader reader = {0};
    bool found = false;

    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, file);
    query_bind_u64(&query, height);
    while (!found && query_row(&query)) {
        out->place = (struct place){(uint32_t)query_u64(&query, 0), query_u64(&query, 1)};
        found = filter.has(filter.context, out->place);
    }
    if (found) {
        reader = reader_of(query_blob(&query, 2));
        file_entry_read(&reader, &out->entry);
    }
    const int code = query_finish(&query, err);
    if (code != 0)
        return code;
    if (reader.failed)
        return error_set(err, EUCLEAN, "the index of files is damaged");
    return found ? 0 : error_set(err, ENOENT, "no such file");
}

int log_names_each(const struct log_rows *rows, uint64_t folder, struct slice from,
                   bool (*visit)(void *context, struct slice name, uint64_t file), void *context,
                   struct error *err)
{
    struct query query = query_start(rows->sql, "SELECT name, file FROM names WHERE slot = ?"
                                                " AND folder = ? AND name >= ? ORDER BY name");

    query_bind_u64(&query, rows->slot);
    query_bind_u64(&query, folder);
    query_bind_blob(&query, from);
    while (query_row(&query) && visit(context, query_blob(&query, 0), query_u64(&query, 1)))
        continue;
    return query_finish(&query, err);
}

int log_receipts_find(const struct log_rows *rows, struct place_filter filter,
                      struct receipt *receipt, uint64_t *height, struct error *err)
{
    struct query query = query_start(
        rows->sql, "SELECT place, request, first, last FROM receipts WHERE slot = ? AND key = ?");
    bool found = false;

    query_bind_u64(&query, rows->slot);
    query_bind_blob(&query, slice_of(receipt->key, sizeof receipt->key));
    while (!found && query_row(&query))
        found = filter.has(filter.context, place_of_key(query_u64(&query, 0)));
    if (found) {
        *height = place_of_key(query_u64(&query, 0)).height;
        receipt->request = query_u64(&query, 1);
        receipt->first = query_u64(&query, 2);
        receipt->last = query_u64(&query, 3);
    }
    const int code = query_finish(&query, err);
    return code != 0 || found ? code : error_set(err, ENOENT, "no such receipt");
}

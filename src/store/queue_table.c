#include "src/store/queue_table.h"

#include "src/store/schema.h"
#include "src/store/sql.h"
#include "src/util/memory.h"

#include <xxhash.h>

/* A lane's record is its head, its totals and a checksum. A finished run is keyed by its last
 * number. `origin` is the id of a message that moved here. The body comes last, so that a scan
 * without it reads no overflow page. */
const char queue_schema[] =
    "CREATE TABLE queue_lanes (slot INTEGER PRIMARY KEY, record BLOB NOT NULL);"
    "CREATE TABLE queue_finished ("
    "  key INTEGER PRIMARY KEY, first INTEGER NOT NULL, checksum INTEGER NOT NULL);"
    "CREATE TABLE queue_messages ("
    "  key INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, mark INTEGER NOT NULL, origin BLOB,"
    "  time INTEGER NOT NULL, checksum INTEGER NOT NULL, body BLOB NOT NULL);"
    "CREATE INDEX queue_aside ON queue_messages (key) WHERE shelf <> 0;"
    "CREATE INDEX queue_moved ON queue_messages (origin) WHERE origin IS NOT NULL;";

/* The values of `shelf`. */
enum {
    ROW_LIVE = 0,
    ROW_DEAD = 1,
    ROW_DAMAGED = 2,
};

enum {
    ORIGIN_SIZE = 16,
    PURGE_ROWS = 4096,
};

#define HEAD_COLUMNS "SELECT key, shelf, mark, origin, time, checksum, length(body)"
#define KEY_RANGE " FROM queue_messages WHERE key >= ? AND key < ?"

static struct query query_range(struct sql *sql, const char *text, uint64_t slot,
                                struct number_run numbers)
{
    struct query query = query_start(sql, text);

    query_bind_u64(&query, lane_key(slot, numbers.first));
    query_bind_u64(&query, lane_key(slot, numbers.end));
    return query;
}

static struct number_run only(uint64_t number)
{
    return (struct number_run){number, number + 1};
}

static struct lane_row lane_row_decode(uint64_t slot, struct slice record)
{
    struct lane_row row = {.slot = slot};
    struct reader reader = reader_of(record);

    lane_head_decode(&row.head, &reader);
    row.totals.messages = read_varint(&reader);
    row.totals.dead = read_varint(&reader);
    row.totals.damaged = read_varint(&reader);
    row.totals.bytes = read_varint(&reader);
    row.totals.digest = read_u64(&reader);
    const uint64_t checksum = read_u64(&reader);
    row.sound = reader_done(&reader) && slot > 0 && slot < LANE_SLOT_END &&
                checksum == XXH3_64bits_withSeed(record.data, record.size - 8, slot);
    return row;
}

int queue_table_lanes(struct sql *sql, void (*visit)(void *context, const struct lane_row *row),
                      void *context, struct error *err)
{
    struct query query = query_start(sql, "SELECT slot, record FROM queue_lanes ORDER BY slot");

    while (query_row(&query)) {
        const struct lane_row row = lane_row_decode(query_u64(&query, 0), query_blob(&query, 1));
        visit(context, &row);
    }
    return query_finish(&query, err);
}

static int lane_load(struct sql *sql, struct lane_change *change, struct error *err)
{
    struct query query = query_start(sql, "SELECT record FROM queue_lanes WHERE slot = ?");
    struct lane_row row = {0};

    query_bind_u64(&query, change->slot);
    if (query_row(&query))
        row = lane_row_decode(change->slot, query_blob(&query, 0));
    if (row.sound) {
        change->totals = row.totals;
        change->update.head.term = MAX(change->update.head.term, row.head.term);
    } else {
        change->recount = true;
    }
    return query_finish(&query, err);
}

static int lane_save(struct sql *sql, const struct lane_change *change, struct error *err)
{
    struct query query = query_start(sql, "INSERT OR REPLACE INTO queue_lanes VALUES (?, ?)");
    struct buffer record = {0};

    lane_head_encode(&change->update.head, &record);
    buffer_put_varint(&record, change->totals.messages);
    buffer_put_varint(&record, change->totals.dead);
    buffer_put_varint(&record, change->totals.damaged);
    buffer_put_varint(&record, change->totals.bytes);
    buffer_put_u64(&record, change->totals.digest);
    buffer_put_u64(&record, XXH3_64bits_withSeed(record.data, record.size, change->slot));
    query_bind_u64(&query, change->slot);
    query_bind_blob(&query, buffer_slice(&record));
    const int code = query_run(&query, err);
    buffer_free(&record);
    return code;
}

static struct message message_of_row(struct query *query, const struct message_scan *scan)
{
    const struct slice origin = query_blob(query, 3);
    struct message message = {
        .number = query_u64(query, 0) % LANE_END,
        .damaged = query_u64(query, 1) == ROW_DAMAGED,
        .mark = query_u64(query, 2) & INT64_MAX,
        .time_ns = (int64_t)query_u64(query, 4),
        .checksum = query_u64(query, 5),
        .body.size = (size_t)query_u64(query, 6),
    };

    message.id = (struct message_id){scan->lane, message.number};
    if (origin.size == ORIGIN_SIZE)
        message.id =
            (struct message_id){load_u64(origin.data), load_u64(origin.data + 8) % LANE_END};
    if (scan->bodies) {
        message.body = query_blob(query, 7);
        message.damaged |= message.checksum != message_checksum(scan->lane, &message);
    }
    return message;
}

int queue_table_scan(struct sql *sql, const struct message_scan *scan, struct error *err)
{
    static const char *const texts[][2] = {
        [MESSAGES_ALL] = {HEAD_COLUMNS KEY_RANGE " ORDER BY key",
                          HEAD_COLUMNS ", body" KEY_RANGE " ORDER BY key"},
        [MESSAGES_LIVE] = {HEAD_COLUMNS KEY_RANGE " AND shelf = 0 ORDER BY key",
                           HEAD_COLUMNS ", body" KEY_RANGE " AND shelf = 0 ORDER BY key"},
        [MESSAGES_ASIDE] = {HEAD_COLUMNS " FROM queue_messages INDEXED BY queue_aside"
                                         " WHERE key >= ? AND key < ? AND shelf <> 0 ORDER BY key",
                            HEAD_COLUMNS ", body" KEY_RANGE " AND shelf <> 0 ORDER BY key"},
    };
    struct query query =
        query_range(sql, texts[scan->filter][scan->bodies], scan->slot, scan->numbers);

    while (query_row(&query)) {
        const struct message message = message_of_row(&query, scan);
        if (!scan->visit(scan->context, &message))
            break;
    }
    return query_finish(&query, err);
}

/* The terms of touching runs cancel, so the digest does not depend on how numbers were grouped. */
static uint64_t run_digest(struct number_run run)
{
    return queue_mix(run.end, UINT64_MAX) - queue_mix(run.first, UINT64_MAX);
}

/* `sign` is 1, or its wrapping negative. */
static void totals_count(struct lane_totals *totals, const struct message *message, uint64_t sign)
{
    totals->messages += sign;
    totals->bytes += sign * message->body.size;
    if (message->damaged) {
        totals->damaged += sign;
    } else {
        totals->dead += sign * mark_is_dead(message->mark);
        totals->digest += sign * queue_mix(message->number, message->mark);
    }
}

static bool totals_add(void *context, const struct message *message)
{
    totals_count(context, message, 1);
    return true;
}

static bool totals_subtract(void *context, const struct message *message)
{
    totals_count(context, message, UINT64_MAX);
    return true;
}

static int scan_heads(struct sql *sql, const struct lane_change *change, struct number_run numbers,
                      bool (*visit)(void *context, const struct message *message), void *context,
                      struct error *err)
{
    const struct message_scan scan = {
        .slot = change->slot, .numbers = numbers, .visit = visit, .context = context};

    return queue_table_scan(sql, &scan, err);
}

/* Starts on the runs that end after `number`. */
static struct query runs_query(struct sql *sql, uint64_t slot, uint64_t number)
{
    return query_range(sql,
                       "SELECT key, first, checksum FROM queue_finished"
                       " WHERE key >= ? AND key < ? ORDER BY key",
                       slot, (struct number_run){number, LANE_END});
}

/* A damaged run is passed over: believing it could delete messages on every owner. */
static bool runs_next(struct query *query, struct number_run *out)
{
    while (query_row(query)) {
        const uint64_t key = query_u64(query, 0);
        *out = (struct number_run){query_u64(query, 1), key % LANE_END + 1};
        if (query_u64(query, 2) == queue_mix(key, out->first))
            return true;
    }
    return false;
}

int queue_table_finished(struct sql *sql, uint64_t slot, struct number_run *window, size_t max,
                         struct number_runs *out, struct error *err)
{
    struct query query = runs_query(sql, slot, window->first);
    struct number_run run;

    while (runs_next(&query, &run) && run.first < window->end) {
        if (max-- == 0) {
            window->end = run.first;
            break;
        }
        number_runs_add(
            out, (struct number_run){MAX(run.first, window->first), MIN(run.end, window->end)});
    }
    return query_finish(&query, err);
}

/* Replaces the runs that `run` touches with one. */
static int finished_merge(struct sql *sql, struct lane_change *change, struct number_run run,
                          struct error *err)
{
    struct query query = runs_query(sql, change->slot, run.first - 1);
    struct number_run other;

    while (runs_next(&query, &other) && other.first <= run.end) {
        change->totals.digest -= run_digest(other);
        run = (struct number_run){MIN(run.first, other.first), MAX(run.end, other.end)};
    }
    if (query_finish(&query, err) != 0)
        return err->code;
    query = query_range(sql, "DELETE FROM queue_finished WHERE key >= ? AND key < ?", change->slot,
                        run);
    if (query_run(&query, err) != 0)
        return err->code;

    const uint64_t key = lane_key(change->slot, run.end - 1);
    change->totals.digest += run_digest(run);
    query = query_start(sql, "INSERT INTO queue_finished VALUES (?, ?, ?)");
    query_bind_u64(&query, key);
    query_bind_u64(&query, run.first);
    query_bind_u64(&query, queue_mix(key, run.first));
    return query_run(&query, err);
}

static int finish_run(struct sql *sql, struct lane_change *change, struct number_run run,
                      struct error *err)
{
    if (scan_heads(sql, change, run, totals_subtract, &change->totals, err) != 0)
        return err->code;
    struct query query = query_range(sql, "DELETE" KEY_RANGE, change->slot, run);
    if (query_run(&query, err) != 0)
        return err->code;
    return finished_merge(sql, change, run, err);
}

static bool keep_head(void *context, const struct message *message)
{
    *(struct message *)context = *message;
    return false;
}

static int raise_mark(struct sql *sql, struct lane_change *change, struct marking marking,
                      struct error *err)
{
    struct message stored = {0};

    if (scan_heads(sql, change, only(marking.number), keep_head, &stored, err) != 0)
        return err->code;
    if (stored.number == 0 || stored.damaged || stored.mark >= marking.mark)
        return 0;
    totals_subtract(&change->totals, &stored);
    stored.mark = marking.mark;
    totals_add(&change->totals, &stored);

    struct query query =
        query_start(sql, "UPDATE queue_messages SET shelf = ?, mark = ? WHERE key = ?");
    query_bind_u64(&query, mark_is_dead(marking.mark) ? ROW_DEAD : ROW_LIVE);
    query_bind_u64(&query, marking.mark);
    query_bind_u64(&query, lane_key(change->slot, marking.number));
    return query_run(&query, err);
}

static struct slice origin_of(struct message_id id, uint8_t bytes[static ORIGIN_SIZE])
{
    store_u64(bytes, id.lane);
    store_u64(bytes + 8, id.number);
    return slice_of(bytes, ORIGIN_SIZE);
}

static int drop_damaged(struct sql *sql, struct lane_change *change, uint64_t number,
                        struct error *err)
{
    struct query query =
        query_range(sql, "DELETE" KEY_RANGE " AND shelf = 2", change->slot, only(number));
    const int code = query_run(&query, err);

    /* The damage may have changed the size that was once counted. */
    change->recount |= code == 0 && sql_changes(sql) > 0;
    return code;
}

static int insert_message(struct sql *sql, struct lane_change *change,
                          const struct message *message, struct error *err)
{
    uint8_t origin[ORIGIN_SIZE];

    if (change->totals.damaged > 0 && drop_damaged(sql, change, message->number, err) != 0)
        return err->code;
    struct query query =
        query_start(sql, "INSERT OR IGNORE INTO queue_messages VALUES (?, ?, ?, ?, ?, ?, ?)");
    query_bind_u64(&query, lane_key(change->slot, message->number));
    query_bind_u64(&query, mark_is_dead(message->mark) ? ROW_DEAD : ROW_LIVE);
    query_bind_u64(&query, message->mark);
    if (message_id_equal(message->id, (struct message_id){change->update.head.id, message->number}))
        query_bind_null(&query);
    else
        query_bind_blob(&query, origin_of(message->id, origin));
    query_bind_u64(&query, (uint64_t)message->time_ns);
    query_bind_u64(&query, message->checksum);
    query_bind_blob(&query, message->body);
    if (query_run(&query, err) != 0)
        return err->code;
    if (sql_changes(sql) == 0)
        return raise_mark(sql, change, (struct marking){message->number, message->mark}, err);
    totals_add(&change->totals, message);
    return 0;
}

static int insert_messages(struct sql *sql, struct lane_change *change, struct error *err)
{
    const struct update *update = &change->update;
    struct number_run finished = {0};
    int code = 0;

    for (size_t i = 0; code == 0 && i < update->message_count; i++) {
        const struct message *message = &update->messages[i];
        if (message->number >= finished.end) {
            struct query query = runs_query(sql, change->slot, message->number);
            if (!runs_next(&query, &finished))
                finished = (struct number_run){LANE_END, LANE_END};
            code = query_finish(&query, err);
        }
        if (code == 0 && message->number < finished.first)
            code = insert_message(sql, change, message, err);
    }
    return code;
}

static int set_damaged(struct sql *sql, struct lane_change *change, struct number_run run,
                       struct error *err)
{
    struct query query = query_range(
        sql, "UPDATE queue_messages SET shelf = 2 WHERE key >= ? AND key < ?", change->slot, run);

    change->recount = true;
    return query_run(&query, err);
}

static int recount(struct sql *sql, struct lane_change *change, struct error *err)
{
    struct query query = runs_query(sql, change->slot, 0);
    struct number_run run;

    change->totals = (struct lane_totals){0};
    while (runs_next(&query, &run))
        change->totals.digest += run_digest(run);
    if (query_finish(&query, err) != 0)
        return err->code;
    return scan_heads(sql, change, (struct number_run){0, LANE_END}, totals_add, &change->totals,
                      err);
}

int queue_table_apply(struct sql *sql, struct lane_change *change, struct error *err)
{
    const struct update *update = &change->update;
    int code = lane_load(sql, change, err);

    for (size_t i = 0; code == 0 && i < update->finished.count; i++)
        code = finish_run(sql, change, update->finished.runs[i], err);
    if (code == 0)
        code = insert_messages(sql, change, err);
    for (size_t i = 0; code == 0 && i < update->marking_count; i++)
        code = raise_mark(sql, change, update->markings[i], err);
    for (size_t i = 0; code == 0 && i < change->damaged.count; i++)
        code = set_damaged(sql, change, change->damaged.runs[i], err);
    if (code == 0 && change->recount)
        code = recount(sql, change, err);
    return code != 0 ? code : lane_save(sql, change, err);
}

int queue_table_purge(struct sql *sql, uint64_t slot, bool *gone, struct error *err)
{
    static const char *const steps[] = {
        "DELETE FROM queue_messages WHERE key IN (SELECT key" KEY_RANGE " LIMIT ?)",
        "DELETE FROM queue_finished WHERE key IN"
        " (SELECT key FROM queue_finished WHERE key >= ? AND key < ? LIMIT ?)",
    };
    struct query query;

    *gone = false;
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        query = query_range(sql, steps[i], slot, (struct number_run){0, LANE_END});
        query_bind_u64(&query, PURGE_ROWS);
        if (query_run(&query, err) != 0)
            return err->code;
        if (sql_changes(sql) == PURGE_ROWS)
            return 0;
    }
    *gone = true;
    query = query_start(sql, "DELETE FROM queue_lanes WHERE slot = ?");
    query_bind_u64(&query, slot);
    return query_run(&query, err);
}

int queue_table_find_moved(struct sql *sql, struct message_id id, uint64_t *keys, size_t *count,
                           struct error *err)
{
    struct query query = query_start(sql, "SELECT key FROM queue_messages WHERE origin = ?");
    const size_t room = *count;
    uint8_t origin[ORIGIN_SIZE];

    query_bind_blob(&query, origin_of(id, origin));
    for (*count = 0; *count < room && query_row(&query); ++*count)
        keys[*count] = query_u64(&query, 0);
    return query_finish(&query, err);
}

int queue_table_has_moved(struct sql *sql, bool *out, struct error *err)
{
    struct query query =
        query_start(sql, "SELECT 1 FROM queue_messages WHERE origin IS NOT NULL LIMIT 1");

    *out = query_row(&query);
    return query_finish(&query, err);
}

#include "src/queue/verify.h"

#include "src/queue/catch_up.h"

#include <inttypes.h>

enum {
    STEP_ROWS_MAX = 1024,
    STEP_BYTES_TARGET = 4 * 1024 * 1024,
};

struct cursor {
    uint64_t key;    /* Of the next message. */
    uint64_t rows;   /* Seen in its lane so far. */
    uint64_t digest; /* The lane's when they began. */
};

/* One step: some messages of one lane. */
struct check {
    struct lane *lane;
    bool repair;
    json_t *result;
    struct completion completion;
    uint64_t next; /* The number that the next step starts at. */
    size_t rows;
    size_t size;
    struct number_runs damaged;
    struct message *bad; /* Without their bodies. */
    size_t bad_count;
    uint64_t expected; /* If rows are missing: how many the lane should have, and has. */
    uint64_t found;
};

static void add_damage(const struct check *check, struct buffer *what)
{
    struct buffer text = {0};

    buffer_print(&text, "%s: %s%s", shown(queue_name(check->lane->queue)).text, buffer_text(what),
                 check->repair ? ", and no owner in reach has a good copy" : "");
    json_array_append_new(json_object_get(check->result, "damage"),
                          json_sentence(buffer_text(&text)));
    buffer_free(&text);
    buffer_free(what);
}

static bool repaired(const struct check *check, uint64_t number)
{
    struct message now;
    struct error err;
    const int code = lane_read(check->lane, number, &now, NULL, &err);

    return check->repair && (code == ENOENT || (code == 0 && !now.damaged));
}

static void check_end(void *context, const struct error *err)
{
    struct check *check = context;
    const uint64_t now = check->repair ? check->lane->totals.messages : check->found;
    struct buffer what = {0};

    for (size_t i = 0; i < check->bad_count; i++) {
        if (err == NULL && repaired(check, check->bad[i].number)) {
            json_add_count(check->result, "repaired", 1);
        } else {
            buffer_print(&what, "message %s fails its checksum",
                         message_id_format(check->bad[i].id).text);
            add_damage(check, &what);
        }
    }
    if (check->expected > check->found && now > check->found)
        json_add_count(check->result, "repaired", MIN(now, check->expected) - check->found);
    if (check->expected > now) {
        buffer_print(&what, "%" PRIu64 " messages of lane %016" PRIx64 " are missing",
                     check->expected - now, check->lane->head.id);
        add_damage(check, &what);
    }
    complete(check->completion, err);
    free(check->bad);
    free(check);
}

static void on_noted(void *context, const struct error *err)
{
    struct check *check = context;

    catch_up_with_owners(check->lane);
    if (err == NULL && check->repair)
        catch_up_await(check->lane->queue->queues, CATCH_UP_ALL,
                       (struct completion){check_end, check});
    else
        check_end(check, err);
}

static bool check_message(void *context, const struct message *message)
{
    struct check *check = context;

    if (check->rows == STEP_ROWS_MAX || check->size >= STEP_BYTES_TARGET) {
        check->next = message->number;
        return false;
    }
    check->rows++;
    check->size += message->body.size;
    if (message->damaged) {
        check->bad = grow(check->bad, check->bad_count, sizeof *message);
        check->bad[check->bad_count++] = *message;
        number_runs_add(&check->damaged, (struct number_run){message->number, message->number + 1});
    }
    return true;
}

/* The rows can be compared with the totals only if the lane stood still while they were counted. */
static bool rows_are_missing(const struct lane *lane, const struct cursor *cursor)
{
    return cursor->rows < lane->totals.messages && cursor->digest == lane->totals.digest &&
           lane->writes == 0;
}

static void check_lane(struct check *check, struct cursor *cursor, struct buffer *saved)
{
    struct lane *lane = check->lane;
    const struct message_scan scan = {.numbers = {cursor->key % LANE_END, LANE_END},
                                      .bodies = true,
                                      .visit = check_message,
                                      .context = check};
    struct lane_change recount = {.recount = true};
    struct error err;
    const int code = lane_scan(lane, scan, &err);

    json_add_count(check->result, "checked", check->rows);
    cursor->rows += check->rows;
    buffer_put_u64(saved, lane_key(lane->slot, check->next));
    buffer_put_u64(saved, cursor->rows);
    buffer_put_u64(saved, cursor->digest);
    if (code == 0 && check->next == LANE_END && rows_are_missing(lane, cursor)) {
        check->expected = lane->totals.messages;
        check->found = cursor->rows;
    }
    if (check->bad_count > 0)
        lane_store_damage(lane, &check->damaged, (struct completion){on_noted, check});
    else if (check->expected > 0)
        lane_store(lane, &recount, (struct completion){on_noted, check});
    else
        check_end(check, code != 0 ? &err : NULL);
}

void queue_verify_step(struct node *node, const char *name, bool repair, struct buffer *cursor,
                       json_t *result, struct completion completion)
{
    const struct queues *queues = node->queues;
    struct reader reader = reader_of(buffer_slice(cursor));
    struct cursor at = {.key = read_u64(&reader)};
    size_t position = lane_position(queues, at.key / LANE_END);
    struct error err;
    const struct queue *queue = queue_find(node, name, &err);

    at.rows = read_u64(&reader);
    at.digest = read_u64(&reader);
    cursor->size = 0;
    while (position < queues->lane_count &&
           (queues->lanes[position]->queue != queue || !queues->lanes[position]->live))
        position++;
    if (position == queues->lane_count) {
        complete(completion, queue == NULL ? &err : NULL);
        return;
    }
    struct lane *lane = queues->lanes[position];
    if (lane->slot != at.key / LANE_END || at.key % LANE_END == 0)
        at = (struct cursor){.key = lane_key(lane->slot, 0), .digest = lane->totals.digest};

    struct check *check = allocate(sizeof *check);
    *check = (struct check){.lane = lane,
                            .repair = repair,
                            .result = result,
                            .completion = completion,
                            .next = LANE_END};
    check_lane(check, &at, cursor);
}

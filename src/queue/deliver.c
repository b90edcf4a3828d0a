/* The shelves of a queue, and what consumers do with them. */
#include "src/queue/catch_up.h"
#include "src/queue/failover.h"
#include "src/queue/settle.h"
#include "src/store/store.h"

enum {
    /* A crash in the middle of a move leaves one more. */
    COPIES_MAX = 8
};

struct copy {
    struct lane *lane;
    struct message message; /* Without the body's bytes. */
};

static int refuse_absent(const struct queue *queue, struct message_id id, struct error *err)
{
    return error_set(err, ENOENT, "%s has no message %s there", shown(queue_name(queue)).text,
                     message_id_format(id).text);
}

static struct queue_item item_of(const struct lane *lane, const struct message *message)
{
    return (struct queue_item){
        .id = message->id,
        .position = lane_key(lane->slot, message->number),
        .time_ns = message->time_ns,
        .failed_attempts = mark_attempts(message->mark),
        .body = message->body,
    };
}

/* Where on this node the message with `id` lies. */
static int find_copies(struct queue *queue, struct message_id id, struct copy copies[COPIES_MAX],
                       size_t *count, struct error *err)
{
    struct queues *queues = queue->queues;
    const struct lane *first = lane_find(queues, id.lane);
    uint64_t keys[COPIES_MAX];
    size_t key_count = queues->has_moved ? COPIES_MAX - 1 : 0;
    int code = 0;

    *count = 0;
    if (key_count > 0)
        code = queue_table_find_moved(store_reader(queues->node->data), id, keys, &key_count, err);
    if (code == 0 && first != NULL && id.number < LANE_END)
        keys[key_count++] = lane_key(first->slot, id.number);
    for (size_t i = 0; code == 0 && i < key_count && !queue_destroyed(queue); i++) {
        const size_t position = lane_position(queues, keys[i] / LANE_END);
        struct lane *lane = position < queues->lane_count ? queues->lanes[position] : NULL;
        struct copy *copy = &copies[*count];
        if (lane == NULL || lane->slot != keys[i] / LANE_END || lane->queue != queue ||
            !lane_confirmed(lane, keys[i] % LANE_END))
            continue;
        copy->lane = lane;
        code = lane_read(lane, keys[i] % LANE_END, &copy->message, NULL, err);
        *count += code == 0 && message_id_equal(copy->message.id, id);
        code = code == ENOENT ? 0 : code;
    }
    return code;
}

struct lane *queue_lane_of(struct queue *queue, struct message_id id)
{
    struct copy copies[COPIES_MAX];
    size_t count = 0;
    struct error err;

    return find_copies(queue, id, copies, &count, &err) == 0 && count > 0 ? copies[0].lane : NULL;
}

static bool shows(struct lane *lane, enum shelf shelf)
{
    return shelf == SHELF_READY ? lane_offered(lane) : lane_current(lane);
}

static struct hold *find_claim(const struct queue *queue, struct message_id id)
{
    struct hold *hold = hold_find(queue, id);

    return hold != NULL && hold->kind == HOLD_CLAIM && !queue_destroyed(queue) ? hold : NULL;
}

static int find_on_shelf(struct queue *queue, enum shelf shelf, struct message_id id,
                         struct copy *out, struct error *err)
{
    const struct hold *claim = find_claim(queue, id);
    struct copy copies[COPIES_MAX];
    size_t count = 0;

    if (shelf == SHELF_CLAIMED && claim != NULL) {
        out->lane = claim->lane;
        return lane_read(claim->lane, claim->number, &out->message, NULL, err);
    }
    if (shelf != SHELF_CLAIMED && hold_find(queue, id) == NULL) {
        const int code = find_copies(queue, id, copies, &count, err);
        if (code != 0)
            return code;
    }
    for (size_t i = 0; i < count; i++) {
        const bool aside = copies[i].message.damaged || mark_is_dead(copies[i].message.mark);
        if (aside == (shelf == SHELF_DEAD) && shows(copies[i].lane, shelf)) {
            *out = copies[i];
            return 0;
        }
    }
    refuse_absent(queue, id, err);
    return ENOENT;
}

static void set_aside(struct lane *lane, uint64_t number)
{
    struct number_runs damaged = {0};

    number_runs_add(&damaged, (struct number_run){number, number + 1});
    lane_store_damage(lane, &damaged, (struct completion){0});
}

int queue_get(struct queue *queue, enum shelf shelf, struct message_id id, struct queue_item *out,
              struct buffer *body, struct error *err)
{
    struct copy copy;
    int code = find_on_shelf(queue, shelf, id, &copy, err);

    if (code != 0)
        return code;
    const bool known_damaged = copy.message.damaged;
    if (body != NULL)
        code = lane_read(copy.lane, copy.message.number, &copy.message, body, err);
    if (code == 0 && body != NULL && copy.message.damaged) {
        if (!known_damaged)
            set_aside(copy.lane, copy.message.number);
        return error_set(err, EIO,
                         "message %s of %s is damaged here; it returns if an owner has a good copy",
                         message_id_format(id).text, shown(queue_name(queue)).text);
    }
    *out = item_of(copy.lane, &copy.message);
    return code;
}

struct walk {
    struct lane *lane;
    queue_visit *visit;
    void *context;
    uint64_t lease_ms;
    bool ended;
    bool interrupted; /* The scan stopped short of its end. */
    struct number_runs damaged;
};

static bool list_message(void *context, const struct message *message)
{
    struct walk *walk = context;

    if (hold_find(walk->lane->queue, message->id) == NULL &&
        lane_confirmed(walk->lane, message->number)) {
        const struct queue_item item = item_of(walk->lane, message);
        walk->ended = !walk->visit(walk->context, &item);
    }
    return !walk->ended;
}

static void list_claims(const struct queue *queue, uint64_t after, queue_visit *visit,
                        void *context)
{
    list_each (at, &queue->claims) {
        const struct hold *hold = CONTAINER_OF(at, struct hold, link);
        if (hold->item.position > after && !visit(context, &hold->item))
            return;
    }
}

int queue_list(struct queue *queue, enum shelf shelf, uint64_t after, queue_visit *visit,
               void *context, struct error *err)
{
    const struct queues *queues = queue->queues;
    struct walk walk = {.visit = visit, .context = context};
    struct message_scan scan = {.filter = shelf == SHELF_READY ? MESSAGES_LIVE : MESSAGES_ASIDE,
                                .visit = list_message,
                                .context = &walk};
    int code = 0;

    if (queue_destroyed(queue))
        return 0;
    if (shelf == SHELF_CLAIMED) {
        list_claims(queue, after, visit, context);
        return 0;
    }
    for (size_t i = lane_position(queues, after / LANE_END);
         code == 0 && !walk.ended && i < queues->lane_count; i++) {
        walk.lane = queues->lanes[i];
        if (walk.lane->queue != queue || !walk.lane->live || !shows(walk.lane, shelf))
            continue;
        scan.numbers = (struct number_run){
            walk.lane->slot == after / LANE_END ? after % LANE_END + 1 : 1, LANE_END};
        code = lane_scan(walk.lane, scan, err);
    }
    return code;
}

static void fail_attempt(struct hold *hold, struct completion completion)
{
    struct queue *queue = hold->lane->queue;
    struct wait_group *settlement = wait_group_new(completion);

    queue->counters.failed_attempts++;
    settle_mark(settlement, hold,
                mark_after_failure(hold->mark, queue_policy(queue)->max_attempts));
    wait_group_end(settlement, NULL);
}

static void on_lease_ended(void *hold)
{
    fail_attempt(hold, (struct completion){0});
}

static void lease_start(struct hold *hold, uint64_t lease_ms)
{
    timer_start(queue_node(hold->lane->queue)->env, &hold->lease, lease_ms, on_lease_ended, hold);
}

static int check_room_for_claim(const struct queue *queue, struct error *err)
{
    if (queue->claims.count < QUEUE_CLAIMS_MAX)
        return 0;
    return error_set(err, EAGAIN, "%s has %d messages claimed; acknowledge some first",
                     shown(queue_name(queue)).text, QUEUE_CLAIMS_MAX);
}

static bool pass_held(void *context, const struct message *message)
{
    struct walk *walk = context;

    walk->interrupted = hold_find(walk->lane->queue, message->id) == NULL;
    walk->lane->claim_from = message->number + !walk->interrupted;
    return !walk->interrupted;
}

static bool claim_message(void *context, const struct message *message)
{
    struct walk *walk = context;
    struct lane *lane = walk->lane;
    const struct queue_item item = item_of(lane, message);

    walk->interrupted = true;
    if (hold_find(lane->queue, message->id) != NULL)
        return false;
    if (message->damaged) {
        number_runs_add(&walk->damaged, (struct number_run){message->number, message->number + 1});
    } else {
        walk->ended =
            lane->queue->claims.count >= QUEUE_CLAIMS_MAX || !walk->visit(walk->context, &item);
        if (walk->ended)
            return false;
        lease_start(hold_new(lane, message, HOLD_CLAIM), walk->lease_ms);
    }
    lane->claim_from = message->number + 1;
    walk->interrupted = false;
    return true;
}

/* It stops at the first put that is under way, whose end rewinds the lane. Held messages are passed
 * in a scan of their own, which reads no bodies. */
static int claim_from_lane(struct walk *walk, struct error *err)
{
    struct lane *lane = walk->lane;
    const struct link *put = lane->unconfirmed.first;
    const uint64_t end =
        put != NULL ? CONTAINER_OF(put, struct unconfirmed, link)->numbers.first : LANE_END;
    struct message_scan scan = {.filter = MESSAGES_LIVE, .bodies = true, .context = walk};
    int code = 0;

    while (code == 0 && !walk->ended && lane->claim_from < end) {
        scan.numbers = (struct number_run){lane->claim_from, end};
        scan.visit = scan.bodies ? claim_message : pass_held;
        walk->interrupted = false;
        code = lane_scan(lane, scan, err);
        if (code == 0 && !walk->interrupted)
            lane->claim_from = end;
        scan.bodies = !scan.bodies;
    }
    if (walk->damaged.count > 0)
        lane_store_damage(lane, &walk->damaged, (struct completion){0});
    return code;
}

int queue_claim(struct queue *queue, uint64_t lease_ms, queue_visit *visit, void *context,
                struct error *err)
{
    struct walk walk = {.visit = visit, .context = context, .lease_ms = lease_ms};
    int code = queue_check_open(queue, err);

    if (code == 0)
        code = check_room_for_claim(queue, err);
    /* Each lane goes to the back once it has had its turn, so that none starves. */
    for (size_t left = queue->live.count; code == 0 && !walk.ended && left > 0; left--) {
        struct link *link = list_pop(&queue->live);
        list_append(&queue->live, link);
        walk.lane = CONTAINER_OF(link, struct lane, live_link);
        if (walk.lane->claim_from < LANE_END && lane_offered(walk.lane))
            code = claim_from_lane(&walk, err);
    }
    return code;
}

static struct hold *find_own_claim(const struct queue *queue, struct message_id id,
                                   uint64_t failed_attempts, struct error *err)
{
    struct hold *hold = find_claim(queue, id);

    if (hold != NULL &&
        (failed_attempts == QUEUE_ANY_ATTEMPT || failed_attempts == hold->item.failed_attempts))
        return hold;
    error_set(err, ENOENT, "the claim on message %s has ended", message_id_format(id).text);
    return NULL;
}

int queue_renew(struct queue *queue, struct message_id id, uint64_t failed_attempts,
                uint64_t lease_ms, struct error *err)
{
    struct hold *hold = find_own_claim(queue, id, failed_attempts, err);

    if (hold == NULL)
        return ENOENT;
    lease_start(hold, lease_ms);
    return 0;
}

int queue_release(struct queue *queue, struct message_id id, uint64_t failed_attempts,
                  uint64_t delay_ms, struct error *err)
{
    struct hold *hold = find_own_claim(queue, id, failed_attempts, err);

    if (hold == NULL)
        return ENOENT;
    const bool last = hold->item.failed_attempts + 1 >= queue_policy(queue)->max_attempts;
    lease_start(hold, last ? 0 : delay_ms);
    return 0;
}

static int check_move(struct queue *queue, const struct copy *copy, enum shelf from, enum shelf to,
                      struct error *err)
{
    if (from == to || (from == SHELF_DEAD && to == SHELF_CLAIMED))
        return error_set(err, EPERM, "a dead message can only be moved to ready/");
    if (copy->message.damaged)
        return error_set(err, EIO, "message %s is damaged, and no owner has sent a good copy",
                         message_id_format(copy->message.id).text);
    return to == SHELF_CLAIMED ? check_room_for_claim(queue, err) : 0;
}

void queue_move(struct queue *queue, struct message_id id, enum shelf from, enum shelf to,
                struct completion completion)
{
    struct copy copy;
    struct error err;

    if (find_on_shelf(queue, from, id, &copy, &err) != 0 ||
        check_move(queue, &copy, from, to, &err) != 0) {
        complete(completion, &err);
    } else if (to == SHELF_CLAIMED) {
        lease_start(hold_new(copy.lane, &copy.message, HOLD_CLAIM), queue_policy(queue)->lease_ms);
        complete(completion, NULL);
    } else if (from == SHELF_CLAIMED && to == SHELF_READY) {
        fail_attempt(hold_find(queue, id), completion);
    } else {
        struct wait_group *settlement = wait_group_new(completion);
        const uint64_t mark = copy.message.mark;
        settle_mark(settlement,
                    from == SHELF_CLAIMED ? hold_find(queue, id)
                                          : hold_new(copy.lane, &copy.message, HOLD_CHANGING),
                    to == SHELF_DEAD ? mark_buried(mark) : mark_revived(mark));
        wait_group_end(settlement, NULL);
    }
}

static bool acknowledge(struct queue *queue, struct message_id id, struct wait_group *settlement)
{
    struct hold *hold = hold_find(queue, id);
    struct copy copies[COPIES_MAX];
    size_t count = 0;
    struct error err;

    if (hold != NULL && hold->kind == HOLD_CHANGING)
        return false;
    /* After a failed read the message counts as not found, and stays. */
    if (hold == NULL || queue->queues->has_moved)
        find_copies(queue, id, copies, &count, &err);
    if (hold == NULL && count == 0)
        return false;
    if (hold == NULL)
        hold = hold_new(copies[0].lane, &copies[0].message, HOLD_CHANGING);
    for (size_t i = 0; i < count; i++) {
        if (copies[i].lane != hold->lane || copies[i].message.number != hold->number)
            settle_finish_copy(settlement, copies[i].lane, copies[i].message.number);
    }
    if (hold->kind == HOLD_DRAFT)
        queue->counters.accepted--;
    else
        queue->counters.acknowledged++;
    settle_finish(settlement, hold);
    return true;
}

size_t queue_acknowledge(struct queue *queue, const struct message_id *ids, size_t count,
                         struct completion completion)
{
    struct wait_group *settlement = wait_group_new(completion);
    size_t found = 0;

    for (size_t i = 0; i < count; i++)
        found += acknowledge(queue, ids[i], settlement);
    wait_group_end(settlement, NULL);
    return found;
}

void queue_publish(struct queue *queue, struct message_id id)
{
    struct hold *hold = hold_find(queue, id);

    if (hold != NULL && hold->kind == HOLD_DRAFT)
        hold_release(hold);
}

void queue_await(struct queue *queue, struct completion completion)
{
    list_each (at, &queue->live) {
        struct lane *lane = CONTAINER_OF(at, struct lane, live_link);
        if (lane_delivers(lane) && !lane_current(lane)) {
            catch_up_await(queue->queues, CATCH_UP_DOUBTS, completion);
            return;
        }
    }
    complete(completion, NULL);
}

void queue_watch(struct queue *queue, struct queue_watcher *watcher)
{
    list_append(&queue->watchers, &watcher->link);
}

void queue_unwatch(struct queue *queue, struct queue_watcher *watcher)
{
    list_remove(&queue->watchers, &watcher->link);
}

#include "src/queue/place.h"

#include "src/queue/choose.h"
#include "src/queue/commit.h"
#include "src/queue/contact.h"
#include "src/queue/failover.h"
#include "src/queue/settle.h"
#include "src/store/store.h"
#include "src/util/units.h"

#include <inttypes.h>
#include <string.h>

enum {
    ATTEMPTS_MAX = 4,
    RETRY_MS = 100,
    /* A put that takes under this part of ack-timeout widens the window; twice that narrows it. */
    QUICK_DIVISOR = 8,
};

#define GATHERED_BYTES_MAX MIB
#define WINDOW_MIN_BYTES (128 * KIB)
#define WINDOW_MAX_BYTES (16 * MIB)
#define PLACING_BYTES_MAX (256 * MIB)

/* One put. */
struct posting {
    struct link link;
    struct message *messages;
    size_t count;
    size_t size; /* The memory that it owns. */
    bool draft;
    struct queue_receipt *receipt;
    struct completion completion;
};

/* One try, in one lane. If it fails it lasts until its numbers are finished. */
struct attempt {
    struct lane *lane;
    struct unconfirmed unconfirmed;
};

struct placement {
    struct queue *queue;
    struct link link; /* In the queue's `unstarted`, and then in the node's `placements`. */
    struct list postings;
    size_t count;
    size_t size;
    size_t failures;
    size_t attempts;
    uint64_t started_ms;
    struct attempt *attempt; /* Both are NULL between attempts. */
    struct commit *commit;
    struct timer timer;
};

static void placement_try(void *context);
static void start_soon(struct queue *queue);

static void posting_end(struct posting *posting, struct queue *queue, const struct error *err)
{
    const struct completion completion = posting->completion;

    if (posting->size > 0) {
        queue->placing -= posting->count;
        queue->queues->placing_bytes -= posting->size;
        queue->counters.accepted += err == NULL ? posting->count : 0;
    }
    if (err == NULL && posting->receipt != NULL)
        *posting->receipt = (struct queue_receipt){posting->messages[0].id, posting->count};
    free(posting);
    complete(completion, err);
}

/* So a thin link makes producers wait, where it would otherwise make their puts time out. */
static void adjust_window(const struct placement *placement)
{
    struct queue *queue = placement->queue;
    const struct node *node = queue_node(queue);
    const uint64_t took_ms = env_now_ms(node->env) - placement->started_ms;
    const uint64_t quick_ms = node->config.ack_timeout_ms / QUICK_DIVISOR;

    if (took_ms > 2 * quick_ms)
        queue->window_bytes /= 2;
    else if (took_ms < quick_ms && queue->unstarted.count > 0)
        queue->window_bytes = MIN(queue->window_bytes + placement->size, WINDOW_MAX_BYTES);
}

static size_t window_of(const struct queue *queue)
{
    return WINDOW_MIN_BYTES + queue->window_bytes;
}

static void placement_end(struct placement *placement, const struct error *err)
{
    struct queue *queue = placement->queue;

    timer_stop(queue_node(queue)->env, &placement->timer);
    list_remove(&queue->queues->placements, &placement->link);
    queue->started_bytes -= placement->size;
    adjust_window(placement);
    start_soon(queue);
    for (struct link *link; (link = list_pop(&placement->postings)) != NULL;)
        posting_end(CONTAINER_OF(link, struct posting, link), queue, err);
    free(placement);
}

static void attempt_end(void *context, UNUSED const struct error *err)
{
    struct attempt *attempt = context;

    list_remove(&attempt->lane->unconfirmed, &attempt->unconfirmed.link);
    lane_rewind(attempt->lane, attempt->unconfirmed.numbers.first);
    free(attempt);
}

static void attempt_withdraw(struct attempt *attempt)
{
    struct update update = {.finished = {&attempt->unconfirmed.numbers, 1}};

    if (queue_destroyed(attempt->lane->queue))
        attempt_end(attempt, NULL);
    else
        commit_start(attempt->lane, &update, COMMIT_THIS_NODE,
                     (struct completion){attempt_end, attempt});
}

static void hide_drafts(const struct placement *placement, struct lane *lane)
{
    list_each (at, &placement->postings) {
        const struct posting *posting = CONTAINER_OF(at, struct posting, link);
        if (posting->draft)
            hold_new(lane, posting->messages, HOLD_DRAFT);
    }
}

static void recover(struct placement *placement, const struct error *cause)
{
    struct node *node = queue_node(placement->queue);
    const bool may_retry = !node->closing && store_health(node->data, NULL) == 0;
    struct error err;

    if (may_retry && placement->failures > 0 && placement->attempts < ATTEMPTS_MAX &&
        choose_has_fresh(placement->queue, placement->failures)) {
        placement_try(placement);
    } else if (may_retry && cause->code == EAGAIN &&
               env_now_ms(node->env) - placement->started_ms < node->config.ack_timeout_ms) {
        timer_start(node->env, &placement->timer, RETRY_MS, placement_try, placement);
    } else {
        err = *cause;
        error_wrap(&err, "cannot add to %s", shown(queue_name(placement->queue)).text);
        placement_end(placement, &err);
    }
}

static void on_committed(void *context, const struct error *err)
{
    struct placement *placement = context;
    struct attempt *attempt = placement->attempt;

    placement->attempt = NULL;
    placement->commit = NULL;
    timer_stop(queue_node(placement->queue)->env, &placement->timer);
    if (err != NULL) {
        attempt_withdraw(attempt);
        recover(placement, err);
        return;
    }
    hide_drafts(placement, attempt->lane);
    attempt_end(attempt, NULL);
    placement_end(placement, NULL);
}

static void on_overdue(void *context)
{
    struct placement *placement = context;
    struct lane *lane = placement->attempt->lane;
    const struct peer *laggard = NULL;
    struct error err;

    /* While this node's own disk is that slow, nothing is gained by blaming a peer. */
    for (size_t rank = 1; rank < lane->owner_count && !commit_awaits(placement->commit, 0);
         rank++) {
        if (commit_awaits(placement->commit, rank)) {
            laggard = lane_owner(lane, rank);
            contact_shun(contact_of(lane->queue->queues, lane_owner(lane, rank)));
        }
    }
    if (laggard != NULL && placement->attempts < ATTEMPTS_MAX - 1 &&
        choose_has_fresh(lane->queue, placement->failures)) {
        error_set(&err, ETIMEDOUT, "%s is slow to answer", shown(laggard->name).text);
        commit_give_up(placement->commit, &err);
    } else if (!queue_node(lane->queue)->closing) {
        timer_start(queue_node(lane->queue)->env, &placement->timer,
                    commit_patience_ms(placement->commit), on_overdue, placement);
    }
}

static void number_messages(const struct placement *placement, struct lane *lane,
                            struct update *update)
{
    list_each (at, &placement->postings) {
        const struct posting *posting = CONTAINER_OF(at, struct posting, link);
        for (size_t i = 0; i < posting->count; i++) {
            struct message *message = &posting->messages[i];
            message->number = lane->next_number++;
            if (message->id.number == 0)
                message->id = (struct message_id){lane->head.id, message->number};
            message->checksum = message_checksum(lane->head.id, message);
            update_add_message(update, message);
        }
    }
}

static void placement_try(void *context)
{
    struct placement *placement = context;
    struct queue *queue = placement->queue;
    struct update update = {0};
    struct lane *lane = NULL;
    struct error err;

    if (queue_check_open(queue, &err) != 0 ||
        choose_lane(&lane, queue, placement->failures, placement->count, &err) != 0) {
        placement_end(placement, &err);
        return;
    }
    struct attempt *attempt = allocate(sizeof *attempt);
    attempt->lane = lane;
    attempt->unconfirmed.numbers =
        (struct number_run){lane->next_number, lane->next_number + placement->count};
    list_append(&lane->unconfirmed, &attempt->unconfirmed.link);
    number_messages(placement, lane, &update);
    placement->attempts++;
    placement->attempt = attempt;
    placement->commit = commit_start(lane, &update, COMMIT_EVERY_OWNER,
                                     (struct completion){on_committed, placement});
    timer_start(queue_node(queue)->env, &placement->timer, commit_patience_ms(placement->commit),
                on_overdue, placement);
    update_free(&update);
}

static struct placement *placement_new(struct queue *queue, size_t failures)
{
    struct placement *placement = allocate(sizeof *placement);

    placement->queue = queue;
    placement->failures = failures;
    return placement;
}

static void placement_start(struct placement *placement)
{
    struct queue *queue = placement->queue;

    placement->started_ms = env_now_ms(queue_node(queue)->env);
    queue->started_bytes += placement->size;
    list_append(&queue->queues->placements, &placement->link);
    placement_try(placement);
}

static void start_what_fits(void *context)
{
    struct queue *queue = context;

    while (queue->unstarted.count > 0 &&
           (queue->started_bytes < window_of(queue) || queue_node(queue)->closing))
        placement_start(CONTAINER_OF(list_pop(&queue->unstarted), struct placement, link));
}

static void start_soon(struct queue *queue)
{
    struct node *node = queue_node(queue);

    if (queue->unstarted.count > 0 && !timer_running(&queue->start_timer) && !node->closing)
        timer_start(node->env, &queue->start_timer, 0, start_what_fits, queue);
}

static void placement_add(struct placement *placement, struct posting *posting)
{
    list_append(&placement->postings, &posting->link);
    placement->count += posting->count;
    placement->size += posting->size;
}

void place_copies(struct queue *queue, struct message *messages, size_t count, size_t failures,
                  struct completion completion)
{
    struct placement *placement = placement_new(queue, failures);
    struct posting *posting = allocate(sizeof *posting);

    *posting = (struct posting){.messages = messages, .count = count, .completion = completion};
    placement_add(placement, posting);
    placement_start(placement);
}

static uint64_t depth_of(const struct queue *queue)
{
    uint64_t depth = queue->placing;

    list_each (at, &queue->live) {
        const struct lane *lane = CONTAINER_OF(at, struct lane, live_link);
        depth += lane_delivers(lane) ? lane->totals.messages : 0;
    }
    return depth;
}

static int admit(struct queue *queue, size_t count, struct error *err)
{
    struct node *node = queue_node(queue);
    const uint64_t max_messages = queue_policy(queue)->max_messages;
    int code = queue_check_open(queue, err);

    if (code == 0)
        code = store_health(node->data, err);
    if (code != 0)
        return code;
    if (cluster_self(node)->standing != STANDING_MEMBER)
        return error_set(err, EROFS, "this node is leaving its cluster; send to another");
    if (depth_of(queue) + count > max_messages)
        return error_set(err, ENOSPC,
                         "%s is full: it takes %" PRIu64 " messages on a node; consume some, "
                         "empty dead/, or raise 'max-messages' with 'replfs set'",
                         shown(queue_name(queue)).text, max_messages);
    if (queue->queues->placing_bytes >= PLACING_BYTES_MAX)
        return error_set(err, EAGAIN, "%s of messages wait for their owners; try again",
                         format_size(PLACING_BYTES_MAX).text);
    return choose_check(queue, choose_failures(queue), err);
}

int queue_admit(struct queue *queue, struct error *err)
{
    return admit(queue, 1, err);
}

/* Takes the next message off `rest`. */
static struct slice next_body(struct slice *rest, enum put_mode mode)
{
    const uint8_t *end = mode == PUT_LINES ? memchr(rest->data, '\n', rest->size) : NULL;
    const struct slice body =
        slice_part(*rest, 0, end != NULL ? (size_t)(end - rest->data) + 1 : rest->size);

    *rest = slice_part(*rest, body.size, rest->size - body.size);
    return body;
}

static int count_messages(struct slice body, enum put_mode mode, size_t *count, struct error *err)
{
    if (body.size > QUEUE_BODY_SIZE_MAX)
        return error_set(err, EMSGSIZE, "%zu bytes are too many: %s at most %s", body.size,
                         mode == PUT_LINES ? "send the lines in parts of" : "a message holds",
                         format_size(QUEUE_BODY_SIZE_MAX).text);
    for (*count = mode != PUT_LINES; mode == PUT_LINES && body.size > 0; ++*count)
        next_body(&body, mode);
    if (*count > QUEUE_LINES_MAX)
        return error_set(err, EMSGSIZE, "%zu lines are too many: send at most %d at a time", *count,
                         QUEUE_LINES_MAX);
    return 0;
}

static struct posting *posting_new(struct slice body, enum put_mode mode, size_t count,
                                   int64_t time_ns)
{
    const size_t size = sizeof(struct posting) + count * sizeof(struct message) + body.size;
    struct posting *posting = allocate(size);
    struct message *messages = (struct message *)(posting + 1);
    struct slice rest = slice_of(messages + count, body.size);

    *posting = (struct posting){
        .messages = messages, .count = count, .size = size, .draft = mode == PUT_DRAFT};
    if (body.size > 0)
        memcpy(messages + count, body.data, body.size);
    for (size_t i = 0; i < count; i++)
        messages[i] = (struct message){.time_ns = time_ns, .body = next_body(&rest, mode)};
    return posting;
}

static void gather(struct queue *queue, struct posting *posting)
{
    struct link *last = queue->unstarted.last;
    struct placement *placement = last != NULL ? CONTAINER_OF(last, struct placement, link) : NULL;

    if (placement == NULL ||
        placement->size + posting->size > MIN(window_of(queue), GATHERED_BYTES_MAX)) {
        placement = placement_new(queue, choose_failures(queue));
        list_append(&queue->unstarted, &placement->link);
    }
    placement_add(placement, posting);
    start_soon(queue);
}

void queue_put(struct queue *queue, struct slice body, enum put_mode mode,
               struct queue_receipt *receipt, struct completion completion)
{
    struct env *env = queue_node(queue)->env;
    size_t count = 0;
    struct error err;

    if (count_messages(body, mode, &count, &err) != 0 || admit(queue, count, &err) != 0) {
        complete(completion, &err);
        return;
    }
    if (count == 0) {
        if (receipt != NULL)
            *receipt = (struct queue_receipt){0};
        complete(completion, NULL);
        return;
    }
    struct posting *posting = posting_new(body, mode, count, env->wall_ns(env));
    posting->receipt = receipt;
    posting->completion = completion;
    queue->placing += count;
    queue->queues->placing_bytes += posting->size;
    gather(queue, posting);
}

bool queue_congested(const struct queue *queue)
{
    return queue->unstarted.count > 0 && queue->started_bytes >= window_of(queue);
}

static const struct peer *lost_owner(const struct placement *placement)
{
    for (size_t rank = 1; placement->commit != NULL && rank <= placement->failures; rank++) {
        const struct peer *peer = lane_owner(placement->attempt->lane, rank);
        if (commit_awaits(placement->commit, rank) && !peer_usable(peer))
            return peer;
    }
    return NULL;
}

void place_review(struct queues *queues)
{
    list_each (at, &queues->placements) {
        struct placement *placement = CONTAINER_OF(at, struct placement, link);
        const struct peer *lost = lost_owner(placement);
        struct error err;
        if (lost != NULL) {
            error_set(&err, EHOSTUNREACH, "%s went out of reach, and no other node can stand in",
                      shown(lost->name).text);
            commit_give_up(placement->commit, &err);
        }
    }
}

void place_hurry(struct queues *queues)
{
    list_each (at, &queues->placements) {
        struct placement *placement = CONTAINER_OF(at, struct placement, link);
        if (placement->commit == NULL)
            placement_try(placement);
    }
    list_each (at, &queues->all)
        start_what_fits(CONTAINER_OF(at, struct queue, link));
}

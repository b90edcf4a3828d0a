#include "src/queue/lane.h"

#include "src/queue/catch_up.h"
#include "src/queue/failover.h"
#include "src/store/store.h"

#include <inttypes.h>
#include <string.h>

enum {
    QUIET_MS = 1000,
    ROW_OVERHEAD_BYTES = 40,
};

struct lane_write {
    struct store_write write;
    struct lane *lane;
    struct lane_change change;
    struct completion completion;
};

struct queue *queue_of(struct queues *queues, struct collection *collection)
{
    if (collection->state == NULL) {
        struct queue *queue = allocate(sizeof *queue);
        queue->queues = queues;
        queue->collection = collection;
        collection->state = queue;
        list_append(&queues->all, &queue->link);
        failover_start(queues);
    }
    return collection->state;
}

void queue_call_watchers(void *queue)
{
    list_each (at, &((struct queue *)queue)->watchers) {
        struct queue_watcher *watcher = CONTAINER_OF(at, struct queue_watcher, link);
        watcher->changed(watcher);
    }
}

void queue_wake(struct queue *queue)
{
    struct node *node = queue->queues->node;

    if (queue->watchers.count > 0 && !timer_running(&queue->wake) && !node->closing)
        timer_start(node->env, &queue->wake, 0, queue_call_watchers, queue);
}

struct lane *lane_find(const struct queues *queues, uint64_t id)
{
    struct lane *lane = map_get(&queues->lanes_by_id, KEY_OF(id));

    return lane != NULL && !queue_destroyed(lane->queue) ? lane : NULL;
}

size_t lane_position(const struct queues *queues, uint64_t slot)
{
    size_t low = 0;
    size_t high = queues->lane_count;

    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (queues->lanes[middle]->slot < slot)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

size_t lane_rank_of(const struct lane *lane, const struct public_key *id)
{
    return lane_head_rank(&lane->head, id);
}

bool lane_shared_with(const struct lane *lane, const struct peer *peer)
{
    return !queue_destroyed(lane->queue) && lane_rank_of(lane, &peer->id) < lane->owner_count;
}

struct lane *lane_load(struct queue *queue, const struct lane_row *row)
{
    struct queues *queues = queue->queues;
    const size_t owner_count = row->head.owners.size / KEY_SIZE;
    struct lane *lane = allocate(sizeof *lane + owner_count * sizeof(struct owner));

    lane->queue = queue;
    lane->head = row->head;
    lane->head.owners.data = duplicate(row->head.owners.data, row->head.owners.size);
    lane->slot = row->slot;
    lane->stored_term = row->head.term;
    lane->owner_count = owner_count;
    lane->own_rank = lane_rank_of(lane, &queues->node->id);
    lane_set_totals(lane, &row->totals);

    queues->last_slot = MAX(queues->last_slot, lane->slot);
    queues->lanes = grow(queues->lanes, queues->lane_count, sizeof(struct lane *));
    queues->lanes[queues->lane_count++] = lane;
    map_put(&queues->lanes_by_id, KEY_OF(lane->head.id), lane);
    return lane;
}

static int lane_add(struct lane **out, struct queue *queue, const struct lane_head *head,
                    struct error *err)
{
    const struct queues *queues = queue->queues;
    struct lane_row row = {.slot = queues->last_slot + 1, .head = *head};

    if (queues->lane_count >= LANES_MAX || row.slot >= LANE_SLOT_END)
        return error_set(err, ENOSPC,
                         "this node's queues have used up their %d lanes; drain and destroy the "
                         "oldest queue, and restart the node",
                         LANES_MAX);
    row.head.term = 0;
    *out = lane_load(queue, &row);
    return 0;
}

int lane_learn(struct lane **out, struct queues *queues, const struct lane_head *head,
               struct peer *from, struct error *err)
{
    struct collection *collection = collection_by_id(queues->node, head->queue);
    const size_t owner_count = head->owners.size / KEY_SIZE;
    struct lane *lane = map_get(&queues->lanes_by_id, KEY_OF(head->id));

    if (lane_head_rank(head, &from->id) == owner_count ||
        lane_head_rank(head, &queues->node->id) == owner_count)
        return error_set(err, EBADMSG, "only the owners of a message may exchange it");
    if (lane != NULL &&
        (lane->head.queue != head->queue || !slice_equal(lane->head.owners, head->owners)))
        return error_set(err, EBADMSG, "lane %016" PRIx64 " has other owners", head->id);
    if (collection == NULL || collection->kind != DIRECTORY_QUEUE)
        return error_set(err, EAGAIN, "it has not heard of the queue yet");
    if (collection->destroyed)
        return error_set(err, ENOENT, "the queue was destroyed");
    if (lane == NULL && lane_add(&lane, queue_of(queues, collection), head, err) != 0)
        return ENOSPC;
    failover_hear_term(lane, head->term, from);
    *out = lane;
    return 0;
}

void lane_free(struct lane *lane)
{
    free((void *)lane->head.owners.data);
    free(lane);
}

struct peer *lane_owner(struct lane *lane, size_t rank)
{
    if (lane->owners[rank].peer == NULL) {
        struct public_key id;
        memcpy(id.bytes, lane->head.owners.data + rank * KEY_SIZE, KEY_SIZE);
        lane->owners[rank].peer = cluster_find(lane->queue->queues->node, &id);
    }
    return lane->owners[rank].peer;
}

bool lane_confirmed(const struct lane *lane, uint64_t number)
{
    list_each (at, &lane->unconfirmed) {
        const struct number_run run = CONTAINER_OF(at, struct unconfirmed, link)->numbers;
        if (number < run.end)
            return number < run.first;
    }
    return true;
}

bool lane_quiet(const struct lane *lane)
{
    return env_now_ms(lane->queue->queues->node->env) - lane->changed_ms >= QUIET_MS &&
           lane->unconfirmed.count == 0;
}

void lane_rewind(struct lane *lane, uint64_t number)
{
    lane->claim_from = MIN(lane->claim_from, number);
    if (lane_delivers(lane))
        queue_wake(lane->queue);
}

void lane_set_totals(struct lane *lane, const struct lane_totals *totals)
{
    const bool live = totals->messages > 0;

    lane->totals = *totals;
    if (live && !lane->live)
        list_append(&lane->queue->live, &lane->live_link);
    else if (!live && lane->live)
        list_remove(&lane->queue->live, &lane->live_link);
    lane->live = live;
}

static int on_apply(struct store_write *write, struct sql *sql, struct error *err)
{
    return queue_table_apply(sql, &CONTAINER_OF(write, struct lane_write, write)->change, err);
}

static void take_effect(struct lane *lane, const struct lane_change *change)
{
    const struct update *update = &change->update;
    struct queues *queues = lane->queue->queues;

    if (change->totals.digest != lane->totals.digest) {
        lane->changed_ms = env_now_ms(queues->node->env);
        for (size_t rank = 0; rank < lane->owner_count; rank++)
            lane->owners[rank].agrees = false;
    }
    if (update->head.term > lane->stored_term || (!lane->live && lane->made_at == 0))
        failover_review_soon(queues);
    lane->stored_term = MAX(lane->stored_term, update->head.term);
    lane_set_totals(lane, &change->totals);
    if (update->message_count > 0)
        lane_rewind(lane, update->messages[0].number);
    for (size_t i = 0; i < update->marking_count; i++)
        lane_rewind(lane, update->markings[i].number);
    if (change->damaged.count > 0)
        catch_up_with_owners(lane);
}

static void lane_change_free(struct lane_change *change)
{
    update_free(&change->update);
    free(change->damaged.runs);
}

static void on_written(struct store_write *write, const struct error *err)
{
    struct lane_write *lane_write = CONTAINER_OF(write, struct lane_write, write);

    lane_write->lane->writes--;
    if (err == NULL && !queue_destroyed(lane_write->lane->queue))
        take_effect(lane_write->lane, &lane_write->change);
    lane_change_free(&lane_write->change);
    complete(lane_write->completion, err);
    free(lane_write);
}

void lane_store(struct lane *lane, struct lane_change *change, struct completion completion)
{
    struct queues *queues = lane->queue->queues;

    if (queue_destroyed(lane->queue)) {
        lane_change_free(change);
        complete_with(completion, ENOENT, "%s was destroyed", shown(queue_name(lane->queue)).text);
        return;
    }
    struct lane_write *write = allocate(sizeof *write);
    *write = (struct lane_write){
        .write = {.apply = on_apply, .done = on_written},
        .lane = lane,
        .change = *change,
        .completion = completion,
    };
    write->change.slot = lane->slot;
    write->change.update.head = lane->head;
    write->write.frees = change->update.message_count == 0;
    for (size_t i = 0; i < change->update.message_count; i++) {
        const struct message *message = &change->update.messages[i];
        write->write.size += message->body.size + ROW_OVERHEAD_BYTES;
        queues->has_moved |=
            !message_id_equal(message->id, (struct message_id){lane->head.id, message->number});
    }
    lane->writes++;
    store_submit(queues->node->data, &write->write);
}

void lane_store_damage(struct lane *lane, struct number_runs *numbers, struct completion completion)
{
    struct lane_change change = {.damaged = *numbers};

    *numbers = (struct number_runs){0};
    env_note(
        lane->queue->queues->node->env, LEVEL_WARNING,
        "%s: message %s fails its checksum; setting it aside until a good copy comes",
        shown(queue_name(lane->queue)).text,
        message_id_format((struct message_id){lane->head.id, change.damaged.runs[0].first}).text);
    lane_store(lane, &change, completion);
}

int lane_scan(const struct lane *lane, struct message_scan scan, struct error *err)
{
    scan.slot = lane->slot;
    scan.lane = lane->head.id;
    return queue_table_scan(store_reader(lane->queue->queues->node->data), &scan, err);
}

struct single_read {
    struct message *out;
    struct buffer *body;
};

static bool keep_message(void *context, const struct message *message)
{
    const struct single_read *read = context;

    *read->out = *message;
    if (read->body != NULL) {
        const size_t offset = read->body->size;
        buffer_put_slice(read->body, message->body);
        read->out->body = slice_part(buffer_slice(read->body), offset, message->body.size);
    }
    return false;
}

int lane_read(const struct lane *lane, uint64_t number, struct message *out, struct buffer *body,
              struct error *err)
{
    struct single_read read = {out, body};
    const struct message_scan scan = {.numbers = {number, number + 1},
                                      .bodies = body != NULL,
                                      .visit = keep_message,
                                      .context = &read};

    *out = (struct message){0};
    const int code = lane_scan(lane, scan, err);
    return code == 0 && out->number == 0 ? error_set(err, ENOENT, "no such message") : code;
}

#include "src/queue/settle.h"

#include "src/queue/commit.h"

enum {
    OUTBOX_ENTRIES_MAX = 32768
};

struct outbox_entry {
    uint64_t number;
    uint64_t mark; /* 0: finish it. */
    struct hold *hold;
    struct wait_group *settlement;
};

struct outbox {
    struct lane *lane;
    struct link link;
    struct outbox_entry *entries;
    size_t count;
};

struct hold *hold_find(const struct queue *queue, struct message_id id)
{
    return map_get(&queue->holds, KEY_OF(id));
}

struct hold *hold_new(struct lane *lane, const struct message *message, enum hold_kind kind)
{
    struct queue *queue = lane->queue;
    struct hold *hold = allocate(sizeof *hold);

    *hold = (struct hold){
        .kind = kind,
        .lane = lane,
        .number = message->number,
        .mark = message->mark,
        .item = {.id = message->id,
                 .time_ns = message->time_ns,
                 .failed_attempts = mark_attempts(message->mark),
                 .body.size = message->body.size},
    };
    if (kind == HOLD_CLAIM) {
        hold->item.position = ++queue->last_claim;
        list_append(&queue->claims, &hold->link);
    }
    lane->hold_count++;
    map_put(&queue->holds, KEY_OF(message->id), hold);
    return hold;
}

static void hold_unclaim(struct hold *hold)
{
    if (hold->kind == HOLD_CLAIM) {
        timer_stop(queue_node(hold->lane->queue)->env, &hold->lease);
        list_remove(&hold->lane->queue->claims, &hold->link);
    }
    hold->kind = HOLD_CHANGING;
}

static void hold_free(void *context)
{
    struct hold *hold = context;

    hold_unclaim(hold);
    hold->lane->hold_count--;
    free(hold);
}

static void hold_forget(struct hold *hold)
{
    hold_free(map_remove(&hold->lane->queue->holds, KEY_OF(hold->item.id)));
}

void hold_release(struct hold *hold)
{
    lane_rewind(hold->lane, hold->number);
    hold_forget(hold);
}

void holds_free(struct queue *queue)
{
    map_clear(&queue->holds, hold_free);
}

static void tell_if_flushed(struct queues *queues)
{
    const struct completion flushed = queues->flushed;

    if (queues->settling == 0 && queues->outboxes.count == 0) {
        queues->flushed = (struct completion){0};
        complete(flushed, NULL);
    }
}

static void on_committed(void *context, const struct error *err)
{
    struct outbox *outbox = context;
    struct queues *queues = outbox->lane->queue->queues;

    for (size_t i = 0; i < outbox->count; i++) {
        const struct outbox_entry *entry = &outbox->entries[i];
        if (entry->hold != NULL && entry->mark == 0 && err == NULL)
            hold_forget(entry->hold);
        else if (entry->hold != NULL)
            hold_release(entry->hold);
        wait_group_end(entry->settlement, err);
    }
    free(outbox->entries);
    free(outbox);
    queues->settling--;
    tell_if_flushed(queues);
}

static int compare_entries(const void *a, const void *b)
{
    return COMPARE(((const struct outbox_entry *)a)->number,
                   ((const struct outbox_entry *)b)->number);
}

static void outbox_send(struct outbox *outbox)
{
    struct lane *lane = outbox->lane;
    struct queues *queues = lane->queue->queues;
    struct update update = {0};

    lane->outbox = NULL;
    queues->settling++;
    if (queue_destroyed(lane->queue)) {
        on_committed(outbox, NULL);
        return;
    }
    sort(outbox->entries, outbox->count, sizeof *outbox->entries, compare_entries);
    for (size_t i = 0; i < outbox->count; i++) {
        const struct outbox_entry *entry = &outbox->entries[i];
        if (entry->mark == 0)
            number_runs_add(&update.finished,
                            (struct number_run){entry->number, entry->number + 1});
        else
            update_add_marking(&update, entry->number, entry->mark);
    }
    commit_start(lane, &update, COMMIT_THIS_NODE, (struct completion){on_committed, outbox});
    update_free(&update);
}

static void send_all(void *context)
{
    struct queues *queues = context;

    for (struct link *link; (link = list_pop(&queues->outboxes)) != NULL;)
        outbox_send(CONTAINER_OF(link, struct outbox, link));
}

static void add_entry(struct lane *lane, struct outbox_entry entry)
{
    struct queues *queues = lane->queue->queues;

    if (lane->outbox == NULL) {
        lane->outbox = allocate(sizeof *lane->outbox);
        lane->outbox->lane = lane;
        list_append(&queues->outboxes, &lane->outbox->link);
    }
    struct outbox *outbox = lane->outbox;
    if (entry.hold != NULL)
        hold_unclaim(entry.hold);
    wait_group_share(entry.settlement);
    outbox->entries = grow(outbox->entries, outbox->count, sizeof entry);
    outbox->entries[outbox->count++] = entry;
    if (outbox->count == OUTBOX_ENTRIES_MAX || queues->node->closing)
        send_all(queues);
    else if (!timer_running(&queues->outbox_timer))
        timer_start(queues->node->env, &queues->outbox_timer, 0, send_all, queues);
}

void settle_finish(struct wait_group *settlement, struct hold *hold)
{
    add_entry(hold->lane, (struct outbox_entry){hold->number, 0, hold, settlement});
}

void settle_mark(struct wait_group *settlement, struct hold *hold, uint64_t mark)
{
    add_entry(hold->lane, (struct outbox_entry){hold->number, mark, hold, settlement});
}

void settle_finish_copy(struct wait_group *settlement, struct lane *lane, uint64_t number)
{
    add_entry(lane, (struct outbox_entry){number, 0, NULL, settlement});
}

void settle_flush(struct queues *queues, struct completion completion)
{
    const struct completion earlier = queues->flushed;

    queues->flushed = completion;
    complete(earlier, NULL);
    send_all(queues);
    tell_if_flushed(queues);
}

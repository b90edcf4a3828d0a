/* The queue service: finding, loading, destroying and closing queues. */
#include "src/cluster/courier.h"
#include "src/queue/catch_up.h"
#include "src/queue/commit.h"
#include "src/queue/failover.h"
#include "src/queue/inbox.h"
#include "src/queue/place.h"
#include "src/queue/rehome.h"
#include "src/queue/salvage.h"
#include "src/queue/settle.h"
#include "src/store/store.h"
#include "src/util/units.h"

#include <inttypes.h>

#define ROUTE_UPDATE "queue-update"
#define OPEN_FILE_BYTES_MAX (256 * MIB)

struct purge {
    struct store_write write;
    struct lane *lane;
    uint64_t slot;
    bool gone;
};

struct queue *queue_find(struct node *node, const char *name, struct error *err)
{
    struct collection *collection = collection_find(node, name);

    if (collection != NULL && collection->kind == DIRECTORY_QUEUE)
        return queue_of(node->queues, collection);
    error_set(err, ENOENT, "there is no queue named %s; 'replfs create NAME.queue' makes one",
              shown(name).text);
    return NULL;
}

struct node *queue_node(const struct queue *queue)
{
    return queue->queues->node;
}

const char *queue_name(const struct queue *queue)
{
    return queue->collection->name;
}

const struct policy *queue_policy(const struct queue *queue)
{
    return &queue->collection->policy;
}

bool queue_destroyed(const struct queue *queue)
{
    return queue->collection->destroyed;
}

int queue_check_open(const struct queue *queue, struct error *err)
{
    if (queue_destroyed(queue))
        return error_set(err, ENOENT, "%s was destroyed", shown(queue_name(queue)).text);
    return queue_node(queue)->closing ? error_set(err, ECANCELED, "the daemon is stopping") : 0;
}

int queue_take_memory(struct queue *queue, size_t size, struct error *err)
{
    if (queue->queues->open_file_bytes + size > OPEN_FILE_BYTES_MAX)
        return error_set(err, ENOBUFS,
                         "the open files of queues hold %s; close some, or remove dot-names in in/",
                         format_size(OPEN_FILE_BYTES_MAX).text);
    queue->queues->open_file_bytes += size;
    return 0;
}

void queue_return_memory(struct queue *queue, size_t size)
{
    queue->queues->open_file_bytes -= size;
}

static void purge_next(struct queues *queues);

static int purge_apply(struct store_write *write, struct sql *sql, struct error *err)
{
    struct purge *purge = CONTAINER_OF(write, struct purge, write);

    return queue_table_purge(sql, purge->slot, &purge->gone, err);
}

/* After a failure the rest waits for the next start. */
static void purge_done(struct store_write *write, const struct error *err)
{
    struct purge *purge = CONTAINER_OF(write, struct purge, write);
    struct queues *queues = purge->lane->queue->queues;

    purge->lane->purged = err == NULL && purge->gone;
    queues->purging = false;
    free(purge);
    if (err == NULL)
        purge_next(queues);
}

/* Deletes the rows of destroyed queues, a part of one lane at a time. */
static void purge_next(struct queues *queues)
{
    if (queues->purging || queues->node->closing)
        return;
    for (; queues->purge_position < queues->lane_count; queues->purge_position++) {
        struct lane *lane = queues->lanes[queues->purge_position];
        if (lane->purged || !queue_destroyed(lane->queue))
            continue;
        struct purge *purge = allocate(sizeof *purge);
        *purge = (struct purge){
            .write = {.apply = purge_apply, .done = purge_done, .frees = true},
            .lane = lane,
            .slot = lane->slot,
        };
        queues->purging = true;
        store_submit(queues->node->data, &purge->write);
        return;
    }
}

static void forget_messages(struct queue *queue)
{
    const struct lane_totals nothing = {0};

    list_each (at, &queue->live)
        lane_set_totals(CONTAINER_OF(at, struct lane, live_link), &nothing);
}

static void on_collection(void *context, struct collection *collection)
{
    struct queues *queues = context;

    if (collection->destroyed && collection->state == NULL)
        return;
    struct queue *queue = queue_of(queues, collection);
    if (collection->destroyed) {
        forget_messages(queue);
        inbox_clear(queue);
        queue_wake(queue);
        queues->purge_position = 0;
        purge_next(queues);
    }
    failover_review_soon(queues);
}

static void load_lane(void *context, const struct lane_row *row)
{
    struct queues *queues = context;
    struct collection *collection =
        row->sound ? collection_by_id(queues->node, row->head.queue) : NULL;

    if (collection != NULL && collection->kind == DIRECTORY_QUEUE &&
        lane_head_rank(&row->head, &queues->node->id) < row->head.owners.size / KEY_SIZE) {
        lane_load(queue_of(queues, collection), row);
        return;
    }
    queues->unreadable_lanes++;
    if (row->slot < LANE_SLOT_END)
        queues->last_slot = MAX(queues->last_slot, row->slot);
}

static void queues_close(struct node *node)
{
    struct queues *queues = node->queues;

    timer_stop(node->env, &queues->tick);
    timer_stop(node->env, &queues->review);
    timer_stop(node->env, &queues->outbox_timer);
    cluster_unobserve(node, &queues->observer);
    courier_free(queues->courier);
    list_each (at, &queues->all) {
        struct queue *queue = CONTAINER_OF(at, struct queue, link);
        timer_stop(node->env, &queue->wake);
        timer_stop(node->env, &queue->start_timer);
        inbox_clear(queue);
        map_clear(&queue->inbox, NULL);
        holds_free(queue);
        queue->collection->state = NULL;
        free(queue);
    }
    for (size_t i = 0; i < queues->lane_count; i++)
        lane_free(queues->lanes[i]);
    free(queues->lanes);
    map_clear(&queues->lanes_by_id, NULL);
    map_clear(&queues->contacts, free);
    free(queues);
    node->queues = NULL;
}

static int queues_open(struct node *node, struct error *err)
{
    struct queues *queues = allocate(sizeof *queues);
    struct sql *sql = store_reader(node->data);

    node->queues = queues;
    queues->node = node;
    queues->observer.changed = failover_peer_changed;
    cluster_observe(node, &queues->observer);
    if (queue_table_lanes(sql, load_lane, queues, err) != 0 ||
        queue_table_has_moved(sql, &queues->has_moved, err) != 0) {
        queues_close(node);
        return error_wrap(err, "cannot load the queues");
    }
    if (queues->unreadable_lanes > 0)
        env_note(node->env, LEVEL_WARNING,
                 "%" PRIu64 " lanes of queued messages are damaged or belong to no queue of this "
                 "node; what other owners have of them is fetched again",
                 queues->unreadable_lanes);
    queues->courier = courier_new(node, ROUTE_UPDATE, commit_receive, queues);
    catch_up_open(queues);
    collections_each(node, DIRECTORY_QUEUE, on_collection, queues);
    collections_watch(node, DIRECTORY_QUEUE, on_collection, queues);
    return 0;
}

/* From here on nothing is offered: a goodbye may follow, and with it an adoption. */
static void queues_flush(struct node *node, struct completion completion)
{
    node->queues->stopping = true;
    place_hurry(node->queues);
    settle_flush(node->queues, completion);
}

static void queues_stop(struct node *node)
{
    struct queues *queues = node->queues;

    timer_stop(node->env, &queues->tick);
    queues_flush(node, (struct completion){0});
    courier_stop(queues->courier);
    catch_up_stop(queues);
    list_each (at, &queues->all)
        queue_call_watchers(CONTAINER_OF(at, struct queue, link));
}

/* The lanes stay, with their slots and terms, so that whatever is under way can go on. */
static void queues_reload(struct node *node)
{
    struct queues *queues = node->queues;
    const struct lane_totals nothing = {0};

    for (size_t i = 0; i < queues->lane_count; i++) {
        struct lane *lane = queues->lanes[i];
        lane_set_totals(lane, &nothing);
        lane->stored_term = 0;
        lane->claim_from = 0;
    }
    failover_doubt_all(queues);
}

static uint64_t queues_to_hand_over(struct node *node)
{
    return rehome_left_to_hand_over(node->queues);
}

const struct service queues_service = {
    .open = queues_open,
    .stop = queues_stop,
    .close = queues_close,
    .reload = queues_reload,
    .salvage = queues_salvage,
    .flush = queues_flush,
    .to_hand_over = queues_to_hand_over,
};

#include "src/queue/salvage.h"

#include "src/queue/failover.h"

enum {
    STEP_ROWS_MAX = 1024,
    STEP_BYTES_TARGET = 1024 * 1024,
};

struct lane_source {
    uint64_t slot; /* In the ruined database. */
    struct lane *lane;
    bool finished_left;
    bool messages_left;
};

struct salvage {
    struct queues *queues;
    struct sql *ruined;
    struct completion completion;
    struct lane_source *sources;
    size_t source_count;
    struct map slots; /* Those that have a lane's row. */
    uint64_t from;
    struct message_pile pile;
};

static void add_source(struct salvage *salvage, struct lane_source source)
{
    salvage->sources = grow(salvage->sources, salvage->source_count, sizeof source);
    salvage->sources[salvage->source_count++] = source;
}

static void on_lane(void *context, const struct lane_row *row)
{
    struct salvage *salvage = context;
    struct peer *self = cluster_self(salvage->queues->node);
    struct lane *lane = NULL;

    if (row->sound && lane_learn(&lane, salvage->queues, &row->head, self, NULL) == 0) {
        map_put(&salvage->slots, KEY_OF(row->slot), salvage);
        add_source(salvage, (struct lane_source){row->slot, lane, true, true});
    }
}

static int find_sources(struct salvage *salvage, struct error *err)
{
    const struct queues *queues = salvage->queues;
    const size_t known = queues->lane_count;
    const int code = queue_table_lanes(salvage->ruined, on_lane, salvage, err);

    /* A lane whose row is lost may still be in memory. If the slot was another lane's there, the
     * checksums of its messages fail, but those of its finished runs would not: leave them out. */
    for (size_t i = 0; i < known; i++) {
        struct lane *lane = queues->lanes[i];
        if (map_get(&salvage->slots, KEY_OF(lane->slot)) == NULL)
            add_source(salvage, (struct lane_source){lane->slot, lane, false, true});
    }
    map_clear(&salvage->slots, NULL);
    return code;
}

static bool keep_message(void *context, const struct message *message)
{
    struct salvage *salvage = context;

    if (salvage->pile.count == STEP_ROWS_MAX || salvage->pile.size >= STEP_BYTES_TARGET) {
        salvage->from = message->number;
        return false;
    }
    if (!message->damaged)
        message_pile_add(&salvage->pile, message);
    return true;
}

/* Finished runs go first, so that nothing comes back. */
static int read_part(struct salvage *salvage, struct lane_source *source, struct update *update,
                     struct error *err)
{
    struct message_scan scan = {.slot = source->slot,
                                .lane = source->lane->head.id,
                                .numbers = {salvage->from, LANE_END},
                                .bodies = true,
                                .visit = keep_message,
                                .context = salvage};
    bool *left = source->finished_left ? &source->finished_left : &source->messages_left;
    int code = 0;

    salvage->from = LANE_END;
    if (source->finished_left) {
        code = queue_table_finished(salvage->ruined, source->slot, &scan.numbers, STEP_ROWS_MAX,
                                    &update->finished, err);
        salvage->from = scan.numbers.end;
    } else {
        code = queue_table_scan(salvage->ruined, &scan, err);
        for (size_t i = 0; i < salvage->pile.count; i++)
            update_add_message(update, &salvage->pile.messages[i]);
    }
    *left = salvage->from < LANE_END;
    if (!*left)
        salvage->from = 1;
    return code;
}

static void salvage_end(struct salvage *salvage, const struct error *err)
{
    failover_doubt_all(salvage->queues);
    complete(salvage->completion, err);
    message_pile_free(&salvage->pile);
    free(salvage->sources);
    free(salvage);
}

static void step(void *context, const struct error *err)
{
    struct salvage *salvage = context;
    struct lane_source *source = NULL;
    struct lane_change change = {0};
    struct error failure;

    message_pile_free(&salvage->pile);
    for (; salvage->source_count > 0; salvage->source_count--, salvage->from = 1) {
        source = &salvage->sources[salvage->source_count - 1];
        if (source->messages_left && !queue_destroyed(source->lane->queue))
            break;
    }
    if (err != NULL || salvage->source_count == 0) {
        salvage_end(salvage, err);
    } else if (queue_check_open(source->lane->queue, &failure) != 0 ||
               read_part(salvage, source, &change.update, &failure) != 0) {
        update_free(&change.update);
        salvage_end(salvage, &failure);
    } else {
        lane_store(source->lane, &change, (struct completion){step, salvage});
    }
}

void queues_salvage(struct node *node, struct sql *ruined, struct completion completion)
{
    struct salvage *salvage = allocate(sizeof *salvage);
    struct error err;

    *salvage = (struct salvage){
        .queues = node->queues, .ruined = ruined, .completion = completion, .from = 1};
    step(salvage, find_sources(salvage, &err) != 0 ? &err : NULL);
}

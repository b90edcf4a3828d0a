/* Queues for the commands that take any name: status and where. */
#include "src/node/directory.h"

#include "src/queue/choose.h"
#include "src/queue/failover.h"
#include "src/queue/rehome.h"
#include "src/queue/verify.h"
#include "src/util/units.h"

#include <inttypes.h>

struct census {
    uint64_t ready;
    uint64_t claimed;
    uint64_t dead;
    uint64_t waiting; /* This node's to deliver, once it has heard from `awaited`. */
    uint64_t standby; /* Another owner delivers them. */
    uint64_t damaged;
    uint64_t bytes;
    const char *awaited;
};

struct field {
    const char *name;
    uint64_t value;
};

enum {
    FIELD_COUNT = 11
};

struct fields {
    struct field each[FIELD_COUNT];
};

static uint64_t hidden_in(const struct lane *lane)
{
    uint64_t hidden = lane->totals.dead + lane->totals.damaged + lane->hold_count;

    list_each (at, &lane->unconfirmed) {
        const struct number_run run = CONTAINER_OF(at, struct unconfirmed, link)->numbers;
        hidden += run.end - run.first;
    }
    return MIN(hidden, lane->totals.messages);
}

static struct census census_of(struct queue *queue)
{
    struct census census = {.claimed = queue_destroyed(queue) ? 0 : queue->claims.count};

    list_each (at, &queue->live) {
        struct lane *lane = CONTAINER_OF(at, struct lane, live_link);
        census.bytes += lane->totals.bytes;
        census.damaged += lane->totals.damaged;
        if (!lane_delivers(lane)) {
            census.standby += lane->totals.messages;
            continue;
        }
        census.dead += lane->totals.dead;
        *(lane_offered(lane) ? &census.ready : &census.waiting) +=
            lane->totals.messages - hidden_in(lane);
        if (census.awaited == NULL)
            census.awaited = lane_awaited_owner(lane);
    }
    return census;
}

static struct fields fields_of(const struct queue *queue, const struct census *census)
{
    return (struct fields){{
        {"ready", census->ready},
        {"claimed", census->claimed},
        {"dead", census->dead},
        {"waiting", census->waiting},
        {"standby", census->standby},
        {"damaged", census->damaged},
        {"bytes", census->bytes},
        {"accepted", queue->counters.accepted},
        {"acknowledged", queue->counters.acknowledged},
        {"failed", queue->counters.failed_attempts},
        {"adopted", queue->counters.adopted},
    }};
}

void queue_describe(struct queue *queue, struct buffer *out)
{
    const struct census census = census_of(queue);
    const struct fields fields = fields_of(queue, &census);
    struct policy policy = *queue_policy(queue);

    buffer_print(out, "name: %s\n", shown(queue_name(queue)).text);
    for (size_t i = 0; i < FIELD_COUNT; i++)
        buffer_print(out, "%s: %" PRIu64 "\n", fields.each[i].name, fields.each[i].value);
    policy.failures = choose_failures(queue);
    policy_print(&policy, DIRECTORY_QUEUE, out);
}

static bool has_far_peers(const struct queue *queue)
{
    const struct peer_set *members = cluster_members(queue_node(queue));
    size_t count = 0;

    for (size_t i = 0; i < members->count; i++)
        count += choose_eligible(members->peers[i]) &&
                 members->peers[i]->rtt_us >= queue_policy(queue)->min_rtt_ms * US_PER_MS;
    return count >= choose_failures(queue);
}

static void add_sentence(json_t *array, struct buffer *sentence)
{
    json_array_append_new(array, json_sentence(buffer_text(sentence)));
    buffer_free(sentence);
}

static void add_warnings(struct queue *queue, const struct census *census, json_t *warnings)
{
    const struct shown_name name = shown(queue_name(queue));
    const char *behind = rehome_awaited_owner(queue);
    struct buffer text = {0};
    struct error err;

    if (queue_admit(queue, &err) != 0 && (err.code == EHOSTUNREACH || err.code == ENOSPC)) {
        buffer_print(&text, "%s refuses messages: %s", name.text, err.text);
        add_sentence(warnings, &text);
    } else if (!has_far_peers(queue)) {
        buffer_print(&text,
                     "%s has too few peers beyond its min-rtt of %s, and uses nearer ones; add a "
                     "distant node or lower min-rtt",
                     name.text, format_duration(queue_policy(queue)->min_rtt_ms).text);
        add_sentence(warnings, &text);
    }
    if (census->awaited != NULL && census->waiting > 0) {
        buffer_print(&text,
                     "%s holds back %" PRIu64 " messages until it hears from %s, or that node "
                     "counts as terminated; start it if it is down",
                     name.text, census->waiting, shown(census->awaited).text);
        add_sentence(warnings, &text);
    }
    if (census->dead > 0) {
        buffer_print(&text,
                     "%s has %" PRIu64 " messages in dead/; move them to ready/ or remove them",
                     name.text, census->dead);
        add_sentence(warnings, &text);
    }
    if (census->damaged > 0) {
        buffer_print(&text, "%s has %" PRIu64 " damaged messages; run 'replfs verify --repair'",
                     name.text, census->damaged);
        add_sentence(warnings, &text);
    }
    if (behind != NULL) {
        buffer_print(&text,
                     "this node cannot leave before %s has learned what was acknowledged in %s; "
                     "start that node, or remove it",
                     shown(behind).text, name.text);
        add_sentence(warnings, &text);
    }
}

static void report_queue(void *context, struct collection *collection)
{
    struct report *report = context;
    struct queue *queue = collection->state;

    if (collection->destroyed || queue == NULL)
        return;
    const struct census census = census_of(queue);
    const struct fields fields = fields_of(queue, &census);
    json_t *entry = must_exist(json_object());
    json_object_set_new(entry, "name", json_name(collection->name));
    json_object_set_new(entry, "kind", json_string("queue"));
    for (size_t i = 0; i < FIELD_COUNT; i++)
        json_object_set_new(entry, fields.each[i].name, json_count(fields.each[i].value));
    json_object_set_new(entry, "settings", policy_json(&collection->policy, DIRECTORY_QUEUE));
    json_array_append_new(report->entries, entry);
    add_warnings(queue, &census, report->warnings);
}

static void directory_report(struct node *node, struct report *report)
{
    collections_each(node, DIRECTORY_QUEUE, report_queue, report);
}

struct name_walk {
    void (*visit)(void *context, const char *name);
    void *context;
};

static void visit_name(void *context, struct collection *collection)
{
    const struct name_walk *walk = context;

    if (!collection->destroyed)
        walk->visit(walk->context, collection->name);
}

static void directory_each(struct node *node, void (*visit)(void *context, const char *name),
                           void *context)
{
    struct name_walk walk = {visit, context};

    collections_each(node, DIRECTORY_QUEUE, visit_name, &walk);
}

static int directory_where(struct node *node, const char *name, const char *key,
                           struct peer_set *out, struct error *err)
{
    struct queue *queue = queue_find(node, name, err);
    const struct peer_set *members = cluster_members(node);
    struct message_id id;

    if (queue == NULL)
        return ENOENT;
    if (key == NULL) {
        for (size_t i = 0; i < members->count; i++) {
            if (members->peers[i]->standing == STANDING_MEMBER)
                peer_set_add(out, members->peers[i]);
        }
        return 0;
    }
    struct lane *lane = message_id_parse(key, &id) ? queue_lane_of(queue, id) : NULL;
    if (lane == NULL)
        return error_set(err, ENOENT, "this node owns no message %s of %s; only its owners know it",
                         shown(key).text, shown(name).text);
    for (size_t rank = 0; rank < lane->owner_count; rank++) {
        if (lane_owner(lane, rank) != NULL)
            peer_set_add(out, lane_owner(lane, rank));
    }
    return 0;
}

const struct directory_type queue_directory = {
    .kind = DIRECTORY_QUEUE,
    .exists = collection_exists,
    .each = directory_each,
    .get_policy = collection_get_policy,
    .create = collection_create,
    .set_policy = collection_set_policy,
    .destroy = collection_destroy,
    .where = directory_where,
    .report = directory_report,
    .verify_step = queue_verify_step,
};

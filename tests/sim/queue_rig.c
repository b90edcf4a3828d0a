#include "tests/sim/queue_rig.h"

#include "src/cluster/collection.h"
#include "src/sync/gossip.h"

#include <stdio.h>

struct id_list {
    struct message_id *ids;
    size_t count;
};

static void apply_settings(struct policy *policy, const char *settings)
{
    char *words = duplicate(settings, strlen(settings));
    char *rest = words;
    struct error err;

    for (const char *word; (word = strsep(&rest, " ")) != NULL && word[0] != '\0';) {
        if (policy_set(policy, DIRECTORY_QUEUE, true, word, &err) != 0)
            fail_msg("%s", err.text);
    }
    free(words);
}

void rig_open(struct sim *sim, size_t nodes, const char *settings)
{
    struct policy policy = policy_default(DIRECTORY_QUEUE);
    struct sim_wait wait;

    sim_cluster(sim, nodes);
    apply_settings(&policy, settings);
    queue_directory.create(sim->nodes[0]->node, QUEUE_NAME, &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    for (size_t i = 0; i < nodes; i++)
        within(sim, 10000, queue_directory.exists(sim->nodes[i]->node, QUEUE_NAME));
    sim_run(sim, 50);
}

void rig_set(struct sim_node *node, const char *settings)
{
    struct policy policy = *queue_policy(queue_on(node));
    struct sim_wait wait;

    apply_settings(&policy, settings);
    queue_directory.set_policy(node->node, QUEUE_NAME, &policy, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

struct queue *queue_on(const struct sim_node *node)
{
    struct queue *queue = queue_find(node->node, QUEUE_NAME, NULL);

    sim_require(node->sim, queue != NULL, "n%zu has no queue", node->index);
    return queue;
}

int try_put(struct sim_node *node, const char *body, struct message_id *id)
{
    struct queue_receipt receipt = {0};
    struct sim_wait wait;

    queue_put(queue_on(node), slice_text(body), PUT_WHOLE, &receipt, sim_completion(&wait));
    const int code = sim_await(node->sim, &wait);
    if (id != NULL)
        *id = receipt.first;
    return code;
}

struct message_id put(struct sim_node *node, const char *body)
{
    struct message_id id;
    const int code = try_put(node, body, &id);

    sim_require(node->sim, code == 0, "a put on n%zu failed: %s", node->index, strerror(code));
    return id;
}

void put_numbers(struct sim_node *node, size_t count)
{
    for (size_t next = 0; next < count;) {
        struct buffer lines = {0};
        struct sim_wait wait;
        for (const size_t end = MIN(count, next + count / 4 + 1); next < end; next++)
            buffer_print(&lines, "%zu\n", next);
        queue_put(queue_on(node), buffer_slice(&lines), PUT_LINES, NULL, sim_completion(&wait));
        sim_succeed(node->sim, &wait);
        buffer_free(&lines);
    }
}

static bool keep_id(void *context, const struct queue_item *item)
{
    struct id_list *list = context;

    list->ids = grow(list->ids, list->count, sizeof *list->ids);
    list->ids[list->count++] = item->id;
    return true;
}

static struct id_list ids_on(const struct sim_node *node, enum shelf shelf)
{
    struct id_list list = {0};
    struct error err;

    if (node->node != NULL && queue_list(queue_on(node), shelf, 0, keep_id, &list, &err) != 0)
        sim_fail(node->sim, "%s", err.text);
    return list;
}

size_t shown_on(const struct sim_node *node, enum shelf shelf)
{
    const struct id_list list = ids_on(node, shelf);

    free(list.ids);
    return list.count;
}

size_t ready_anywhere(const struct sim *sim)
{
    size_t count = 0;

    for (size_t i = 0; i < sim->node_count; i++)
        count += shown_on(sim->nodes[i], SHELF_READY);
    return count;
}

bool has_body(struct sim_node *node, enum shelf shelf, struct message_id id, const char *body)
{
    struct buffer found = {0};
    struct queue_item item;
    struct error err;
    const bool same = queue_get(queue_on(node), shelf, id, &item, &found, &err) == 0 &&
                      slice_equal(buffer_slice(&found), slice_text(body));

    buffer_free(&found);
    return same;
}

uint64_t status_of(const struct sim_node *node, const char *key)
{
    struct buffer text = {0};
    char start[32];

    snprintf(start, sizeof start, "\n%s: ", key);
    queue_describe(queue_on(node), &text);
    const char *line = strstr(buffer_text(&text), start);
    sim_require(node->sim, line != NULL, "the status has no %s", key);
    const uint64_t value = strtoull(line + strlen(start), NULL, 10);
    buffer_free(&text);
    return value;
}

uint64_t held_by(const struct sim_node *node)
{
    return status_of(node, "ready") + status_of(node, "claimed") + status_of(node, "dead") +
           status_of(node, "waiting") + status_of(node, "standby");
}

bool queue_warns_of(const struct sim_node *node, const char *words)
{
    struct report report = {json_array(), json_array()};
    bool found = false;

    queue_directory.report(node->node, &report);
    for (size_t i = 0; i < json_array_size(report.warnings); i++)
        found |= strstr(json_string_value(json_array_get(report.warnings, i)), words) != NULL;
    json_decref(report.entries);
    json_decref(report.warnings);
    return found;
}

struct sim_node *owner_of(struct sim_node *node, struct message_id id, size_t rank)
{
    struct sim *sim = node->sim;
    struct peer_set owners = {0};
    struct error err;

    if (queue_directory.where(node->node, QUEUE_NAME, message_id_format(id).text, &owners, &err))
        sim_fail(sim, "%s", err.text);
    sim_require(sim, rank < owners.count, "the message has only %zu owners", owners.count);
    const struct public_key key = owners.peers[rank]->id;
    peer_set_free(&owners);
    for (size_t i = 0; i < sim->node_count; i++) {
        if (public_key_equal(&sim->nodes[i]->id, &key))
            return sim->nodes[i];
    }
    sim_fail(sim, "an owner is no node");
}

void move(struct sim_node *node, struct message_id id, enum shelf from, enum shelf to)
{
    struct sim_wait wait;

    queue_move(queue_on(node), id, from, to, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

static void acknowledge_all(struct sim_node *node, const struct message_id *ids, size_t count)
{
    struct sim_wait wait;

    assert_int_equal(queue_acknowledge(queue_on(node), ids, count, sim_completion(&wait)), count);
    sim_succeed(node->sim, &wait);
}

void acknowledge(struct sim_node *node, struct message_id id)
{
    acknowledge_all(node, &id, 1);
}

size_t consume(struct sim_node *node, size_t stride)
{
    const struct id_list list = ids_on(node, SHELF_READY);
    size_t count = 0;

    for (size_t i = 0; i < list.count; i += stride)
        list.ids[count++] = list.ids[i];
    acknowledge_all(node, list.ids, count);
    free(list.ids);
    return count;
}

void stop_with_goodbye(struct sim_node *node, uint64_t back_in_ms)
{
    struct sim_wait wait;

    node_flush(node->node, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
    membership_goodbye(node->node, back_in_ms, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
    sim_stop(node);
}

bool all_synced(struct sim *sim)
{
    bool synced = true;

    for (size_t i = 0; synced && i < sim->node_count; i++) {
        json_t *behind = json_array();
        struct sim_wait wait;
        if (sim->nodes[i]->node != NULL) {
            gossip_sync(sim->nodes[i]->node, 60000, behind, sim_completion(&wait));
            synced = sim_await(sim, &wait) == 0;
        }
        json_decref(behind);
    }
    return synced;
}

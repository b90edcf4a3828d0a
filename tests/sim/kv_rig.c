#include "tests/sim/kv_rig.h"

#include <stdio.h>
#include <string.h>

static void apply_settings(struct sim *sim, struct policy *policy, const char *settings)
{
    char *words = duplicate(settings, strlen(settings));
    struct error err;

    for (char *rest = words, *word; (word = strtok_r(rest, " ", &rest)) != NULL;)
        sim_require(sim, policy_set(policy, DIRECTORY_KV, true, word, &err) == 0, "%s", err.text);
    free(words);
}

void rig_open(struct sim *sim, size_t nodes, const char *settings)
{
    struct policy policy = policy_default(DIRECTORY_KV);
    struct sim_wait wait;

    apply_settings(sim, &policy, settings);
    sim_cluster(sim, nodes);
    kv_directory.create(sim->nodes[0]->node, STORE_NAME, &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    rig_converge(sim);
}

void rig_set(struct sim_node *node, const char *settings)
{
    struct policy policy = rig_store(node)->collection->policy;
    struct sim_wait wait;

    apply_settings(node->sim, &policy, settings);
    kv_directory.set_policy(node->node, STORE_NAME, &policy, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

struct kv_store *rig_store(const struct sim_node *node)
{
    return node->node != NULL ? kv_find(node->node, STORE_NAME) : NULL;
}

struct kv_key rig_key(const struct sim_node *node, const char *name)
{
    struct kv_key key;
    struct error err;

    sim_require(node->sim, rig_store(node) != NULL, "n%zu has no store", node->index);
    sim_require(node->sim, kv_key_make(&key, rig_store(node), slice_text(name), &err) == 0, "%s",
                err.text);
    return key;
}

struct label rig_name(size_t number)
{
    struct label name;

    snprintf(name.text, sizeof name.text, "key-%zu", number);
    return name;
}

static struct sim_node *nth_node(struct sim *sim, const char *name, bool holds, size_t nth)
{
    size_t first = 0;

    while (sim->nodes[first]->node == NULL)
        first++;

    const struct kv_key key = rig_key(sim->nodes[first], name);
    const struct peer_set holders = placement_holders(key.store, partition_of(key.position));
    for (size_t i = 0; i < sim->node_count; i++) {
        if (peer_set_has(&holders, sim_peer(sim->nodes[first], sim->nodes[i])) == holds &&
            nth-- == 0)
            return sim->nodes[i];
    }
    sim_fail(sim, "too few nodes");
}

struct sim_node *rig_holder(struct sim *sim, const char *name, size_t nth)
{
    return nth_node(sim, name, true, nth);
}

struct sim_node *rig_outsider(struct sim *sim, const char *name, size_t nth)
{
    return nth_node(sim, name, false, nth);
}

void outcome_free(struct outcome *outcome)
{
    kv_record_free(&outcome->record);
    dots_free(&outcome->seen.clock);
    *outcome = (struct outcome){0};
}

void outcome_got(void *context, const struct error *err, struct kv_record *record)
{
    struct outcome *outcome = context;

    outcome->record = kv_record_take(record);
    clock_merge(&outcome->seen.clock, &outcome->record.clock);
    complete(sim_completion(&outcome->wait), err);
}

void outcome_stored(void *context, const struct error *err, const struct kv_receipt *receipt)
{
    struct outcome *outcome = context;

    if (receipt != NULL) {
        outcome->mark = receipt->mark;
        outcome->seen.extra = receipt->seen.extra;
        clock_merge(&outcome->seen.clock, &receipt->seen.clock);
    }
    complete(sim_completion(&outcome->wait), err);
}

int rig_put_bytes(struct sim_node *node, const char *name, const struct slice *value,
                  const struct kv_context *seen, struct outcome *out)
{
    const struct kv_key key = rig_key(node, name);
    struct outcome outcome = {0};

    kv_put(&key, &(struct kv_put_options){.value = value, .seen = seen}, outcome_stored, &outcome);
    const int code = sim_await(node->sim, &outcome.wait);
    if (out != NULL)
        *out = outcome;
    else
        outcome_free(&outcome);
    return code;
}

int rig_put(struct sim_node *node, const char *name, const char *text)
{
    const struct slice value = slice_text(text != NULL ? text : "");

    return rig_put_bytes(node, name, text != NULL ? &value : NULL, NULL, NULL);
}

int rig_get(struct sim_node *node, const char *name, struct outcome *out)
{
    const struct kv_key key = rig_key(node, name);

    *out = (struct outcome){0};
    kv_get(&key, &(struct kv_get_options){.values.budget = SIZE_MAX}, outcome_got, out);
    return sim_await(node->sim, &out->wait);
}

static int compare_values(const void *a, const void *b)
{
    return slice_compare(kv_version_value(a), kv_version_value(b));
}

static struct label join_values(struct kv_record *record)
{
    struct buffer text = {0};
    struct label label;

    sort(record->versions, record->count, sizeof *record->versions, compare_values);
    for (size_t i = 0; i < record->count; i++)
        buffer_print(&text, "%s%.8s", i > 0 ? "," : "",
                     record->versions[i].value != NULL ? (char *)record->versions[i].value : "?");
    snprintf(label.text, sizeof label.text, "%s", buffer_text(&text));
    buffer_free(&text);
    kv_record_free(record);
    return label;
}

struct label rig_read(struct sim_node *node, const char *name)
{
    struct outcome outcome;
    const int code = rig_get(node, name, &outcome);
    struct label label = join_values(&outcome.record);

    if (code != 0)
        snprintf(label.text, sizeof label.text, "error %s", strerrorname_np(code));
    outcome_free(&outcome);
    return label;
}

struct label rig_local(const struct sim_node *node, const char *name)
{
    const struct kv_key key = rig_key(node, name);
    struct copy copy;
    struct error err;

    sim_require(node->sim,
                replica_load(&key, (struct kv_choice){.budget = SIZE_MAX}, &copy, &err) == 0, "%s",
                err.text);
    return join_values(&copy.record);
}

struct counting {
    struct sim_wait wait;
    struct kv_page *page;
};

static void keep_page(void *context, const struct error *err, struct kv_page *page)
{
    struct counting *counting = context;

    counting->page = page;
    complete(sim_completion(&counting->wait), err);
}

int64_t rig_count(struct sim_node *node)
{
    char after[NAME_SIZE_MAX + 1] = "";
    int64_t count = 0;

    do {
        struct counting counting = {0};
        kv_list(rig_store(node), after, keep_page, &counting);
        if (sim_await(node->sim, &counting.wait) != 0)
            return -counting.wait.err.code;
        count += (int64_t)counting.page->count;
        memcpy(after, counting.page->last, sizeof after);
        kv_page_free(counting.page);
    } while (after[0] != '\0');
    return count;
}

static bool takes_part(const struct sim_node *node)
{
    return node->node != NULL && !node->retired;
}

static bool agrees_with_holders(const struct sim_node *node)
{
    struct kv_store *store = rig_store(node);
    const struct partition *partition;

    for (size_t index = 0; (partition = partition_next(store, &index)) != NULL; index++) {
        const struct peer_set holders = placement_holders(store, index);
        for (size_t i = 0; i < node->sim->node_count; i++) {
            const struct sim_node *other = node->sim->nodes[i];
            if (takes_part(other) && peer_set_has(&holders, sim_peer(node, other)) &&
                tally_summary(&partition_get(rig_store(other), index)->tally).fingerprint !=
                    tally_summary(&partition->tally).fingerprint)
                return false;
        }
    }
    return true;
}

bool rig_converged(void *context)
{
    const struct sim *sim = context;

    for (size_t i = 0; i < sim->node_count; i++) {
        const struct sim_node *node = sim->nodes[i];
        struct kv_store *store = rig_store(node);
        if (!takes_part(node))
            continue;
        if (store == NULL || handoff_backlog(store) > 0 || census_unsettled(store) > 0)
            return false;
        for (size_t j = 0; j < sim->node_count; j++) {
            const struct peer *peer = sim_peer(node, sim->nodes[j]);
            if (takes_part(sim->nodes[j]) && (peer == NULL || !peer_usable(peer)))
                return false;
        }
    }
    for (size_t i = 0; i < sim->node_count; i++) {
        if (takes_part(sim->nodes[i]) && !agrees_with_holders(sim->nodes[i]))
            return false;
    }
    return true;
}

void rig_converge(struct sim *sim)
{
    sim_run(sim, 50);
    sim_require(sim, sim_poll(sim, rig_converged, sim, 250, 120000), "the holders never agreed");
}

int64_t rig_rows(struct sim *sim, enum kv_state state)
{
    int64_t rows = 0;

    for (size_t i = 0; i < sim->node_count; i++) {
        if (rig_store(sim->nodes[i]) != NULL)
            rows += rig_store(sim->nodes[i])->tally.rows[state];
    }
    return rows;
}

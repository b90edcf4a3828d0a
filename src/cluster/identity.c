/* Each process writes its node's entry, naming the process whose entry it replaces. One that finds
 * itself named there has outlived its successor's start, which only a clone does. It says so in
 * the entry, once, and its twin leaves that entry be. */
#include "src/cluster/membership.h"
#include "src/cluster/private.h"

#include <string.h>

static struct member_entry entry_wanted(const struct cluster *cluster, uint64_t replaces_run)
{
    const struct node_config *config = &cluster->node->config;
    struct member_entry entry = {
        .keep_all = config->keep_all,
        .cloned = cluster->cloned,
        .run = cluster->run,
        .replaces_run = replaces_run,
    };

    memcpy(entry.name, config->name, sizeof entry.name);
    memcpy(entry.address, config->address, sizeof entry.address);
    return entry;
}

static const struct registry_entry *entry_held(const struct node *node)
{
    const struct member_key key = member_key(&node->id, STANDING_MEMBER);

    return registry_get(node, BYTES_OF(key));
}

static void claim_later(struct cluster *cluster, uint64_t delay_ms);

static void on_claimed(void *context, const struct error *err)
{
    struct cluster *cluster = context;

    cluster->claiming = false;
    if (err == NULL)
        identity_check(cluster);
    else
        claim_later(cluster, cluster->node->config.suspect_after_ms);
}

static void claim(struct cluster *cluster, uint64_t replaces_run)
{
    const struct member_key key = member_key(&cluster->node->id, STANDING_MEMBER);
    const struct member_entry entry = entry_wanted(cluster, replaces_run);
    struct buffer value = {0};

    cluster->claim_due = true;
    cluster->claiming = true;
    member_entry_encode(&entry, &value);
    registry_put(cluster->node, BYTES_OF(key), buffer_slice(&value),
                 (struct completion){on_claimed, cluster});
    buffer_free(&value);
}

static bool entry_true(const struct cluster *cluster, const struct member_entry *entry)
{
    const struct node_config *config = &cluster->node->config;

    return strcmp(entry->name, config->name) == 0 && strcmp(entry->address, config->address) == 0 &&
           entry->keep_all == config->keep_all && entry->cloned == cluster->cloned;
}

void identity_check(struct cluster *cluster)
{
    const struct registry_entry *held = entry_held(cluster->node);
    struct member_entry entry = {0};
    const bool readable = held != NULL && member_entry_decode(&entry, held->value);

    if (cluster->node->closing || cluster->self->standing == STANDING_GONE)
        return;
    if (readable && entry.replaces_run == cluster->run && entry.run != cluster->run &&
        !cluster->cloned) {
        cluster->cloned = true;
        env_note(cluster->node->env, LEVEL_WARNING,
                 "this node is cloned: another daemon runs with a copy of its store; stop one of "
                 "the two and restart the other");
    }
    if (readable && cluster->cloned && entry.cloned)
        return;
    if (readable && entry_true(cluster, &entry) &&
        (entry.run == cluster->run || !cluster->claim_due))
        return;
    if (!cluster->claiming)
        claim(cluster, entry.run);
}

static void on_claim_due(void *context)
{
    struct cluster *cluster = context;

    cluster->claim_due = true;
    identity_check(cluster);
}

static void claim_later(struct cluster *cluster, uint64_t delay_ms)
{
    if (!cluster->node->closing)
        timer_start(cluster->node->env, &cluster->claim_timer, delay_ms, on_claim_due, cluster);
}

void identity_open(struct cluster *cluster)
{
    /* An entry that is still true only serves to find clones. In a large cluster that can wait, so
     * that many nodes which start together spend their first moments on data. */
    const uint64_t wait_ms = cluster->node->config.dead_after_ms * liveness_stretch(cluster);

    cluster->claim_due = cluster->members.count <= SMALL_CLUSTER_SIZE;
    if (!cluster->claim_due)
        claim_later(cluster, wait_ms + env_random_below(cluster->node->env, wait_ms + 1));
    identity_check(cluster);
}

void membership_introduce(struct node *node, struct buffer *entries)
{
    const struct registry_entry *held = entry_held(node);

    if (held != NULL) {
        registry_encode(held, entries);
        return;
    }
    /* The very entry that is on its way to disk. */
    const struct member_key key = member_key(&node->id, STANDING_MEMBER);
    const struct member_entry entry = entry_wanted(node->cluster, 0);
    struct buffer value = {0};
    member_entry_encode(&entry, &value);
    registry_encode(&(struct registry_entry){BYTES_OF(key), 1, buffer_slice(&value)}, entries);
    buffer_free(&value);
}

/* The cluster's service: turns the registry's entries into peers. */
#include "src/cluster/membership.h"
#include "src/cluster/private.h"

#include <string.h>

enum {
    SHORT_ID_SIZE = 4
};

bool peer_set_has(const struct peer_set *set, const struct peer *peer)
{
    for (size_t i = 0; i < set->count; i++) {
        if (set->peers[i] == peer)
            return true;
    }
    return false;
}

void peer_set_append(struct peer_set *set, struct peer *peer)
{
    set->peers = grow(set->peers, set->count, sizeof(struct peer *));
    set->peers[set->count++] = peer;
}

void peer_set_add(struct peer_set *set, struct peer *peer)
{
    if (!peer_set_has(set, peer))
        peer_set_append(set, peer);
}

void peer_set_free(struct peer_set *set)
{
    free(set->peers);
    *set = (struct peer_set){0};
}

struct peer *cluster_self(const struct node *node)
{
    return node->cluster->self;
}

const struct peer_set *cluster_members(const struct node *node)
{
    return &node->cluster->members;
}

struct peer *cluster_find(const struct node *node, const struct public_key *id)
{
    return map_get(&node->cluster->by_id, BYTES_OF(*id));
}

void cluster_observe(struct node *node, struct cluster_observer *observer)
{
    list_append(&node->cluster->observers, &observer->link);
}

void cluster_unobserve(struct node *node, struct cluster_observer *observer)
{
    list_remove(&node->cluster->observers, &observer->link);
}

void cluster_announce(struct cluster *cluster, struct peer *peer)
{
    peer->watch->announced_usable = peer_usable(peer);
    peer->watch->announced_state = (uint8_t)peer->state;
    list_each (at, &cluster->observers) {
        struct cluster_observer *observer = CONTAINER_OF(at, struct cluster_observer, link);
        observer->changed(observer, peer);
    }
}

void cluster_set_standing(struct cluster *cluster, const struct peer *peer, enum standing standing,
                          struct completion completion)
{
    const struct member_key key = member_key(&peer->id, standing);

    registry_put(cluster->node, BYTES_OF(key), (struct slice){0}, completion);
}

/* Returns whether it changed. */
static bool replace_text(char **text, const char *value)
{
    if (*text != NULL && strcmp(*text, value) == 0)
        return false;
    free(*text);
    *text = duplicate(value, strlen(value));
    return true;
}

static struct peer *peer_new(struct cluster *cluster, const struct public_key *id)
{
    struct peer_watch *watch = allocate(sizeof *watch);

    watch->cluster = cluster;
    watch->heard_us = cluster->node->env->now_us(cluster->node->env);
    watch->peer = (struct peer){.id = *id, .index = (uint32_t)cluster->by_id.count, .watch = watch};
    map_put(&cluster->by_id, BYTES_OF(*id), &watch->peer);
    return &watch->peer;
}

static void peer_free(void *value)
{
    struct peer *peer = value;

    free(peer->watch->relay);
    free(peer->name);
    free(peer->address);
    free(peer->watch->chosen_name);
    free(peer->watch);
}

/* Returns whether anything changed. */
static bool peer_describe(struct peer *peer, const char *name, const char *address, bool keep_all)
{
    const bool renamed = replace_text(&peer->watch->chosen_name, name);
    const bool moved = replace_text(&peer->address, address);
    const bool changed = renamed || moved || peer->keep_all != keep_all;

    if (peer->name == NULL)
        replace_text(&peer->name, name);
    peer->keep_all = keep_all;
    return changed;
}

static const struct registry_entry *entry_of(const struct cluster *cluster,
                                             const struct public_key *id, enum standing standing)
{
    const struct member_key key = member_key(id, standing);

    return registry_get(cluster->node, BYTES_OF(key));
}

static enum standing standing_of(const struct cluster *cluster, const struct public_key *id)
{
    if (entry_of(cluster, id, STANDING_GONE) != NULL)
        return STANDING_GONE;
    return entry_of(cluster, id, STANDING_LEAVING) != NULL ? STANDING_LEAVING : STANDING_MEMBER;
}

static void note_change(const struct peer *peer, bool is_new, enum standing before, bool was_cloned)
{
    struct env *env = peer->watch->cluster->node->env;
    const char *name = peer->watch->chosen_name;

    /* What is loaded at the start is no news. */
    if (peer->watch->cluster->members.count == 0)
        return;
    if (peer->watch->cloned && !was_cloned)
        env_note(env, LEVEL_WARNING, "node %s is cloned: two daemons run with its key",
                 shown(name).text);
    if (peer->self && peer->standing == STANDING_GONE && before == STANDING_MEMBER)
        env_note(env, LEVEL_ERROR, "this node was removed from its cluster; it replicates no more");
    else if (peer->standing != before)
        env_note(env, LEVEL_INFO, "node %s %s the cluster", shown(name).text,
                 peer->standing == STANDING_GONE ? "is no longer in" : "is leaving");
    else if (is_new)
        env_note(env, LEVEL_INFO, "node %s is now a member", shown(name).text);
}

/* Reads all the entries of the member that `changed` is about, as they come in any order. */
static void on_entry(void *context, const struct registry_entry *changed)
{
    struct cluster *cluster = context;
    struct member_entry said;
    struct public_key id;
    enum standing standing;

    if (!member_key_parse(changed->key, &id, &standing))
        return;
    const struct registry_entry *entry = entry_of(cluster, &id, STANDING_MEMBER);
    const bool described = entry != NULL && member_entry_decode(&said, entry->value);
    struct peer *peer = cluster_find(cluster->node, &id);
    const bool is_new = peer == NULL;

    standing = standing_of(cluster, &id);
    if (is_new && !described && standing != STANDING_GONE)
        return;
    if (is_new)
        peer = peer_new(cluster, &id);

    const enum standing before = peer->standing;
    const bool was_cloned = peer->watch->cloned;
    bool differs = is_new || standing != before;
    peer->standing = standing;
    if (described && !peer->self) {
        differs |= peer_describe(peer, said.name, said.address, said.keep_all);
        peer->watch->cloned = said.cloned;
    } else if (is_new) {
        peer_describe(peer, hex_of(slice_of(id.bytes, SHORT_ID_SIZE)).text, "", false);
    }
    note_change(peer, is_new, before, was_cloned);
    if (differs && !peer->watch->unannounced) {
        peer->watch->unannounced = true;
        peer_set_append(&cluster->unannounced, peer);
    }
    if (peer->self && cluster->members.count > 0)
        identity_check(cluster);
}

static int by_chosen_name(const void *a, const void *b)
{
    return strcmp((*(struct peer *const *)a)->watch->chosen_name,
                  (*(struct peer *const *)b)->watch->chosen_name);
}

static int by_id(const void *a, const void *b)
{
    return memcmp((*(struct peer *const *)a)->id.bytes, (*(struct peer *const *)b)->id.bytes,
                  KEY_SIZE);
}

static void name_uniquely(struct peer_set *members)
{
    struct peer **peers = members->peers;
    struct buffer name = {0};

    sort(peers, members->count, sizeof(struct peer *), by_chosen_name);
    for (size_t i = 0; i < members->count; i++) {
        const char *chosen = peers[i]->watch->chosen_name;
        /* A name with an @ of its own could pass for another's. */
        const bool ambiguous =
            strchr(chosen, '@') != NULL ||
            (i > 0 && by_chosen_name(&peers[i - 1], &peers[i]) == 0) ||
            (i + 1 < members->count && by_chosen_name(&peers[i], &peers[i + 1]) == 0);
        name.size = 0;
        buffer_put_slice(&name, slice_text(chosen));
        if (ambiguous)
            buffer_print(&name, "@%s", hex_of(slice_of(peers[i]->id.bytes, SHORT_ID_SIZE)).text);
        replace_text(&peers[i]->name, buffer_text(&name));
    }
    buffer_free(&name);
}

static void list_members(struct cluster *cluster)
{
    struct map_cursor cursor = {0};
    struct peer *peer;

    peer_set_free(&cluster->members);
    while ((peer = map_next(&cluster->by_id, &cursor)) != NULL) {
        if (peer->self || peer->standing != STANDING_GONE)
            peer_set_append(&cluster->members, peer);
    }
    name_uniquely(&cluster->members);
    sort(cluster->members.peers, cluster->members.count, sizeof(struct peer *), by_id);
    cluster->ring_version++;
}

/* Once for each write of the registry, however many members it brought. */
static void on_entries_written(void *context)
{
    struct cluster *cluster = context;
    struct peer_set changed = cluster->unannounced;

    if (changed.count == 0)
        return;
    cluster->unannounced = (struct peer_set){0};
    list_members(cluster);
    for (size_t i = 0; i < changed.count; i++) {
        changed.peers[i]->watch->unannounced = false;
        liveness_reconsider(changed.peers[i]);
        cluster_announce(cluster, changed.peers[i]);
    }
    peer_set_free(&changed);
    leave_resume(cluster);
}

void membership_reconfigure(struct node *node, const struct node_config *config)
{
    struct cluster *cluster = node->cluster;

    node->config = *config;
    if (!peer_describe(cluster->self, config->name, config->address, config->keep_all))
        return;
    /* Which peers have a link to this node depends on whether it listens. */
    for (size_t i = 0; i < cluster->members.count; i++) {
        cluster->members.peers[i]->watch->unannounced = true;
        peer_set_add(&cluster->unannounced, cluster->members.peers[i]);
    }
    on_entries_written(cluster);
    identity_check(cluster);
}

static void cluster_stop(struct node *node)
{
    static const struct error stopping = {ESHUTDOWN, "the node is stopping"};
    struct cluster *cluster = node->cluster;

    timer_stop(node->env, &cluster->tick);
    timer_stop(node->env, &cluster->claim_timer);
    timer_stop(node->env, &cluster->leave_timer);
    for (size_t i = 0; i < cluster->members.count; i++)
        relay_drop(cluster->members.peers[i], &stopping);
}

static void cluster_close(struct node *node)
{
    struct cluster *cluster = node->cluster;

    map_clear(&cluster->by_id, peer_free);
    map_clear(&cluster->invitations, free);
    peer_set_free(&cluster->members);
    peer_set_free(&cluster->unannounced);
    free(cluster);
    node->cluster = NULL;
}

static int cluster_open(struct node *node, struct error *err)
{
    if (!address_valid(slice_text(node->config.address)))
        return error_set(err, EINVAL, "'%s' is not an address that peers can call; use HOST:PORT",
                         shown(node->config.address).text);

    struct cluster *cluster = allocate(sizeof *cluster);
    node->cluster = cluster;
    cluster->node = node;
    cluster->run = env_random_u64(node->env) | 1;
    if (invitations_open(cluster, err) != 0) {
        cluster_close(node);
        return err->code;
    }
    cluster->self = peer_new(cluster, &node->id);
    cluster->self->self = true;
    cluster->self->state = PEER_ACTIVE;
    peer_describe(cluster->self, node->config.name, node->config.address, node->config.keep_all);
    cluster->self->watch->unannounced = true;
    peer_set_append(&cluster->unannounced, cluster->self);

    registry_each(node, MEMBER_PREFIX, on_entry, cluster);
    on_entries_written(cluster);
    registry_watch(node, MEMBER_PREFIX, on_entry, cluster);
    registry_watch_writes(node, on_entries_written, cluster);
    liveness_open(cluster);
    relay_open(cluster);
    leave_open(cluster);
    identity_open(cluster);
    return 0;
}

const struct service cluster_service = {
    .open = cluster_open,
    .stop = cluster_stop,
    .close = cluster_close,
};

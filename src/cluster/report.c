/* The members as `replfs peers` and `replfs status` show them. */
#include "src/cluster/membership.h"
#include "src/cluster/private.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

static const char *const standing_names[] = {
    [STANDING_MEMBER] = "member",
    [STANDING_LEAVING] = "leaving",
    [STANDING_GONE] = "gone",
};

static bool is_cloned(const struct peer *peer)
{
    return peer->self ? peer->watch->cluster->cloned : peer->watch->cloned;
}

static uint64_t silent_ms(const struct peer *peer, uint64_t now_us)
{
    return peer->self ? 0 : (now_us - peer->watch->heard_us) / US_PER_MS;
}

static json_t *describe(const struct peer *peer, uint64_t now_us)
{
    json_t *object = must_exist(json_object());

    json_object_set_new(object, "name", json_name(peer->name));
    json_object_set_new(object, "id", json_string(hex_of(BYTES_OF(peer->id)).text));
    json_object_set_new(object, "address", json_sentence(peer->address));
    json_object_set_new(object, "self", json_boolean(peer->self));
    json_object_set_new(object, "state", json_string(peer_state_name(peer->state)));
    json_object_set_new(object, "standing", json_string(standing_names[peer->standing]));
    json_object_set_new(object, "rtt_us", json_count(peer->rtt_us));
    json_object_set_new(object, "silent_ms", json_count(silent_ms(peer, now_us)));
    json_object_set_new(object, "usable", json_boolean(peer_usable(peer)));
    json_object_set_new(object, "linked", json_boolean(peer_linked(peer)));
    json_object_set_new(object, "keep_all", json_boolean(peer->keep_all));
    json_object_set_new(object, "cloned", json_boolean(is_cloned(peer)));
    if (peer->state == PEER_AWAY && peer->watch->back_us > now_us)
        json_object_set_new(object, "back_in_ms",
                            json_count((peer->watch->back_us - now_us) / US_PER_MS));
    return object;
}

json_t *membership_report(struct node *node)
{
    const struct peer_set *members = cluster_members(node);
    const uint64_t now_us = node->env->now_us(node->env);
    json_t *array = must_exist(json_array());

    for (size_t i = 0; i < members->count; i++)
        json_array_append_new(array, describe(members->peers[i], now_us));
    return array;
}

__attribute__((format(printf, 2, 3))) static void warn(json_t *warnings, const char *format, ...)
{
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    json_array_append_new(warnings, json_sentence(text));
}

static void warn_of_peer(const struct peer *peer, uint64_t now_us, json_t *warnings)
{
    const struct peer_watch *watch = peer->watch;
    const uint64_t suspect_after_us = watch->cluster->node->config.suspect_after_ms * US_PER_MS;
    const struct shown_name name = shown(peer->name);

    if (watch->cloned)
        warn(warnings,
             "node %s is cloned: two daemons run with its key; stop one and restart the other",
             name.text);
    if (!peer_linked(peer) || peer->state == PEER_AWAY)
        return;
    if (watch->refuses_self && peer->state != PEER_PROSPECT)
        warn(warnings,
             "node %s does not know this node; start a member that knows both, or invite there "
             "and join again",
             name.text);
    else if (peer->state == PEER_TERMINATED)
        warn(warnings,
             "node %s is terminated (%s); start it, or if it is lost for good run 'replfs remove "
             "%s'",
             name.text, watch->goodbye_us != 0 ? "it was stopped" : "it does not answer",
             name.text);
    else if (peer->state == PEER_SUSPECT)
        warn(warnings, "node %s has been silent for %" PRIu64 "s; check it and the network",
             name.text, (silent_ms(peer, now_us) + 999) / 1000);
    else if (watch->failed && peer->state == PEER_ACTIVE && watch->heard_us > watch->failed_us &&
             now_us - watch->failed_us >= suspect_after_us)
        warn(warnings,
             "node %s calls this one but cannot be called%s%s; check its 'advertise' setting and "
             "the firewall",
             name.text, peer->address[0] != '\0' ? " at " : "", peer->address);
}

void membership_warnings(struct node *node, json_t *warnings)
{
    const struct cluster *cluster = node->cluster;
    const uint64_t now_us = node->env->now_us(node->env);

    if (cluster->self->standing == STANDING_GONE) {
        warn(warnings, "this node has left its cluster or was removed, and replicates nothing; to "
                       "join again, start from a new store");
        return;
    }
    if (cluster->self->standing == STANDING_LEAVING)
        warn(warnings, "this node is leaving, with %" PRIu64 " left to hand over; keep it running",
             node_to_hand_over(node));
    if (cluster->cloned)
        warn(warnings, "this node is cloned: another daemon runs with a copy of its store; stop "
                       "one of the two and restart the other");
    for (size_t i = 0; i < cluster->members.count; i++) {
        if (!cluster->members.peers[i]->self)
            warn_of_peer(cluster->members.peers[i], now_us, warnings);
    }
}

/* The ways in which a node goes: for a while with a goodbye, or for good by leaving or removal. */
#include "src/cluster/membership.h"
#include "src/cluster/private.h"

#include <string.h>
#include <strings.h>

#define GOODBYE_ROUTE "goodbye"
#define BACK_IN_MS_MAX (UINT64_C(36525) * 24 * 60 * 60 * 1000)

enum {
    GOODBYE_TIMEOUT_MS = 900,
    ID_DIGITS_MIN = 4,
};

static void on_goodbye(void *context UNUSED, struct request *request)
{
    struct reader reader = reader_of(request->body);
    const uint64_t run = read_u64(&reader);
    const uint64_t back_in_ms = read_bounded(&reader, BACK_IN_MS_MAX);

    if (reader.failed) {
        request_refuse_malformed(request);
        return;
    }
    liveness_goodbye(request->peer, run, back_in_ms);
    request_answer(request, NULL);
}

void membership_goodbye(struct node *node, uint64_t back_in_ms, struct completion completion)
{
    struct buffer body = {0};

    buffer_put_u64(&body, node->cluster->run);
    buffer_put_varint(&body, MIN(back_in_ms, BACK_IN_MS_MAX));
    net_tell_all(node, GOODBYE_ROUTE, buffer_slice(&body), GOODBYE_TIMEOUT_MS, completion);
    buffer_free(&body);
}

static void on_retired(void *context, const struct error *err UNUSED)
{
    struct cluster *cluster = context;

    cluster->retiring = false;
}

void leave_retire(struct cluster *cluster)
{
    if (cluster->self->standing == STANDING_GONE || cluster->retiring)
        return;
    cluster->retiring = true;
    cluster_set_standing(cluster, cluster->self, STANDING_GONE,
                         (struct completion){on_retired, cluster});
}

static size_t count_staying(const struct cluster *cluster, bool usable_only)
{
    size_t count = 0;

    for (size_t i = 0; i < cluster->members.count; i++) {
        const struct peer *peer = cluster->members.peers[i];
        count +=
            !peer->self && peer->standing == STANDING_MEMBER && (!usable_only || peer_usable(peer));
    }
    return count;
}

bool cluster_departing(const struct node *node)
{
    const struct cluster *cluster = node->cluster;

    return cluster->self->standing == STANDING_GONE || cluster->handed_over || cluster->retiring;
}

int cluster_check_staying(const struct node *node, struct error *err)
{
    return cluster_departing(node)
               ? error_set(err, EHOSTUNREACH, "the node is leaving its cluster, and takes no data")
               : 0;
}

/* Two checks in a row must find nothing: new data is refused from the first on, and what was
 * already on its way to the disk shows at the second. */
static void check_handed_over(void *context)
{
    struct cluster *cluster = context;
    const bool before = cluster->handed_over;

    cluster->handed_over = registry_shared(cluster->node) && count_staying(cluster, true) > 0 &&
                           node_to_hand_over(cluster->node) == 0;
    if (before && cluster->handed_over)
        leave_retire(cluster);
    leave_resume(cluster);
}

void leave_resume(struct cluster *cluster)
{
    struct node *node = cluster->node;

    if (cluster->self->standing == STANDING_LEAVING && !node->closing &&
        !timer_running(&cluster->leave_timer))
        timer_start(node->env, &cluster->leave_timer, node->config.heartbeat_ms, check_handed_over,
                    cluster);
}

void membership_leave(struct node *node, struct completion completion)
{
    struct cluster *cluster = node->cluster;

    if (cluster->self->standing != STANDING_MEMBER)
        complete(completion, NULL);
    else if (count_staying(cluster, false) == 0)
        complete_with(completion, ENOTCONN,
                      "this node is the only member that stays, so none could take over its data");
    else if (count_staying(cluster, true) == 0)
        complete_with(completion, EHOSTUNREACH,
                      "no other member is in reach to take over this node's data; see 'replfs "
                      "peers'");
    else
        cluster_set_standing(cluster, cluster->self, STANDING_LEAVING, completion);
}

static bool loosely_named(const struct peer *peer, const char *name)
{
    return strcmp(peer->watch->chosen_name, name) == 0 ||
           (strlen(name) >= ID_DIGITS_MIN &&
            strncasecmp(hex_of(BYTES_OF(peer->id)).text, name, strlen(name)) == 0);
}

static const struct peer *find_member(const struct cluster *cluster, const char *name,
                                      struct error *err)
{
    const struct peer *found = NULL;
    size_t matches = 0;

    for (size_t i = 0; i < cluster->members.count; i++) {
        const struct peer *peer = cluster->members.peers[i];
        if (strcmp(peer->name, name) == 0)
            return peer;
        if (loosely_named(peer, name)) {
            found = peer;
            matches++;
        }
    }
    if (matches == 0)
        error_set(err, ENOENT, "no member is called '%s'; 'replfs peers' lists them",
                  shown(name).text);
    if (matches > 1)
        error_set(err, ENOTUNIQ, "'%s' fits %zu members; give the whole name, such as '%s'",
                  shown(name).text, matches, shown(found->name).text);
    return matches == 1 ? found : NULL;
}

void membership_remove(struct node *node, const char *name, struct completion completion)
{
    struct error err;
    const struct peer *peer = find_member(node->cluster, name, &err);

    if (peer == NULL)
        complete(completion, &err);
    else if (node->cluster->self->standing == STANDING_GONE)
        complete_with(completion, EKEYREVOKED, "this node is no longer a member itself");
    else if (peer->self)
        complete_with(completion, EINVAL, "'%s' is this node; use 'replfs leave'",
                      shown(name).text);
    else
        cluster_set_standing(node->cluster, peer, STANDING_GONE, completion);
}

void leave_open(struct cluster *cluster)
{
    net_handle(cluster->node, GOODBYE_ROUTE, on_goodbye, NULL);
}

/* The newcomer's side of joining. What it already holds spreads like any other difference. */
#include "src/cluster/collection.h"
#include "src/cluster/membership.h"
#include "src/cluster/private.h"
#include "src/cluster/token.h"
#include "src/sync/gossip.h"

enum {
    JOIN_TIMEOUT_MS = 15000,
    FIRST_GOSSIP_MS = 2000,
};

struct join {
    struct outgoing outgoing;
    struct node *node;
    struct invitation_token token;
    struct buffer body;
    struct completion completion;
};

static void join_end(struct join *join, const struct error *err)
{
    join->node->cluster->joining = false;
    if (err != NULL)
        complete_with(join->completion, err->code, "cannot join %s: %s", join->token.address,
                      err->text);
    else
        complete(join->completion, NULL);
    buffer_free(&join->body);
    free(join);
}

static void on_first_gossip(void *context, const struct error *err UNUSED)
{
    join_end(context, NULL);
}

static void on_members_saved(void *context, const struct error *err)
{
    static const struct error unlisted = {EBADMSG, "its list of members leaves it out"};
    struct join *join = context;
    struct peer *inviter = cluster_find(join->node, &join->token.inviter);

    if (err != NULL || join->node->closing)
        join_end(join, err);
    else if (inviter == NULL)
        join_end(join, &unlisted);
    else /* So that the cluster's directories are there when the command returns. */
        gossip_with(join->node, inviter, FIRST_GOSSIP_MS,
                    (struct completion){on_first_gossip, join});
}

void membership_admit(struct node *node, struct slice entries, struct completion completion)
{
    registry_merge(node, entries, completion);
}

static void on_join_answered(struct outgoing *outgoing, bool answered, const struct error *err,
                             struct slice answer)
{
    struct join *join = CONTAINER_OF(outgoing, struct join, outgoing);
    struct error unreached;

    if (err == NULL) {
        membership_admit(join->node, answer, (struct completion){on_members_saved, join});
    } else if (answered) {
        join_end(join, err);
    } else {
        error_set(&unreached, err->code, "%s; check that the node runs and can be reached there",
                  err->text);
        join_end(join, &unreached);
    }
}

static int check_joiner(const struct cluster *cluster, const struct invitation_token *token,
                        struct error *err)
{
    const struct peer *inviter = cluster_find(cluster->node, &token->inviter);

    if (cluster->node->closing)
        return error_set(err, ECANCELED, "this node is stopping");
    if (inviter == cluster->self)
        return error_set(err, EINVAL,
                         "the invitation is this node's own; use it on the node that is to join");
    if (cluster->self->standing != STANDING_MEMBER)
        return error_set(err, EKEYREVOKED,
                         "this node has left its cluster or was removed; to join again, start from "
                         "a new store");
    if (inviter != NULL && inviter->standing == STANDING_GONE)
        return error_set(err, EKEYREVOKED, "the invitation is from %s, which is no longer a member",
                         shown(inviter->name).text);
    if (inviter == NULL && cluster->members.count > 1)
        return error_set(err, EISCONN,
                         "this node is already in a cluster of %zu; to add the other node to it, "
                         "run 'replfs invite' here and 'replfs join' there",
                         cluster->members.count);
    if (cluster->joining)
        return error_set(err, EALREADY, "this node is already joining; wait for that to end");
    return 0;
}

void membership_join(struct node *node, const char *token, struct completion completion)
{
    struct invitation_token parsed;
    struct buffer entry = {0};
    struct buffer outline = {0};
    struct error err;

    if (invitation_token_parse(&parsed, token, &err) != 0 ||
        check_joiner(node->cluster, &parsed, &err) != 0) {
        complete(completion, &err);
        return;
    }
    struct join *join = allocate(sizeof *join);
    *join = (struct join){.node = node, .token = parsed, .completion = completion};
    membership_introduce(node, &entry);
    buffer_put(&join->body, parsed.secret, sizeof parsed.secret);
    buffer_put_sized(&join->body, buffer_slice(&entry));
    buffer_free(&entry);
    collections_outline(node, &outline);
    buffer_put_sized(&join->body, buffer_slice(&outline));
    buffer_free(&outline);
    join->outgoing = (struct outgoing){
        .to = parsed.inviter,
        .address = join->token.address,
        .route = JOIN_ROUTE,
        .body = buffer_slice(&join->body),
        .timeout_ms = JOIN_TIMEOUT_MS,
        .done = on_join_answered,
    };
    node->cluster->joining = true;
    node->env->send(node->env, &join->outgoing);
}

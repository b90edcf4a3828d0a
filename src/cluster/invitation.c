/* The inviter's side of joining. An invitation expires by the monotonic clock; the time of day
 * only carries it over a restart. */
#include "src/cluster/collection.h"
#include "src/cluster/membership.h"
#include "src/cluster/private.h"
#include "src/cluster/token.h"
#include "src/store/invitation_table.h"
#include "src/store/store.h"
#include "src/util/units.h"

#include <string.h>

enum {
    INVITATIONS_MAX = 2 * MEMBERS_MAX
};

#define VALID_MS_MAX (UINT64_C(365) * 24 * 60 * 60 * 1000)
/* A clock that is set back by less than this over a restart spoils no invitation. */
#define CLOCK_SLACK_NS (300 * NS_PER_SECOND)

struct invitation {
    struct invitation_row row;
    uint64_t expires_ms;
};

struct invitation_write {
    struct store_write write;
    struct invitation_row row;
    bool replaces;
    struct hash replaced;
    struct completion completion;
};

static struct hash hash_of_secret(struct slice secret)
{
    return hash_parts("replfs invitation secret", &secret, 1);
}

static int apply_write(struct store_write *base, struct sql *sql, struct error *err)
{
    const struct invitation_write *write = CONTAINER_OF(base, struct invitation_write, write);
    const int code = write->replaces ? invitation_table_delete(sql, &write->replaced, err) : 0;

    return code != 0 ? code : invitation_table_put(sql, &write->row, err);
}

static void on_written(struct store_write *base, const struct error *err)
{
    struct invitation_write *write = CONTAINER_OF(base, struct invitation_write, write);

    complete(write->completion, err);
    free(write);
}

/* Saves `row`, in the place of `replaced` unless that is NULL. */
static void save(struct node *node, const struct invitation_row *row, const struct hash *replaced,
                 struct completion completion)
{
    struct invitation_write *write = allocate(sizeof *write);

    write->write = (struct store_write){.apply = apply_write, .done = on_written};
    write->row = *row;
    write->completion = completion;
    write->replaces = replaced != NULL;
    if (replaced != NULL)
        write->replaced = *replaced;
    store_submit(node->local, &write->write);
}

static void remember(void *context, const struct invitation_row *row)
{
    struct cluster *cluster = context;
    struct env *env = cluster->node->env;
    struct invitation *invitation = allocate(sizeof *invitation);
    int64_t age_ns = 0;

    invitation->row = *row;
    if (!__builtin_sub_overflow(env->wall_ns(env), row->made_ns, &age_ns) &&
        age_ns > -CLOCK_SLACK_NS) {
        const uint64_t age_ms = (uint64_t)MAX(age_ns, 0) / NS_PER_MS;
        if (age_ms < row->valid_ms)
            invitation->expires_ms = env_now_ms(env) + row->valid_ms - age_ms;
    }
    free(map_remove(&cluster->invitations, BYTES_OF(row->secret_hash)));
    map_put(&cluster->invitations, BYTES_OF(row->secret_hash), invitation);
}

/* Used and expired ones are kept for the sake of a clear refusal, until their room is needed. */
static struct invitation *take_spent(struct cluster *cluster)
{
    const uint64_t now_ms = env_now_ms(cluster->node->env);
    struct map_cursor cursor = {0};
    const struct invitation *invitation;

    while ((invitation = map_next(&cluster->invitations, &cursor)) != NULL) {
        if (invitation->row.used || invitation->expires_ms <= now_ms)
            return map_remove(&cluster->invitations, BYTES_OF(invitation->row.secret_hash));
    }
    return NULL;
}

static int check_inviter(const struct cluster *cluster, struct error *err)
{
    if (cluster->self->standing != STANDING_MEMBER)
        return error_set(err, EPERM,
                         "node %s is leaving the cluster or is out of it; run 'replfs invite' on "
                         "a member",
                         shown(cluster->self->name).text);
    if (cluster->members.count >= MEMBERS_MAX)
        return error_set(err, EUSERS, "the cluster has its limit of %d members; remove one first",
                         MEMBERS_MAX);
    return 0;
}

void membership_invite(struct node *node, uint64_t valid_ms, struct buffer *token,
                       struct completion completion)
{
    struct cluster *cluster = node->cluster;
    struct invitation_token made = {.inviter = node->id};
    struct invitation *spent = NULL;
    struct error err;

    if (node->config.address[0] == '\0') {
        complete_with(completion, EDESTADDRREQ,
                      "this node does not listen, so none can join through it; run 'replfs start "
                      "--listen HOST:PORT' first, or invite on a member that listens");
        return;
    }
    if (valid_ms == 0 || valid_ms > VALID_MS_MAX) {
        complete_with(completion, EINVAL, "an invitation must last from 1ms to 365d");
        return;
    }
    if (check_inviter(cluster, &err) != 0) {
        complete(completion, &err);
        return;
    }
    if (cluster->invitations.count >= INVITATIONS_MAX && (spent = take_spent(cluster)) == NULL) {
        complete_with(completion, EDQUOT, "%d invitations are open; use some or let them expire",
                      INVITATIONS_MAX);
        return;
    }
    memcpy(made.address, node->config.address, sizeof made.address);
    node->env->random(node->env, made.secret, sizeof made.secret);
    invitation_token_format(&made, token);

    const struct invitation_row row = {
        .secret_hash = hash_of_secret(slice_of(made.secret, sizeof made.secret)),
        .made_ns = node->env->wall_ns(node->env),
        .valid_ms = valid_ms,
    };
    remember(cluster, &row);
    save(node, &row, spent != NULL ? &spent->row.secret_hash : NULL, completion);
    free(spent);
}

struct admission {
    struct node *node;
    struct request *request;
    struct slice entry; /* In the request's body. */
};

static void on_admitted(void *context, const struct error *err)
{
    struct admission *admission = context;
    struct buffer members = {0};

    if (err != NULL) {
        request_refuse(admission->request, err);
    } else {
        membership_introduce(admission->node, &members);
        registry_encode_all(admission->node, MEMBER_PREFIX, &members);
        request_answer(admission->request, &members);
    }
    free(admission);
}

static void on_use_saved(void *context, const struct error *err)
{
    struct admission *admission = context;

    if (err != NULL)
        on_admitted(admission, err);
    else
        registry_publish(admission->node, admission->entry,
                         (struct completion){on_admitted, admission});
}

static int check_invitation(const struct cluster *cluster, const struct invitation *invitation,
                            const struct public_key *joiner, struct error *err)
{
    if (invitation == NULL)
        return error_set(err, EACCES,
                         "the invitation is not known; run 'replfs invite' there again");
    /* The node that used it may ask again, as the first answer can be lost. */
    if (invitation->row.used && !public_key_equal(&invitation->row.used_by, joiner))
        return error_set(err, EACCES,
                         "the invitation was already used; run 'replfs invite' there again");
    if (invitation->expires_ms <= env_now_ms(cluster->node->env))
        return error_set(err, EKEYEXPIRED,
                         "the invitation expired after %s; run 'replfs invite' there again",
                         format_duration(invitation->row.valid_ms).text);
    return cluster_find(cluster->node, joiner) != NULL ? 0 : check_inviter(cluster, err);
}

/* A joiner speaks for itself alone. */
static bool introduces(struct slice encoded, const struct public_key *joiner)
{
    const struct member_key key = member_key(joiner, STANDING_MEMBER);
    struct reader reader = reader_of(encoded);
    const struct registry_entry entry = registry_decode(&reader);
    struct member_entry said;

    return reader_done(&reader) && slice_equal(entry.key, BYTES_OF(key)) &&
           member_entry_decode(&said, entry.value);
}

static void on_join(void *context, struct request *request)
{
    struct cluster *cluster = context;
    struct reader reader = reader_of(request->body);
    const struct hash secret_hash = hash_of_secret(read_slice(&reader, INVITATION_SECRET_SIZE));
    const struct slice entry = read_sized(&reader, MESSAGE_SIZE_MAX);
    const struct slice outline = read_sized(&reader, MESSAGE_SIZE_MAX);
    struct invitation *invitation = map_get(&cluster->invitations, BYTES_OF(secret_hash));
    struct error err;

    if (reader.failed || !introduces(entry, &request->from)) {
        request_refuse_malformed(request);
        return;
    }
    if (check_invitation(cluster, invitation, &request->from, &err) != 0 ||
        (request->peer == NULL && collections_check_joiner(cluster->node, outline, &err) != 0)) {
        request_refuse(request, &err);
        return;
    }
    struct admission *admission = allocate(sizeof *admission);
    *admission = (struct admission){cluster->node, request, entry};
    invitation->row.used = true;
    invitation->row.used_by = request->from;
    save(cluster->node, &invitation->row, NULL, (struct completion){on_use_saved, admission});
}

int invitations_open(struct cluster *cluster, struct error *err)
{
    if (invitation_table_each(store_reader(cluster->node->local), remember, cluster, err) != 0)
        return error_wrap(err, "cannot read the invitations");
    net_handle(cluster->node, JOIN_ROUTE, on_join, cluster);
    return 0;
}

/* Logs as one type of directory: creating, setting, destroying and placing them. */
#include "src/node/directory.h"

#include "src/log/push.h"
#include "src/log/recovery.h"
#include "src/log/writer.h"
#include "src/sync/gossip.h"

#include <string.h>

enum {
    ASK_FOR_NAMES_MS = 1500
};

struct creation {
    struct node *node;
    struct charter charter;
    struct completion completion;
    struct log *log;
    struct delivery nothing;
};

struct change {
    struct revision revision;
    struct completion completion;
    struct policy policy;
    bool destroy;
};

static bool exists(struct node *node, const char *name)
{
    return log_find(node, name) != NULL;
}

static int find(struct node *node, const char *name, struct log **out, struct error *err)
{
    *out = log_find(node, name);
    if (*out != NULL)
        return 0;
    error_set(err, ENOENT, "there is no log '%s'; see 'replfs status'", shown(name).text);
    return ENOENT;
}

static void each(struct node *node, void (*visit)(void *context, const char *name), void *context)
{
    for (size_t i = 0; i < logs_count(node); i++) {
        if (log_exists(log_at(node, i)))
            visit(context, log_name(log_at(node, i)));
    }
}

static int get_policy(struct node *node, const char *name, struct policy *out, struct error *err)
{
    struct log *log;
    const int code = find(node, name, &log, err);

    if (code == 0)
        *out = log->control.policy;
    return code;
}

static int where(struct node *node, const char *name, const char *key, struct peer_set *out,
                 struct error *err)
{
    struct log *log;
    const int code = find(node, name, &log, err);

    if (code != 0)
        return code;
    if (key != NULL)
        return log_fail(log, err, EINVAL,
                        "is placed as a whole; only a key-value store takes a key");
    const struct peer_set *holders = &log_placement(log)->holders;
    for (size_t i = 0; i < holders->count; i++)
        peer_set_add(out, holders->peers[i]);
    return 0;
}

static void created(void *context, const struct error *err)
{
    struct creation *creation = context;

    if (err == NULL && !creation->node->closing)
        push_announce(creation->log);
    complete(creation->completion, err);
    free(creation);
}

/* Also counts a log that is on its way to the disk. */
static bool name_is_taken(struct node *node, const char *name)
{
    const struct log *shown_as = log_find(node, name);

    for (const struct log *log = map_get(&node->logs->by_name, slice_text(name)); log != NULL;
         log = log->next_of_name) {
        if (!log->known && log->writes > 0)
            return true;
    }
    return shown_as != NULL && !shown_as->control.destroyed;
}

static void sign_and_store(void *context, const struct error *ignored UNUSED)
{
    struct creation *creation = context;
    struct node *node = creation->node;
    struct charter *charter = &creation->charter;
    struct buffer wire = {0};
    struct error err;
    int code = store_health(node->data, &err);

    if (name_is_taken(node, charter->name))
        code = error_set(&err, EEXIST, "log '%s' exists already", shown(charter->name).text);
    if (code == 0) {
        charter->creator = node->id;
        charter->created_ns = node->env->wall_ns(node->env);
        node->env->random(node->env, charter->nonce, sizeof charter->nonce);
        const struct log_secrets secrets = secrets_of_creator(&node->seed, charter);
        charter_seal(charter, &secrets, &wire);
        code = log_admit(node->logs, charter, buffer_slice(&wire), &creation->log, &err);
        buffer_free(&wire);
    }
    if (code != 0) {
        created(creation, &err);
        return;
    }
    writer_of(creation->log)->caught_up = creation->log->caught_up = true;
    log_store(creation->log, &creation->nothing, (struct completion){created, creation});
}

/* A node that has just joined, or lost its data, would otherwise make a second log of a name. */
static struct peer *peer_to_ask_for_names(struct node *node)
{
    const struct peer_set *members = cluster_members(node);

    for (size_t i = 0; node->logs->catalogue_unsure && i < members->count; i++) {
        if (!members->peers[i]->self && peer_usable(members->peers[i])) {
            node->logs->catalogue_unsure = false;
            return members->peers[i];
        }
    }
    return NULL;
}

static void create(struct node *node, const char *name, const struct policy *policy,
                   struct completion completion)
{
    struct error err;

    if (log_name_check(slice_text(name), &err) != 0 ||
        policy_check(policy, DIRECTORY_LOG, &err) != 0) {
        complete(completion, &err);
        return;
    }
    if (store_salvaging(node->data)) {
        complete_with(
            completion, EBUSY,
            "a damaged database, which may hold a log '%s', is being salvaged; see 'replfs status'",
            shown(name).text);
        return;
    }
    struct creation *creation = allocate(sizeof *creation);
    creation->node = node;
    creation->completion = completion;
    creation->charter.policy = *policy;
    memcpy(creation->charter.name, name, strlen(name));

    struct peer *peer = peer_to_ask_for_names(node);
    if (peer != NULL)
        gossip_with(node, peer, ASK_FOR_NAMES_MS, (struct completion){sign_and_store, creation});
    else
        sign_and_store(creation, NULL);
}

static int edit(struct revision *revision, struct control *control, struct error *err UNUSED)
{
    const struct change *change = CONTAINER_OF(revision, struct change, revision);

    if (change->destroy)
        control->destroyed = true;
    else
        control->policy = change->policy;
    revision->attempt.log->retain_due_ms = 0;
    return 0;
}

static void changed(void *context, const struct error *err)
{
    struct change *change = context;

    complete(change->completion, err);
    free(change);
}

static void revise(struct node *node, const char *name, const struct change *wanted)
{
    struct error err;
    struct log *log;

    if (find(node, name, &log, &err) != 0) {
        complete(wanted->completion, &err);
        return;
    }
    struct change *change = duplicate(wanted, sizeof *wanted);
    change->revision = (struct revision){.edit = edit, .completion = {changed, change}};
    log_revise(log, &change->revision);
}

static void set_policy(struct node *node, const char *name, const struct policy *policy,
                       struct completion completion)
{
    revise(node, name, &(struct change){.completion = completion, .policy = *policy});
}

static void destroy(struct node *node, const char *name, struct completion completion)
{
    revise(node, name, &(struct change){.completion = completion, .destroy = true});
}

const struct directory_type log_directory = {
    .kind = DIRECTORY_LOG,
    .exists = exists,
    .each = each,
    .get_policy = get_policy,
    .create = create,
    .set_policy = set_policy,
    .destroy = destroy,
    .where = where,
    .report = logs_report,
    .verify_step = log_verify_step,
    .export_step = log_export_step,
    .import_page = log_import_page,
};

/* A get asks as few nodes as it can: `reads` holders; then, if those fail, dawdle or have not been
 * sent the partition yet, the other holders and their stand-ins; then every member. */
#include "src/kv/get.h"

#include "src/kv/ask.h"
#include "src/kv/spread.h"
#include "src/kv/wait.h"

static void repair(struct get *get)
{
    const struct kv_record *record = &get->record;
    struct buffer body = {0};

    /* Larger records, and those not read whole, are left to anti-entropy. */
    if (get->ask_count < 2 || record->clock.count == 0 ||
        kv_record_count(record, KV_VALUE_HERE) < record->count ||
        kv_record_bytes(record) > KV_VALUE_SIZE_MAX)
        return;
    bool alike = true;
    for (size_t i = 1; i < get->ask_count; i++)
        alike &= !get->asks[i].answered || get->asks[i].digest == get->asks[0].digest;
    if (alike)
        return;

    const uint64_t digest = get_digest(get, record);
    for (size_t i = 0; i < get->ask_count; i++) {
        const struct ask *ask = &get->asks[i];
        if ((ask->standing & (ANSWER_HOLDER | ANSWER_DAMAGED)) == 0 || ask->digest == digest ||
            (ask->empty && record->count == 0))
            continue;
        if (body.size == 0)
            kv_change_encode(OPERATION_MERGE, &get->key, record,
                             (struct kv_choice){.budget = SIZE_MAX}, NULL, &body);
        kv_call_for(get->key.store->kv, ROUTE_WRITE, ask->peer, buffer_slice(&body),
                    (struct completion){0});
        get->key.store->counters.repairs++;
    }
    buffer_free(&body);
}

static void finish(struct get *get, const struct error *err)
{
    get->finished = true;
    timer_stop(get_node(get)->env, &get->timer);
    if (get->prepared != NULL) {
        get->prepared(get->context, err, &get->record, get->loan);
        return;
    }
    if (err == NULL)
        repair(get);
    get->got(get->context, err, &get->record);
}

static bool expired(const struct get *get)
{
    return env_now_ms(get_node(get)->env) >= get->due_ms;
}

/* The first version whose value is wanted and not here, or NULL. */
static const struct kv_version *value_lacking(const struct get *get)
{
    struct kv_choice values = get->options.values;
    size_t spent = 0;

    if (get->options.only.counter != 0) {
        const struct kv_version *version = kv_record_find(&get->record, get->options.only);
        return version != NULL && version->presence != KV_VALUE_HERE ? version : NULL;
    }
    for (size_t i = 0; i < get->record.count && get->prepared == NULL; i++) {
        const struct kv_version *version = &get->record.versions[i];
        if (kv_choose(&values, &spent, version) && version->presence != KV_VALUE_HERE)
            return version;
    }
    return NULL;
}

/* Asks a node that may have the value; false if none is left. */
static bool fetch(struct get *get, struct dot dot)
{
    struct dots others = {0};
    bool asked = false;

    for (size_t i = 0; i < get->record.count; i++) {
        if (&get->record.versions[i] != kv_record_find(&get->record, dot))
            dots_add(&others, get->record.versions[i].mark.dot);
    }
    for (size_t i = 0; i < get->ask_count && !asked; i++) {
        struct ask *ask = &get->asks[i];
        asked = ask->state == ASK_ANSWERED &&
                ((ask->standing & ANSWER_SAME) != 0 || dots_have(&ask->held, dot));
        if (asked)
            ask_send(get, ask, (struct kv_choice){&others, 1}, false);
    }
    dots_free(&others);
    if (asked || get->fetched_widely)
        return asked;
    get->fetched_widely = true;
    ask_add_members(get);
    ask_more(get, SIZE_MAX);
    return true;
}

/* The versions are known well enough: gets the values that are wanted. */
static void deliver(struct get *get)
{
    const struct kv_version *lacking = value_lacking(get);
    struct error err;

    /* This node's own answers come at once. */
    while (lacking != NULL && !expired(get) && ask_progress(get).fresh == 0 &&
           fetch(get, lacking->mark.dot))
        lacking = value_lacking(get);
    if (lacking == NULL) {
        finish(get, NULL);
        return;
    }

    const struct ask_progress progress = ask_progress(get);
    if (progress.fresh + progress.overdue > 0 && !expired(get))
        return;
    error_set(&err, expired(get) ? ETIMEDOUT : EIO, "no node in reach gave a good copy of %s",
              kv_key_label(&get->key).text);
    finish(get, &err);
}

static void on_arrived(void *context, struct peer *peer, const struct error *err,
                       struct slice answer UNUSED)
{
    struct get *get = context;
    struct ask *ask = ask_find(get, peer);

    get->watches--;
    if (err == NULL && !get->finished && ask->state >= ASK_ANSWERED)
        ask_send(get, ask, get->options.values, false);
    get_advance(get);
    get->calls--;
    get_release(get);
}

/* Waits on this node if it is a holder, since every update reaches it; otherwise on each holder. */
static void watch(struct get *get)
{
    const uint64_t timeout_ms = get->due_ms - MIN(get->due_ms, env_now_ms(get_node(get)->env));

    get->watched = true;
    for (size_t i = 0; i < get->ask_count; i++) {
        const struct ask *ask = &get->asks[i];
        if ((ask->standing & ANSWER_HOLDER) == 0 ||
            waits_start(&get->key, get->options.min_version, ask->peer,
                        MIN(timeout_ms, (uint64_t)KV_WAIT_MAX_MS), on_arrived, get,
                        &get->failure) != 0)
            continue;
        get->watches++;
        get->calls++;
        if (ask->peer->self)
            return;
    }
}

static void fail(struct get *get, const struct ask_progress *progress)
{
    const struct kv_key_label label = kv_key_label(&get->key);
    struct error err;

    if (kv_store_check(get->key.store, &err) != 0) {
        finish(get, &err);
        return;
    }
    if (progress->answered >= get->needed &&
        (get->watched || !kv_record_reflects(&get->record, get->options.min_version)))
        error_set(&err, get->failure.code == EAGAIN ? EAGAIN : ETIMEDOUT,
                  "version %s of %s has not reached the nodes in reach; try again",
                  kv_mark_format(get->options.min_version).text, label.text);
    else if (progress->damaged > 0 && get->record.clock.count == 0)
        error_set(&err, EIO, "%s is damaged, and no node in reach has a good copy", label.text);
    else
        error_set(&err, progress->fresh + progress->overdue > 0 ? ETIMEDOUT : EHOSTUNREACH,
                  "too few nodes in reach to read %s: %zu of its holders answered, and reads is "
                  "%zu%s%s; see 'replfs peers'",
                  label.text, progress->holders, get->needed, get->failure.code != 0 ? "; " : "",
                  get->failure.text);
    finish(get, &err);
}

/* Whether to go by the answers so far, when no better ones are coming. A stand-in knows only of
 * recent writes, so it can vouch for a value and never for a key's absence. */
static bool suffices(const struct get *get, const struct ask_progress *progress)
{
    struct kv_store *store = get->key.store;
    const size_t silent = cluster_members(get_node(get))->count -
                          MIN(progress->answered, cluster_members(get_node(get))->count);

    if (get->record.clock.count > 0)
        return progress->answered >= get->needed;
    return progress->holders >= get->needed && progress->damaged == 0 &&
           progress->fresh + progress->overdue == 0 &&
           (progress->settled > 0 ||
            silent < placement_quorum(store, store->collection->policy.acks));
}

void get_advance(struct get *get)
{
    if (get->finished)
        return;

    if (!expired(get))
        ask_more(get, get->needed);

    struct ask_progress progress = ask_progress(get);
    const bool has_asked_version = kv_record_reflects(&get->record, get->options.min_version);
    bool current = has_asked_version && kv_record_reflects(&get->record, get->own_write);
    if (!current && progress.answered > 0 && !expired(get)) {
        ask_more(get, SIZE_MAX);
        progress = ask_progress(get);
    }
    if (current && progress.settled >= get->needed && !(get_lacks_loan(get) && progress.lending)) {
        deliver(get);
        return;
    }
    /* A holder that has not been sent the partition means that others may still have it. */
    if (progress.fresh == 0 && !get->widened && !expired(get) &&
        (!current || progress.holders > progress.settled)) {
        ask_add_members(get);
        ask_more(get, SIZE_MAX);
        progress = ask_progress(get);
    }
    if (progress.fresh > 0 && !expired(get))
        return;
    if (!current && has_asked_version &&
        progress.answered >= cluster_members(get_node(get))->count) {
        unconfirmed_forget(&get->key, get->own_write);
        get->own_write = (struct kv_mark){0};
        current = true;
    }
    if (current && suffices(get, &progress)) {
        deliver(get);
        return;
    }
    if (!has_asked_version && !get->watched && !expired(get))
        watch(get);
    if (expired(get) || get->prepared != NULL || progress.overdue + get->watches == 0)
        fail(get, &progress);
}

static void on_impatience(void *context)
{
    struct get *get = context;
    struct env *env = get_node(get)->env;

    for (size_t i = 0; i < get->ask_count; i++) {
        if (get->asks[i].state == ASK_FRESH)
            get->asks[i].state = ASK_OVERDUE;
    }
    ask_add_targets(get);
    timer_start(env, &get->timer, get->patience_ms, on_impatience, get);
    get_advance(get);
    get_release(get);
}

static void start(struct get *get)
{
    struct kv_store *store = get->key.store;
    struct node *node = get_node(get);
    const struct kv_get_options *options = &get->options;
    struct error err;

    if (kv_store_check(store, &err) != 0) {
        finish(get, &err);
    } else {
        get->needed = placement_quorum(
            store, options->reads != 0 ? options->reads : store->collection->policy.reads);
        get->own_write = unconfirmed_find(&get->key);
        get->due_ms =
            env_now_ms(node->env) +
            (options->timeout_ms != 0 ? options->timeout_ms : node->config.ack_timeout_ms);
        ask_add_targets(get);
        timer_start(node->env, &get->timer, get->patience_ms, on_impatience, get);
        get_advance(get);
    }
    get_release(get);
}

void kv_get(const struct kv_key *key, const struct kv_get_options *options, kv_got *got,
            void *context)
{
    struct get *get = allocate(sizeof *get);

    get->key = *key;
    get->options = *options;
    for (size_t i = 0; options->values.skip != NULL && i < options->values.skip->count; i++)
        dots_add(&get->skip, options->values.skip->items[i]);
    get->options.values.skip = &get->skip;
    get->got = got;
    get->context = context;
    key->store->counters.gets++;
    start(get);
}

void get_before_put(const struct kv_key *key, size_t budget, size_t dots, bool quorum,
                    get_prepared *prepared, void *context)
{
    struct get *get = allocate(sizeof *get);

    get->key = *key;
    get->options.values.budget = budget;
    get->options.reads = quorum ? 0 : 1;
    get->dots_wanted = dots;
    get->prepared = prepared;
    get->context = context;
    start(get);
}

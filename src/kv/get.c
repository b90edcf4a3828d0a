/* A get asks as few nodes as it can: `reads` holders; then, if those fail, dawdle or have not been
 * sent the partition yet, the other holders and their stand-ins; then every member. */
#include "src/kv/get.h"

#include "src/kv/serve.h"
#include "src/kv/spread.h"
#include "src/kv/wait.h"
#include "src/store/store.h"

enum ask_state {
    ASK_UNSENT,
    ASK_FRESH,
    ASK_OVERDUE,
    ASK_ANSWERED,
    ASK_FAILED,
};

struct ask {
    struct peer *peer;
    enum ask_state state;
    bool lending;
    bool answered; /* At least once, so that the rest is set. */
    uint8_t standing;
    bool empty;
    uint64_t digest;
    struct dots held; /* The values that it has and did not send. */
};

struct get {
    struct kv_key key;
    struct kv_get_options options;
    struct dots skip;
    struct kv_mark own_write; /* This node's last, if some holder may lack it. */
    size_t needed;
    size_t dots_wanted;
    kv_got *got;
    get_prepared *prepared;
    void *context;

    struct kv_record record;
    struct borrowed loan;
    struct ask *asks; /* In the order to ask them. */
    size_t ask_count;
    bool widened;
    bool watched;
    size_t watches;
    size_t calls; /* Asks and watches under way; the get is freed after the last. */
    bool finished;
    struct error failure; /* The last refusal or failure of a call. */
    uint64_t due_ms;
    uint64_t patience_ms;
    struct timer timer;
};

struct progress {
    size_t answered;
    size_t holders;
    size_t settled;
    size_t damaged;
    size_t fresh;
    size_t overdue;
    bool lending;
};

static void advance(struct get *get);

static struct node *node_of(const struct get *get)
{
    return get->key.store->kv->node;
}

static struct ask *find_ask(const struct get *get, const struct peer *peer)
{
    for (size_t i = 0; i < get->ask_count; i++) {
        if (get->asks[i].peer == peer)
            return &get->asks[i];
    }
    return NULL;
}

static void add_candidate(struct get *get, struct peer *peer)
{
    if (find_ask(get, peer) != NULL)
        return;
    get->asks = grow(get->asks, get->ask_count, sizeof *get->asks);
    get->asks[get->ask_count++] = (struct ask){.peer = peer};
}

static uint64_t distance(const struct peer *peer, const struct peer_set *holders)
{
    const uint64_t stand_in = peer_set_has(holders, peer) ? 0 : UINT64_C(1) << 62;

    return stand_in + (peer->self ? 0 : 1 + peer->rtt_us);
}

static void add_targets(struct get *get)
{
    const size_t index = partition_of(get->key.position);
    const struct peer_set holders = placement_holders(get->key.store, index);
    struct peer_set targets = {0};

    placement_targets(get->key.store, index, &targets);
    get->patience_ms = kv_patience_ms(&targets);
    for (size_t i = 0; i < targets.count; i++) {
        for (size_t j = i + 1; j < targets.count; j++) {
            struct peer *other = targets.peers[j];
            if (distance(other, &holders) < distance(targets.peers[i], &holders)) {
                targets.peers[j] = targets.peers[i];
                targets.peers[i] = other;
            }
        }
        add_candidate(get, targets.peers[i]);
    }
    peer_set_free(&targets);
}

static void add_members(struct get *get)
{
    const struct peer_set *members = cluster_members(node_of(get));

    get->widened = true;
    for (size_t i = 0; i < members->count; i++) {
        if (peer_usable(members->peers[i]))
            add_candidate(get, members->peers[i]);
    }
}

static struct progress progress_of(const struct get *get)
{
    struct progress progress = {0};

    for (size_t i = 0; i < get->ask_count; i++) {
        const struct ask *ask = &get->asks[i];
        progress.answered += ask->answered;
        progress.holders += (ask->standing & ANSWER_HOLDER) != 0;
        progress.settled += (ask->standing & ANSWER_SETTLED) != 0;
        progress.damaged += (ask->standing & ANSWER_DAMAGED) != 0;
        progress.fresh += ask->state == ASK_FRESH;
        progress.overdue += ask->state == ASK_OVERDUE;
        progress.lending |= ask->state == ASK_FRESH && ask->lending;
    }
    return progress;
}

static void release(struct get *get)
{
    if (!get->finished || get->calls > 0)
        return;
    for (size_t i = 0; i < get->ask_count; i++)
        dots_free(&get->asks[i].held);
    free(get->asks);
    dots_free(&get->skip);
    kv_record_free(&get->record);
    free(get);
}

static bool take_answer(struct get *get, struct ask *ask, struct slice answer)
{
    struct reader reader = reader_of(answer);
    const uint8_t standing = read_u8(&reader);
    struct dot dot = {.counter = read_bounded(&reader, UINT64_MAX - KV_VERSIONS_MAX)};
    struct kv_record record;

    if (dot.counter != 0)
        dot.actor = read_u64(&reader);
    kv_record_decode(&record, &reader);
    if (reader_done(&reader)) {
        ask->answered = true;
        ask->standing = standing;
        ask->empty = record.clock.count == 0;
        ask->digest = kv_record_digest(&record, 0);
        for (size_t i = 0; i < record.count; i++) {
            if (record.versions[i].presence == KV_VALUE_APART)
                dots_add(&ask->held, record.versions[i].mark.dot);
        }
        kv_record_merge(&get->record, &record);
        if (dot.counter != 0 && (get->finished || get->loan.lender != NULL))
            kv_return_loan(&get->key, ask->peer, dot);
        else if (dot.counter != 0)
            get->loan = (struct borrowed){ask->peer, dot};
    }
    kv_record_free(&record);
    return reader_done(&reader);
}

static void on_answer(void *context, struct peer *peer, const struct error *err,
                      struct slice answer)
{
    struct get *get = context;
    struct ask *ask = find_ask(get, peer);

    ask->state = err == NULL && take_answer(get, ask, answer) ? ASK_ANSWERED : ASK_FAILED;
    if (err != NULL)
        get->failure = *err;
    /* Its stand-in may be known by now. */
    if (ask->state == ASK_FAILED)
        add_targets(get);
    advance(get);
    get->calls--;
    release(get);
}

static void send_ask(struct get *get, struct ask *ask, struct kv_choice values, bool lending)
{
    struct buffer body = {0};

    buffer_put_u8(&body, OPERATION_READ);
    kv_key_encode(&get->key, &body);
    buffer_put_varint(&body, MIN(values.budget, KV_VALUE_SIZE_MAX));
    buffer_put_varint(&body, lending ? get->dots_wanted : 0);
    dots_encode(values.skip != NULL ? values.skip : &(struct dots){0}, &body);
    dots_free(&ask->held);
    ask->lending = lending;
    ask->state = ASK_FAILED;
    if (kv_call(get->key.store->kv, ROUTE_READ, ask->peer, buffer_slice(&body), on_answer, get,
                &get->failure) == 0) {
        ask->state = ASK_FRESH;
        get->calls++;
    }
    buffer_free(&body);
}

static bool lacks_loan(const struct get *get)
{
    return get->dots_wanted > 0 && get->loan.lender == NULL;
}

/* Asks further nodes until `count` asks are fresh, and one of them is for a loan if need be. */
static void ask_more(struct get *get, size_t count)
{
    struct node *node = node_of(get);

    for (size_t i = 0; i < get->ask_count; i++) {
        struct ask *ask = &get->asks[i];
        if (ask->state != ASK_UNSENT)
            continue;
        const struct progress progress = progress_of(get);
        const bool borrow = lacks_loan(get) && !progress.lending;
        if (progress.fresh >= count && !borrow)
            return;
        /* One node sends the values; the others only need to agree with it. */
        send_ask(get, ask, i == 0 ? get->options.values : (struct kv_choice){0},
                 borrow && !(ask->peer->self && store_health(node->data, NULL) != 0));
    }
}

static void repair(struct get *get)
{
    const struct kv_record *record = &get->record;
    struct buffer body = {0};

    /* Larger records, and those not read whole, are left to anti-entropy. */
    if (get->ask_count < 2 || record->clock.count == 0 ||
        kv_record_count(record, KV_VALUE_HERE) < record->count ||
        kv_record_bytes(record) > KV_VALUE_SIZE_MAX)
        return;
    const uint64_t digest = kv_record_digest(record, 0);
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
    timer_stop(node_of(get)->env, &get->timer);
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
    return env_now_ms(node_of(get)->env) >= get->due_ms;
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

static void fetch(struct get *get, struct dot dot)
{
    struct dots others = {0};

    for (size_t i = 0; i < get->record.count; i++) {
        if (&get->record.versions[i] != kv_record_find(&get->record, dot))
            dots_add(&others, get->record.versions[i].mark.dot);
    }
    for (size_t i = 0; i < get->ask_count && progress_of(get).fresh == 0; i++) {
        struct ask *ask = &get->asks[i];
        if (ask->state == ASK_ANSWERED && dots_have(&ask->held, dot))
            send_ask(get, ask, (struct kv_choice){&others, 1}, false);
    }
    dots_free(&others);
    if (progress_of(get).fresh == 0) {
        add_members(get);
        ask_more(get, SIZE_MAX);
    }
}

/* The versions are known well enough: gets the values that are wanted. */
static void deliver(struct get *get)
{
    const struct kv_version *lacking = value_lacking(get);
    struct error err;

    if (lacking == NULL) {
        finish(get, NULL);
        return;
    }
    if (!expired(get) && progress_of(get).fresh == 0)
        fetch(get, lacking->mark.dot);

    const struct progress progress = progress_of(get);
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
    struct ask *ask = find_ask(get, peer);

    get->watches--;
    if (err == NULL && !get->finished && ask->state >= ASK_ANSWERED)
        send_ask(get, ask, get->options.values, false);
    advance(get);
    get->calls--;
    release(get);
}

/* Waits on this node if it is a holder, since every update reaches it; otherwise on each holder. */
static void watch(struct get *get)
{
    const uint64_t timeout_ms = get->due_ms - MIN(get->due_ms, env_now_ms(node_of(get)->env));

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

static void fail(struct get *get, const struct progress *progress)
{
    const struct kv_key_label label = kv_key_label(&get->key);
    struct error err;

    if (kv_store_check(get->key.store, &err) != 0) {
        finish(get, &err);
        return;
    }
    if (progress->answered >= get->needed && get->watched)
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
static bool suffices(const struct get *get, const struct progress *progress)
{
    struct kv_store *store = get->key.store;
    const size_t silent = cluster_members(node_of(get))->count -
                          MIN(progress->answered, cluster_members(node_of(get))->count);

    if (get->record.clock.count > 0)
        return progress->answered >= get->needed;
    return progress->holders >= get->needed && progress->damaged == 0 &&
           progress->fresh + progress->overdue == 0 &&
           (progress->settled > 0 ||
            silent < placement_quorum(store, store->collection->policy.acks));
}

static void advance(struct get *get)
{
    if (get->finished)
        return;

    struct progress progress = progress_of(get);
    const bool has_asked_version = kv_record_reflects(&get->record, get->options.min_version);
    bool current = has_asked_version && kv_record_reflects(&get->record, get->own_write);
    if (!expired(get)) {
        ask_more(get, current || progress.answered == 0
                          ? get->needed - MIN(get->needed, progress.settled)
                          : SIZE_MAX);
        progress = progress_of(get);
    }
    if (current && progress.settled >= get->needed && !(lacks_loan(get) && progress.lending)) {
        deliver(get);
        return;
    }
    /* A holder that has not been sent the partition means that others may still have it. */
    if (progress.fresh == 0 && !get->widened && !expired(get) &&
        (!current || progress.holders > progress.settled)) {
        add_members(get);
        ask_more(get, SIZE_MAX);
        progress = progress_of(get);
    }
    if (progress.fresh > 0 && !expired(get))
        return;
    if (!current && has_asked_version &&
        progress.answered >= cluster_members(node_of(get))->count) {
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
    struct env *env = node_of(get)->env;

    for (size_t i = 0; i < get->ask_count; i++) {
        if (get->asks[i].state == ASK_FRESH)
            get->asks[i].state = ASK_OVERDUE;
    }
    add_targets(get);
    timer_start(env, &get->timer, get->patience_ms, on_impatience, get);
    advance(get);
    release(get);
}

static void start(struct get *get)
{
    struct kv_store *store = get->key.store;
    struct node *node = node_of(get);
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
        add_targets(get);
        timer_start(node->env, &get->timer, get->patience_ms, on_impatience, get);
        advance(get);
    }
    release(get);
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

void get_before_put(const struct kv_key *key, size_t budget, size_t dots, get_prepared *prepared,
                    void *context)
{
    struct get *get = allocate(sizeof *get);

    get->key = *key;
    get->options.values.budget = budget;
    get->dots_wanted = dots;
    get->prepared = prepared;
    get->context = context;
    start(get);
}

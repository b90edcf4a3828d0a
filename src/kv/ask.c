#include "src/kv/ask.h"

#include "src/store/store.h"

struct node *get_node(const struct get *get)
{
    return get->key.store->kv->node;
}

struct ask *ask_find(const struct get *get, const struct peer *peer)
{
    for (size_t i = 0; i < get->ask_count; i++) {
        if (get->asks[i].peer == peer)
            return &get->asks[i];
    }
    return NULL;
}

static void add_candidate(struct get *get, struct peer *peer)
{
    if (ask_find(get, peer) != NULL)
        return;
    get->asks = grow(get->asks, get->ask_count, sizeof *get->asks);
    get->asks[get->ask_count++] = (struct ask){.peer = peer};
}

void ask_add_targets(struct get *get)
{
    const size_t index = partition_of(get->key.position);
    struct peer_set targets = {0};

    placement_targets(get->key.store, index, &targets);
    get->patience_ms = kv_patience_ms(&targets);
    for (size_t i = 0; i < targets.count; i++)
        add_candidate(get, targets.peers[i]);
    peer_set_free(&targets);
}

void ask_add_members(struct get *get)
{
    const struct peer_set *members = cluster_members(get_node(get));

    get->widened = true;
    for (size_t i = 0; i < members->count; i++) {
        if (peer_usable(members->peers[i]))
            add_candidate(get, members->peers[i]);
    }
}

struct ask_progress ask_progress(const struct get *get)
{
    struct ask_progress progress = {0};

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

void get_release(struct get *get)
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

static void take_answer(struct get *get, struct ask *ask, struct read_answer *answer)
{
    struct kv_record *record = &answer->copy.record;

    ask->answered = true;
    ask->standing = answer->standing;
    ask->empty = record->clock.count == 0 && (answer->standing & ANSWER_SAME) == 0;
    ask->digest = answer->copy.digest;
    for (size_t i = 0; i < record->count; i++) {
        if (record->versions[i].presence == KV_VALUE_APART)
            dots_add(&ask->held, record->versions[i].mark.dot);
    }
    if (get->record.clock.count == 0)
        get->record = kv_record_take(record);
    else
        kv_record_merge(&get->record, record);
    kv_record_free(record);
    if (answer->loan.counter != 0 && (get->finished || get->loan.lender != NULL))
        kv_return_loan(&get->key, ask->peer, answer->loan);
    else if (answer->loan.counter != 0)
        get->loan = (struct borrowed){ask->peer, answer->loan};
}

uint64_t get_digest(const struct get *get, const struct kv_record *record)
{
    return kv_record_digest(record, kv_key_seed(kv_key_address(&get->key)));
}

static bool parse_answer(struct get *get, struct ask *ask, struct slice bytes)
{
    struct reader reader = reader_of(bytes);
    struct read_answer answer = {.standing = read_u8(&reader), .copy.digest = get->own_digest};

    answer.loan.counter = read_bounded(&reader, UINT64_MAX - KV_VERSIONS_MAX);
    if (answer.loan.counter != 0)
        answer.loan.actor = read_u64(&reader);
    if ((answer.standing & ANSWER_SAME) == 0) {
        kv_record_decode(&answer.copy.record, &reader);
        answer.copy.digest = get_digest(get, &answer.copy.record);
    }
    if (reader_done(&reader))
        take_answer(get, ask, &answer);
    kv_record_free(&answer.copy.record);
    return reader_done(&reader);
}

static void read_here(struct get *get, struct ask *ask, struct kv_choice values, size_t lend)
{
    struct read_answer answer;

    if (kv_store_check(get->key.store, &get->failure) != 0 ||
        serve_read_here(&get->key, values, lend, &answer, &get->failure) != 0)
        return;
    if (answer.copy.damage_unknown || answer.copy.state == KV_DAMAGED)
        answer.copy.digest = 0;
    get->own_digest = answer.copy.digest;
    ask->state = ASK_ANSWERED;
    take_answer(get, ask, &answer);
}

static void on_answer(void *context, struct peer *peer, const struct error *err,
                      struct slice answer)
{
    struct get *get = context;
    struct ask *ask = ask_find(get, peer);

    ask->state = err == NULL && parse_answer(get, ask, answer) ? ASK_ANSWERED : ASK_FAILED;
    if (err != NULL)
        get->failure = *err;
    /* Its stand-in may be known by now. */
    if (ask->state == ASK_FAILED)
        ask_add_targets(get);
    get_advance(get);
    get->calls--;
    get_release(get);
}

void ask_send(struct get *get, struct ask *ask, struct kv_choice values, bool lending)
{
    const size_t lend = lending ? get->dots_wanted : 0;
    struct buffer body = {0};

    dots_free(&ask->held);
    ask->lending = lending;
    ask->state = ASK_FAILED;
    if (ask->peer->self) {
        read_here(get, ask, values, lend);
        return;
    }
    buffer_put_u8(&body, OPERATION_READ);
    kv_key_encode(&get->key, &body);
    buffer_put_varint(&body, MIN(values.budget, KV_VALUE_SIZE_MAX));
    buffer_put_varint(&body, lend);
    buffer_put_u64(&body, ask->answered ? 0 : get->own_digest);
    dots_encode(values.skip != NULL ? values.skip : &(struct dots){0}, &body);
    if (kv_call(get->key.store->kv, ROUTE_READ, ask->peer, buffer_slice(&body), on_answer, get,
                &get->failure) == 0) {
        ask->state = ASK_FRESH;
        get->calls++;
    }
    buffer_free(&body);
}

bool get_lacks_loan(const struct get *get)
{
    return get->dots_wanted > 0 && get->loan.lender == NULL;
}

void ask_more(struct get *get, size_t count)
{
    struct node *node = get_node(get);

    for (size_t i = 0; i < get->ask_count; i++) {
        struct ask *ask = &get->asks[i];
        if (ask->state != ASK_UNSENT)
            continue;
        const struct ask_progress progress = ask_progress(get);
        const bool borrow = get_lacks_loan(get) && !progress.lending;
        if (progress.settled + progress.fresh >= count && !borrow)
            return;
        /* One node sends the values; the others only need to agree with it. */
        ask_send(get, ask, i == 0 ? get->options.values : (struct kv_choice){0},
                 borrow && !(ask->peer->self && store_health(node->data, NULL) != 0));
    }
}

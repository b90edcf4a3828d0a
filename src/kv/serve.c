#include "src/kv/serve.h"

#include "src/kv/loan.h"
#include "src/store/store.h"

#include <string.h>

enum {
    PATIENCE_MIN_MS = 200,
    PATIENCE_ROUND_TRIPS = 3,
    LIST_BYTES_TARGET = 256 * 1024,
};

struct call {
    struct parcel parcel;
    net_answered *answered;
    void *context;
    struct completion completion;
    uint8_t body[];
};

static void on_called(struct parcel *parcel, struct peer *peer, const struct error *err,
                      struct slice answer)
{
    struct call *call = CONTAINER_OF(parcel, struct call, parcel);

    if (call->answered != NULL)
        call->answered(call->context, peer, err, answer);
    complete(call->completion, err);
    free(call);
}

static int send_call(struct courier *courier, struct peer *peer, struct slice body,
                     const struct call *model, struct error *err)
{
    struct call *call = reallocate(NULL, 1, sizeof *call + body.size);

    *call = *model;
    memcpy(call->body, body.data, body.size);
    call->parcel.body = slice_of(call->body, body.size);
    call->parcel.done = on_called;
    const int code = courier_send(courier, peer, &call->parcel, err);
    if (code != 0)
        free(call);
    return code;
}

int kv_call(struct kv *kv, enum kv_route route, struct peer *peer, struct slice body,
            net_answered *answered, void *context, struct error *err)
{
    return send_call(kv->couriers[route], peer, body,
                     &(struct call){.answered = answered, .context = context}, err);
}

int kv_call_unhurried(struct kv *kv, enum kv_route route, struct peer *peer, struct slice body,
                      net_answered *answered, void *context, struct error *err)
{
    return send_call(
        kv->couriers[route], peer, body,
        &(struct call){.parcel.unhurried = true, .answered = answered, .context = context}, err);
}

void kv_call_for(struct kv *kv, enum kv_route route, struct peer *peer, struct slice body,
                 struct completion completion)
{
    struct error err;

    if (send_call(kv->couriers[route], peer, body, &(struct call){.completion = completion}, &err))
        complete(completion, &err);
}

void kv_change_encode(enum kv_operation operation, const struct kv_key *key,
                      const struct kv_record *record, struct kv_choice values,
                      struct dots *included, struct buffer *out)
{
    buffer_put_u8(out, (uint8_t)operation);
    kv_key_encode(key, out);
    kv_record_encode(record, values, included, out);
}

void kv_return_loan(const struct kv_key *key, struct peer *lender, struct dot dot)
{
    struct buffer body = {0};

    buffer_put_u8(&body, OPERATION_RETURN_LOAN);
    kv_key_encode(key, &body);
    dots_encode(&(struct dots){&dot, 1}, &body);
    kv_call_for(key->store->kv, ROUTE_READ, lender, buffer_slice(&body), (struct completion){0});
    buffer_free(&body);
}

uint64_t kv_patience_ms(const struct peer_set *peers)
{
    uint64_t rtt_us = 0;

    for (size_t i = 0; i < peers->count; i++)
        rtt_us = MAX(rtt_us, peers->peers[i]->rtt_us);
    return PATIENCE_MIN_MS + PATIENCE_ROUND_TRIPS * rtt_us / US_PER_MS;
}

/* One request, read as far as its store and name. */
struct serving {
    struct delivery *delivery;
    struct kv_store *store;
    struct kv_key key; /* Its name is empty if the request has none. */
    struct reader reader;
    struct buffer answer;
};

static int check_complete(const struct serving *serving, struct error *err)
{
    return reader_done(&serving->reader) ? 0 : error_set(err, EBADMSG, "the request is malformed");
}

static uint8_t standing_on(const struct kv_key *key)
{
    const size_t index = partition_of(key->position);

    if (census_is_settled(key->store, index))
        return ANSWER_HOLDER | ANSWER_SETTLED;
    return partition_set_has(placement_own(key->store), index) ? ANSWER_HOLDER : 0;
}

static int refuse_while_salvaging(const struct kv_store *store, struct error *err)
{
    const struct node *node = store->kv->node;

    return store_salvaging(node->data)
               ? error_set(err, EAGAIN, "%s is salvaging a damaged database", node->config.name)
               : 0;
}

int serve_read_here(const struct kv_key *key, struct kv_choice values, size_t lend,
                    struct read_answer *answer, struct error *err)
{
    int code = replica_load(key, values, &answer->copy, err);

    if (code == 0 && !answer->copy.found)
        code = refuse_while_salvaging(key->store, err);
    if (code != 0)
        return code;

    const bool damaged = answer->copy.state == KV_DAMAGED;
    answer->standing = damaged ? ANSWER_DAMAGED : standing_on(key);
    answer->loan = lend > 0 && !damaged ? loans_lend(key, lend) : (struct dot){0};
    return 0;
}

static int serve_read(struct serving *serving, struct error *err)
{
    struct dots skip = {0};
    const struct kv_choice values = {&skip, read_bounded(&serving->reader, KV_VALUE_SIZE_MAX)};
    const size_t lend = read_bounded(&serving->reader, LOAN_DOTS_MAX);
    const uint64_t known = read_u64(&serving->reader);
    struct read_answer answer;

    dots_decode(&skip, &serving->reader);
    int code = check_complete(serving, err);
    if (code == 0)
        code = serve_read_here(&serving->key, values, lend, &answer, err);
    dots_free(&skip);
    if (code != 0)
        return code;

    const bool same = known != 0 && answer.copy.digest == known &&
                      answer.standing != ANSWER_DAMAGED && !answer.copy.damage_unknown;
    buffer_put_u8(&serving->answer, same ? answer.standing | ANSWER_SAME : answer.standing);
    buffer_put_varint(&serving->answer, answer.loan.counter);
    if (answer.loan.counter != 0)
        buffer_put_u64(&serving->answer, answer.loan.actor);
    if (!same)
        kv_record_encode(&answer.copy.record, (struct kv_choice){.budget = SIZE_MAX}, NULL,
                         &serving->answer);
    kv_record_free(&answer.copy.record);
    return 0;
}

static int serve_return(struct serving *serving, struct error *err)
{
    struct dots dots = {0};

    clock_decode(&dots, &serving->reader);
    const int code = check_complete(serving, err);
    if (code == 0)
        loans_settle(&serving->key, &dots);
    dots_free(&dots);
    return code;
}

struct changing {
    struct delivery *delivery;
    bool holder;
    bool unseen;
};

static void on_changed(void *context, const struct error *err)
{
    struct changing *changing = context;
    const uint8_t standing =
        (changing->holder ? ANSWER_HOLDER : 0) | (changing->unseen ? ANSWER_UNSEEN : 0);

    if (err != NULL)
        delivery_refuse(changing->delivery, err);
    else
        delivery_answer(changing->delivery, KEY_OF(standing));
    free(changing);
}

static int serve_change(struct serving *serving, enum change_kind kind, struct error *err)
{
    struct kv_record record;

    kv_record_decode(&record, &serving->reader);
    reader_require(&serving->reader, record.clock.count > 0);
    int code = check_complete(serving, err);
    if (code == 0 && kind == CHANGE_MERGE)
        code = cluster_check_staying(serving->store->kv->node, err);
    /* The version that is to be purged may still come out of the ruin. */
    if (code == 0 && kind == CHANGE_PURGE)
        code = refuse_while_salvaging(serving->store, err);
    if (code == 0) {
        const bool holder = standing_on(&serving->key) != 0;
        /* Every holder keeps the tombstone, so that each is left with a grave. */
        if (kind == CHANGE_PURGE && holder && record.count == 0)
            kind = CHANGE_MERGE;
        struct changing *changing = allocate(sizeof *changing);
        *changing = (struct changing){.delivery = serving->delivery, .holder = holder};
        replica_change_noting(&serving->key, kind, &record, &changing->unseen,
                              (struct completion){on_changed, changing});
        serving->delivery = NULL;
    }
    kv_record_free(&record);
    return code;
}

struct listing_rows {
    struct buffer *out;
    size_t left;
    bool more;
};

static bool list_row(void *context, const struct kv_row *row)
{
    struct listing_rows *rows = context;
    struct copy copy;

    rows->more = rows->left == 0 || rows->out->size > LIST_BYTES_TARGET;
    if (rows->more)
        return false;
    copy_from_row(&copy, NULL, row, (struct kv_choice){0}, NULL);
    buffer_put_u8(rows->out, 1);
    buffer_put_sized(rows->out, row->address.name);
    kv_record_encode(&copy.record, (struct kv_choice){0}, NULL, rows->out);
    kv_record_free(&copy.record);
    rows->left--;
    return true;
}

static int serve_list(struct serving *serving, struct error *err)
{
    const struct partition_set settled = census_settled(serving->store);
    struct listing_rows rows = {&serving->answer, read_bounded(&serving->reader, LIST_ROWS_MAX),
                                false};
    int code = check_complete(serving, err);

    if (code == 0)
        code = refuse_while_salvaging(serving->store, err);
    if (code != 0)
        return code;
    buffer_put_slice(&serving->answer, KEY_OF(settled.bits));
    code = kv_table_scan(store_reader(serving->store->kv->node->data),
                         kv_key_address(&serving->key), UINT64_MAX, list_row, &rows, err);
    buffer_put_u8(&serving->answer, 0);
    buffer_put_u8(&serving->answer, rows.more);
    return code;
}

static int serve_census(struct serving *serving, struct error *err)
{
    const struct partition_set settled = census_settled(serving->store);
    struct partition_set asked = {0};

    read_into(&serving->reader, asked.bits, sizeof asked.bits);
    int code = check_complete(serving, err);
    if (code == 0)
        code = refuse_while_salvaging(serving->store, err);
    buffer_put_slice(&serving->answer, KEY_OF(settled.bits));

    const struct partition *partition;
    for (size_t index = 0; (partition = partition_next(serving->store, &index)) != NULL; index++) {
        const struct summary summary = tally_summary(&partition->tally);
        if (summary.count == 0 || !partition_set_has(&asked, index))
            continue;
        buffer_put_varint(&serving->answer, index);
        buffer_put_u64(&serving->answer, summary.fingerprint);
    }
    return code;
}

static int serve_found(struct serving *serving, struct error *err)
{
    const int code = check_complete(serving, err);

    if (code == 0)
        census_found(serving->store);
    return code;
}

static int serve(struct kv *kv, struct serving *serving, struct error *err)
{
    struct reader *reader = &serving->reader;
    const uint8_t operation = read_u8(reader);
    const uint64_t id = read_u64(reader);
    const struct slice name = read_sized(reader, NAME_SIZE_MAX);

    if (reader->failed)
        return check_complete(serving, err);
    serving->store = kv_store_by_id(kv, id);
    if (serving->store == NULL)
        return error_set(err, EAGAIN, "%s does not know the store", kv->node->config.name);
    serving->key.store = serving->store;
    if ((name.size > 0 || operation < OPERATION_LIST) &&
        kv_key_make(&serving->key, serving->store, name, err) != 0)
        return error_set(err, EBADMSG, "the request has a bad key");
    switch (operation) {
    case OPERATION_READ:
        return serve_read(serving, err);
    case OPERATION_RETURN_LOAN:
        return serve_return(serving, err);
    case OPERATION_MERGE:
        return serve_change(serving, CHANGE_MERGE, err);
    case OPERATION_MERGE_GRAVE:
        return serve_change(serving, CHANGE_MERGE_GRAVE, err);
    case OPERATION_PURGE:
        return serve_change(serving, CHANGE_PURGE, err);
    case OPERATION_RETIRE:
        return serve_change(serving, CHANGE_RETIRE, err);
    case OPERATION_LIST:
        return serve_list(serving, err);
    case OPERATION_CENSUS:
        return serve_census(serving, err);
    case OPERATION_FOUND:
        return serve_found(serving, err);
    default:
        return error_set(err, ENOSYS, "%s has no operation %u on keys; upgrade it",
                         kv->node->config.name, operation);
    }
}

static void on_delivery(void *context, struct delivery *delivery)
{
    struct serving serving = {.delivery = delivery, .reader = reader_of(delivery->body)};
    struct error err;

    if (serve(context, &serving, &err) != 0)
        delivery_refuse(delivery, &err);
    else if (serving.delivery != NULL)
        delivery_answer(delivery, buffer_slice(&serving.answer));
    buffer_free(&serving.answer);
}

void serve_open(struct kv *kv)
{
    static const char *const routes[ROUTE_COUNT] = {"kv-read", "kv-write", "kv-upkeep"};

    for (size_t route = 0; route < ROUTE_COUNT; route++)
        kv->couriers[route] = courier_new(kv->node, routes[route], on_delivery, kv);
}

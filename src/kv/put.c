/* Puts and deletes. Those of one key go in rounds, so that they share a read, a loan and a write,
 * and a busy key needs no more actors than a quiet one.
 *
 * A put without a context replaces what a get would find. One holder nearly always has all of that,
 * so a round reads just one, and is repeated with a quorum if the write meets anything else. */
#include "src/kv/get.h"
#include "src/kv/loan.h"
#include "src/kv/serve.h"
#include "src/kv/spread.h"
#include "src/store/store.h"

#define PUTTING_BYTES_MAX (128 * MIB)
/* The values of versions that a put leaves alone go along with it, up to this size. */
#define NEIGHBOUR_BYTES_MAX (PARCEL_VALUES_MAX - KV_VALUE_SIZE_MAX)

struct put {
    bool deletes;
    bool blind;
    struct buffer value;
    uint64_t acks;
    struct kv_receipt receipt; /* Its context is the writer's own until the put is made. */
    struct error refusal;
    kv_stored *stored;
    void *context;
    struct link link;
};

struct writer {
    struct kv_key key;
    struct buffer id;
    struct list waiting;
    struct list round;
    bool blind;  /* Some put of the round has no context. */
    bool quorum; /* The round has read one. */
    bool unseen;
};

static size_t weight_of(const struct put *put)
{
    return sizeof *put + put->value.size;
}

static void start_round(struct writer *writer);
static void read_for_round(struct writer *writer);

static void end_round(void *context, const struct error *err)
{
    struct writer *writer = context;

    if (err == NULL && writer->unseen && writer->blind && !writer->quorum) {
        writer->quorum = true;
        read_for_round(writer);
        return;
    }

    for (struct link *link; (link = list_pop(&writer->round)) != NULL;) {
        struct put *put = CONTAINER_OF(link, struct put, link);
        const struct error *outcome = put->refusal.code != 0 ? &put->refusal : err;
        writer->key.store->kv->putting_bytes -= weight_of(put);
        put->stored(put->context, outcome, outcome == NULL ? &put->receipt : NULL);
        dots_free(&put->receipt.seen.clock);
        buffer_free(&put->value);
        free(put);
    }
    start_round(writer);
}

static int check_put(const struct kv_key *key, const struct put *put, const struct error *unread,
                     const struct kv_record *record, struct error *err)
{
    const struct kv_context *seen = put->blind ? NULL : &put->receipt.seen;

    if (put->deletes && put->blind && record->count == 0) {
        if (unread == NULL)
            return error_set(err, ENOENT, "there is no key %s", kv_key_label(key).text);
        *err = *unread;
        return err->code;
    }
    if (!put->deletes && kv_record_unseen(record, seen) >= KV_VERSIONS_MAX)
        return error_set(err, EMLINK,
                         "%s has %d concurrent versions; get it, and put with the new context",
                         kv_key_label(key).text, KV_VERSIONS_MAX);
    if (record->clock.count + (seen != NULL ? seen->clock.count : 0) >= KV_ENCODED_ACTORS_MAX)
        return error_set(err, EOVERFLOW,
                         "the clock of %s is full; it shrinks once every member is in reach, so "
                         "start or remove those that are not",
                         kv_key_label(key).text);
    return 0;
}

static void make_put(struct env *env, struct put *put, struct kv_record *record, struct dot *next)
{
    struct kv_receipt *receipt = &put->receipt;
    const struct slice value = buffer_slice(&put->value);

    /* An actor that has never written needs no loan, but lengthens the clock. */
    if (next->counter == 0 || clock_covers(&record->clock, *next) ||
        clock_covers(&receipt->seen.clock, *next))
        *next = (struct dot){env_random_u64(env), 1};
    receipt->written_ns = env->wall_ns(env);
    receipt->mark = kv_record_write(record, put->blind ? NULL : &receipt->seen, *next,
                                    receipt->written_ns, put->deletes ? NULL : &value);
    receipt->versions = record->count;
    next->counter++;

    const bool alone = record->count == (put->deletes ? 0 : 1);
    receipt->seen.extra = alone ? (struct dot){0} : receipt->mark.dot;
    if (alone)
        clock_merge(&receipt->seen.clock, &record->clock);
}

static void on_prepared(void *context, const struct error *unread, struct kv_record *record,
                        struct borrowed loan)
{
    struct writer *writer = context;
    struct kv_store *store = writer->key.store;
    struct spreading options = {.lender = loan.lender, .unseen = &writer->unseen};
    struct dot next = loan.first;
    struct error err = {0};

    list_each (at, &writer->round) {
        struct put *put = CONTAINER_OF(at, struct put, link);
        if (kv_store_check(store, &put->refusal) != 0 ||
            spread_check(&writer->key, put->acks, &put->refusal) != 0 ||
            check_put(&writer->key, put, unread, record, &put->refusal) != 0)
            continue;
        make_put(store->kv->node->env, put, record, &next);
        options.mark = put->receipt.mark;
        options.acks = MAX(options.acks, placement_quorum(store, put->acks));
    }
    if (options.acks > 0) {
        spread(&writer->key, record, options, (struct completion){end_round, writer});
        return;
    }
    if (loan.lender != NULL)
        kv_return_loan(&writer->key, loan.lender, loan.first);
    end_round(writer, &err);
}

static void read_for_round(struct writer *writer)
{
    get_before_put(&writer->key, writer->blind ? 0 : NEIGHBOUR_BYTES_MAX, writer->round.count,
                   writer->quorum, on_prepared, writer);
}

static void start_round(struct writer *writer)
{
    size_t bytes = 0;
    bool informed = false;

    if (writer->waiting.count == 0) {
        map_remove(&writer->key.store->kv->writers, buffer_slice(&writer->id));
        buffer_free(&writer->id);
        free(writer);
        return;
    }
    writer->blind = writer->quorum = writer->unseen = false;
    list_each (at, &writer->waiting) {
        const struct put *put = CONTAINER_OF(at, struct put, link);
        bytes += put->value.size;
        if (bytes > KV_VALUE_SIZE_MAX || writer->round.count == LOAN_DOTS_MAX)
            break;
        writer->blind |= put->blind;
        informed |= !put->blind;
        writer->quorum |= (put->blind && put->deletes) || put->receipt.seen.extra.counter != 0;
        list_remove(&writer->waiting, at);
        list_append(&writer->round, at);
    }
    /* Repeating a put that has a context would store it twice. */
    writer->quorum |= writer->blind && informed;
    read_for_round(writer);
}

static int admit(const struct kv_key *key, const struct kv_put_options *options, uint64_t acks,
                 struct error *err)
{
    if (options->value != NULL && options->value->size > KV_VALUE_SIZE_MAX)
        return error_set(err, EFBIG, "a value holds at most 4 MiB, and that for %s has %zu bytes",
                         kv_key_label(key).text, options->value->size);
    if (key->store->kv->putting_bytes >= PUTTING_BYTES_MAX)
        return error_set(err, EAGAIN, "too many puts are under way on this node; try again");

    const int code = kv_store_check(key->store, err);
    return code != 0 ? code : spread_check(key, acks, err);
}

void kv_put(const struct kv_key *key, const struct kv_put_options *options, kv_stored *stored,
            void *context)
{
    struct kv *kv = key->store->kv;
    const uint64_t acks = options->acks != 0 ? options->acks : key->store->collection->policy.acks;
    struct buffer id = {0};
    struct error err;

    if (admit(key, options, acks, &err) != 0) {
        stored(context, &err, NULL);
        return;
    }
    struct put *put = allocate(sizeof *put);
    put->deletes = options->value == NULL;
    put->blind = options->seen == NULL;
    put->acks = acks;
    put->stored = stored;
    put->context = context;
    if (!put->deletes)
        buffer_put_slice(&put->value, *options->value);
    if (options->seen != NULL) {
        clock_merge(&put->receipt.seen.clock, &options->seen->clock);
        put->receipt.seen.extra = options->seen->extra;
    }
    kv->putting_bytes += weight_of(put);
    key->store->counters.puts++;

    kv_key_encode(key, &id);
    struct writer *writer = map_get(&kv->writers, buffer_slice(&id));
    if (writer != NULL) {
        list_append(&writer->waiting, &put->link);
        buffer_free(&id);
        return;
    }
    writer = allocate(sizeof *writer);
    writer->key = *key;
    writer->id = id;
    map_put(&kv->writers, buffer_slice(&id), writer);
    list_append(&writer->waiting, &put->link);
    start_round(writer);
}

int kv_check_writable(struct kv_store *store, const char *name, struct error *err)
{
    struct node *node = store->kv->node;
    const uint64_t acks = store->collection->policy.acks;
    struct peer_set targets = {0};
    struct kv_key key;
    int code = kv_key_make(&key, store, slice_text(name), err);

    if (code == 0)
        code = kv_store_check(store, err);
    if (code == 0)
        code = spread_check(&key, acks, err);
    if (code != 0)
        return code;
    placement_targets(store, partition_of(key.position), &targets);
    if (targets.count == placement_quorum(store, acks) &&
        peer_set_has(&targets, cluster_self(node)))
        code = store_health(node->data, err);
    peer_set_free(&targets);
    return code;
}

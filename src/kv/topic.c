/* Anti-entropy: two nodes compare the keys of the partitions that both hold. Down to a partition,
 * fingerprints come from the tallies; only within one that differs is the disk read. */
#include "src/kv/replica.h"
#include "src/kv/serve.h"
#include "src/store/store.h"
#include "src/sync/gossip.h"

/* The parts of the whole range, for one peer. */
struct cached_summary {
    uint64_t change_stamp;
    uint64_t ring_version;
    struct summary parts[RANGE_PARTS];
};

static bool shared_with(struct kv_store *store, size_t index, const struct peer *peer)
{
    if (!partition_set_has(placement_own(store), index))
        return false;

    const struct peer_set holders = placement_holders(store, index);
    return peer_set_has(&holders, peer);
}

struct walk {
    struct range range;
    struct summary *parts;     /* To summarize, */
    struct exchange *exchange; /* or to list. */
    struct buffer item;
};

static void add_summary(struct walk *walk, uint64_t position, struct summary summary)
{
    struct summary *part = &walk->parts[range_part(walk->range, position)];

    part->count += summary.count;
    part->fingerprint += summary.fingerprint;
}

static bool visit_row(void *context, const struct kv_row *row)
{
    struct walk *walk = context;

    if (!state_compared(row->state))
        return true;
    if (walk->parts != NULL) {
        add_summary(walk, row->address.position, (struct summary){1, row->digest});
        return true;
    }
    walk->item.size = 0;
    buffer_put_u64(&walk->item, row->address.store);
    buffer_put_sized(&walk->item, row->address.name);
    buffer_put_u64(&walk->item, row->digest);
    exchange_item(walk->exchange, buffer_slice(&walk->item));
    return true;
}

static void walk_store(struct walk *walk, struct kv_store *store, const struct peer *peer)
{
    const uint64_t last = range_last(walk->range);
    const struct partition *partition;

    for (size_t index = partition_of(walk->range.first);
         (partition = partition_next(store, &index)) != NULL && index <= partition_of(last);
         index++) {
        if (!shared_with(store, index, peer))
            continue;
        if (walk->parts != NULL && walk->range.bits < PARTITION_BITS) {
            add_summary(walk, partition_first(index), tally_summary(&partition->tally));
            continue;
        }
        const struct kv_address start = {
            store->collection->id, MAX(walk->range.first, partition_first(index)), slice_text("")};
        struct error err;
        if (kv_table_scan(store_reader(store->kv->node->data), start,
                          MIN(last, partition_last(index)), visit_row, walk, &err) != 0 &&
            walk->exchange != NULL)
            exchange_fail(walk->exchange, &err);
    }
}

static void walk_stores(struct walk *walk, const struct kv *kv, const struct peer *peer)
{
    list_each (at, &kv->stores) {
        if (!kv_destroyed(STORE_OF(at)))
            walk_store(walk, STORE_OF(at), peer);
    }
    buffer_free(&walk->item);
}

static void summarize(void *context, struct peer *peer, struct range range,
                      struct summary parts[RANGE_PARTS])
{
    struct kv *kv = context;

    if (range.bits > 0 || kv->stores.count == 0) {
        walk_stores(&(struct walk){.range = range, .parts = parts}, kv, peer);
        return;
    }
    struct cached_summary *cached = map_get(&kv->summaries, KEY_OF(peer->index));
    if (cached == NULL) {
        cached = allocate(sizeof *cached);
        map_put(&kv->summaries, KEY_OF(peer->index), cached);
    }
    if (cached->change_stamp != kv->change_stamp ||
        cached->ring_version != ring_version(kv->node)) {
        *cached = (struct cached_summary){.change_stamp = kv->change_stamp,
                                          .ring_version = ring_version(kv->node)};
        walk_stores(&(struct walk){.range = range, .parts = cached->parts}, kv, peer);
    }
    for (size_t i = 0; i < RANGE_PARTS; i++) {
        parts[i].count += cached->parts[i].count;
        parts[i].fingerprint += cached->parts[i].fingerprint;
    }
}

static void list(void *context, struct exchange *exchange, struct range range)
{
    walk_stores(&(struct walk){.range = range, .exchange = exchange}, context,
                exchange_peer(exchange));
}

static int malformed(struct error *err)
{
    return error_set(err, EBADMSG, "a message about keys is malformed");
}

static void learn(void *context, struct exchange *exchange, struct slice item)
{
    struct reader reader = reader_of(item);
    struct kv_key key;
    const bool known = kv_key_decode(&key, context, &reader);
    const uint64_t digest = read_u64(&reader);
    struct copy copy = {0};
    struct error err;

    if (!reader_done(&reader)) {
        malformed(&err);
        exchange_fail(exchange, &err);
        return;
    }
    if (!known || !partition_set_has(placement_own(key.store), partition_of(key.position)) ||
        replica_load(&key, (struct kv_choice){0}, &copy, &err) != 0)
        return;
    if (!copy.found || !state_compared(copy.state) || copy.digest != digest) {
        struct dots held = {0};
        struct buffer want = {0};
        for (size_t i = 0; i < copy.record.count; i++) {
            if (copy.record.versions[i].presence != KV_VALUE_MISSING)
                dots_add(&held, copy.record.versions[i].mark.dot);
        }
        kv_key_encode(&key, &want);
        dots_encode(&held, &want);
        exchange_want(exchange, buffer_slice(&want));
        buffer_free(&want);
        dots_free(&held);
    }
    kv_record_free(&copy.record);
}

static void serve(void *context, struct exchange *exchange, struct slice want)
{
    struct reader reader = reader_of(want);
    struct kv_key key;
    const bool known = kv_key_decode(&key, context, &reader);
    struct dots held = {0};
    const struct kv_choice values = {&held, KV_VALUE_SIZE_MAX};
    struct copy copy = {0};
    struct error err;

    dots_decode(&held, &reader);
    if (!reader_done(&reader)) {
        malformed(&err);
        exchange_fail(exchange, &err);
    } else if (known && exchange_room(exchange) > 0 &&
               replica_load(&key, values, &copy, &err) == 0 && copy.record.clock.count > 0) {
        struct buffer data = {0};
        kv_key_encode(&key, &data);
        kv_record_encode(&copy.record, values, NULL, &data);
        exchange_give(exchange, buffer_slice(&data));
        buffer_free(&data);
    }
    kv_record_free(&copy.record);
    dots_free(&held);
}

static void accept_record(void *context, struct peer *peer UNUSED, struct slice data,
                          struct completion completion)
{
    struct reader reader = reader_of(data);
    struct kv_key key;
    const bool known = kv_key_decode(&key, context, &reader);
    struct kv_record record;
    struct error err;

    kv_record_decode(&record, &reader);
    if (!reader_done(&reader) || record.clock.count == 0) {
        malformed(&err);
        complete(completion, &err);
    } else if (!known) {
        complete(completion, NULL);
    } else {
        replica_change(&key, CHANGE_MERGE, &record, completion);
    }
    kv_record_free(&record);
}

void topic_open(struct kv *kv)
{
    kv->topic = (struct topic){
        .id = TOPIC_KEYS,
        .name = "keys",
        .context = kv,
        .summarize = summarize,
        .list = list,
        .learn = learn,
        .serve = serve,
        .accept = accept_record,
    };
    gossip_register(kv->node, &kv->topic);
}

void topic_close(struct kv *kv)
{
    map_clear(&kv->summaries, free);
}

/* `reconcile = set`: the simple set comparison, as a baseline for the graph comparison.
 *
 * Every record is listed by a name of 32 bytes, the size of its hash: half its batch's hash, its
 * log's tag, its batch's height and its place in the batch. Unlike a bare hash that says where to
 * find it, so the baseline needs no index, and works on replicas that cannot decrypt. */
#include "src/log/commit.h"
#include "src/log/ingest.h"
#include "src/sync/topic.h"

#include <string.h>

enum {
    NAME_HASH_SIZE = 16,
    PLACE_BITS = 16
};

static void list_batch(struct exchange *exchange, const struct log *log, const struct batch *batch)
{
    const uint64_t records = batch->tip.totals.records - batch->before.records;
    uint8_t name[HASH_SIZE];

    memcpy(name, batch->tip.hash.bytes, NAME_HASH_SIZE);
    store_u64(name + NAME_HASH_SIZE, hash_tag(&log->charter.id));
    /* A batch of other entries alone counts as one. */
    for (uint64_t i = 0; i < MAX(records, 1); i++) {
        store_u64(name + NAME_HASH_SIZE + sizeof(uint64_t), batch->tip.height << PLACE_BITS | i);
        exchange_item(exchange, KEY_OF(name));
    }
}

static void list_log(struct exchange *exchange, struct log *log, struct range range)
{
    for (size_t i = 0; i < log->graph.count; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        const uint64_t cut = log_cut_for(log, exchange_peer(exchange), tip_strand(&run->tip));
        for (uint64_t height = MAX(run->first, cut);
             run->keeping == KEEPING_WHOLE && height <= run->tip.height; height++) {
            struct batch batch;
            struct error err;
            if (log_read(log, run, height, false, &log->node->logs->stub, &batch, &err) == 0 &&
                range_has(range, hash_tag(&batch.tip.hash)))
                list_batch(exchange, log, &batch);
        }
    }
}

static void list(void *context, struct exchange *exchange, struct range range)
{
    const struct logs *logs = context;

    for (size_t i = 0; i < logs->count; i++) {
        if (log_shared_with(logs->all[i], exchange_peer(exchange)))
            list_log(exchange, logs->all[i], range);
    }
}

/* A batch moves whole, so its first record stands for it. */
static struct log *read_name(struct logs *logs, struct slice name, uint64_t *height)
{
    struct reader reader = reader_of(name);

    read_slice(&reader, NAME_HASH_SIZE);
    struct log *log = log_by_tag(logs, read_u64(&reader));
    const uint64_t place = read_u64(&reader);
    *height = place >> PLACE_BITS;
    return reader_done(&reader) && log != NULL && log_exists(log) && place % (1U << PLACE_BITS) == 0
               ? log
               : NULL;
}

static void learn(void *logs, struct exchange *exchange, struct slice name)
{
    uint64_t height;
    struct log *log = read_name(logs, name, &height);

    if (log != NULL && log_placement(log)->held)
        exchange_want(exchange, name);
}

static void serve(void *logs, struct exchange *exchange, struct slice name)
{
    uint64_t height;
    struct log *log = read_name(logs, name, &height);
    struct buffer parcel = {0};
    struct buffer wire = {0};

    for (size_t i = 0; log != NULL && i < log->graph.count && parcel.size == 0; i++) {
        const struct run *run = &log->graph.vertices[i].run;
        struct batch batch;
        struct error err;
        uint64_t tag;
        if (run->keeping != KEEPING_WHOLE || height < run->first || height > run->tip.height ||
            !log_tag_at(log, run, height, &tag) || tag != load_u64(name.data) ||
            height < log_cut_for(log, exchange_peer(exchange), tip_strand(&run->tip)) ||
            exchange_room(exchange) == 0 ||
            log_read(log, run, height, true, &wire, &batch, &err) != 0)
            continue;
        parcel_start(&parcel, log, false);
        buffer_put_sized(&parcel, buffer_slice(&wire));
        exchange_give(exchange, buffer_slice(&parcel));
    }
    buffer_free(&parcel);
    buffer_free(&wire);
}

struct topic record_set_topic(struct logs *logs)
{
    return (struct topic){
        .id = TOPIC_RECORD_SET,
        .name = "records",
        .context = logs,
        .list = list,
        .learn = learn,
        .serve = serve,
        .accept = topic_accept_parcel,
        .list_always = true,
    };
}

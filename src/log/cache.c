#include "src/log/cache.h"

#include "src/log/commit.h"
#include "src/log/fetch.h"

#define CACHE_SIZE_MAX (16 * MIB)

/* While large batches are read in order, the CPU worker decodes the next ones, into the memory of
 * those that have been passed. */
#define AHEAD_SIZE_MIN (128 * KIB)
#define AHEAD_SIZE (3 * MIB)
enum {
    KEPT_BEHIND = 2
};

struct cache_key {
    uint32_t slot;
    uint32_t lane;
    uint64_t height;
    uint64_t strand;
};

struct cached {
    struct opened opened;
    struct cache_key key;
    struct link link; /* Least recently used first. */
    size_t size;
    bool used;
    uint8_t *stub;
    struct hash *hashes; /* Once somebody has asked. */
    /* Records are mostly read in order, so the walk goes on from the last one. */
    struct record_walk walk;
    uint64_t walked;
};

struct cache {
    struct env *env;
    struct map entries;
    struct list order;
    size_t size;
    struct buffer wire;
    struct cache_key opened; /* The batch that was opened last. */
    struct cache_key ahead;  /* The last batch that was given to the worker. */
    size_t ahead_size;       /* Being decoded there. */
    uint64_t forgettings;

    /* Where a reader in order is. The next batches are fetched once it has had its answer. */
    struct log *reader_log;
    struct cache_key reader;
    uint64_t reader_lead; /* In batches. */
    struct timer timer;
};

struct decoding {
    struct job job;
    struct cache *cache;
    struct cache_key key;
    uint64_t forgettings;
    struct codec *codec;
    bool has_key;
    struct secret reading;
    struct buffer wire;
    struct batch batch;
    struct cached *cached;
};

struct cache *cache_new(struct env *env)
{
    struct cache *cache = allocate(sizeof *cache);

    cache->env = env;
    return cache;
}

static void cached_free(struct cached *cached)
{
    payload_free(&cached->opened.payload);
    free(cached->stub);
    free(cached->hashes);
    free(cached);
}

static void evict(struct cache *cache, struct cached *cached)
{
    map_remove(&cache->entries, KEY_OF(cached->key));
    list_remove(&cache->order, &cached->link);
    cache->size -= cached->size;
    cached_free(cached);
}

void cache_age(struct cache *cache)
{
    list_each (at, &cache->order) {
        struct cached *cached = CONTAINER_OF(at, struct cached, link);
        if (cached->used)
            cached->used = false;
        else
            evict(cache, cached);
    }
    buffer_free(&cache->wire);
}

void cache_free(struct cache *cache)
{
    timer_stop(cache->env, &cache->timer);
    list_each (at, &cache->order)
        evict(cache, CONTAINER_OF(at, struct cached, link));
    map_clear(&cache->entries, NULL);
    buffer_free(&cache->wire);
    free(cache);
}

void cache_forget(struct log *log, const struct stretch *stretch)
{
    struct cache *cache = log->node->logs->cache;

    cache->forgettings++;
    list_each (at, &cache->order) {
        struct cached *cached = CONTAINER_OF(at, struct cached, link);
        const struct cache_key *key = &cached->key;
        if (key->slot == log->slot &&
            (stretch == NULL || (key->height >= stretch->first && key->height <= stretch->last)))
            evict(cache, cached);
    }
}

static struct cache_key key_of(const struct log *log, const struct run *run, uint64_t height)
{
    return (struct cache_key){log->slot, run->lane, height, tip_strand(&run->tip)};
}

/* Safe on any thread. NULL on failure. */
static struct cached *cached_new(const struct batch *batch, struct codec *codec,
                                 const struct secret *reading, struct error *err)
{
    struct cached *cached = allocate(sizeof *cached);
    struct payload *payload = &cached->opened.payload;

    cached->stub = duplicate(batch->stub.data, batch->stub.size);
    if (batch_parse(&cached->opened.batch, slice_of(cached->stub, batch->stub.size), err) != 0 ||
        batch_decode(batch, codec, reading, payload, err) != 0) {
        cached_free(cached);
        return NULL;
    }
    cached->used = true;
    cached->walk.payload = payload;
    /* Counts the hashes, which may come later. */
    cached->size = sizeof *cached + batch->stub.size + payload->body.capacity +
                   payload->file_count * sizeof *payload->files +
                   payload->piece_count * sizeof *payload->pieces +
                   payload->size.records * sizeof(struct hash);
    return cached;
}

static void insert(struct cache *cache, struct cache_key key, struct cached *cached)
{
    while (cache->order.first != NULL && cache->size + cached->size > CACHE_SIZE_MAX)
        evict(cache, CONTAINER_OF(cache->order.first, struct cached, link));
    cached->key = key;
    cache->size += cached->size;
    map_put(&cache->entries, KEY_OF(cached->key), cached);
    list_append(&cache->order, &cached->link);
}

static int decode(struct log *log, struct cache_key key, const struct batch *batch,
                  struct cached **out, struct error *err)
{
    struct logs *logs = log->node->logs;
    struct error cause;

    *out = cached_new(batch, &logs->codec, log_reading_key(log), &cause);
    if (*out == NULL) {
        log_fail(log, err, cause.code == ENOKEY ? ENOKEY : EIO, "cannot be read: %s", cause.text);
        return cause.code == ENOKEY ? ENOKEY : EIO;
    }
    insert(logs->cache, key, *out);
    return 0;
}

static void decode_ahead(struct job *job)
{
    struct decoding *decoding = CONTAINER_OF(job, struct decoding, job);

    decoding->cached = cached_new(&decoding->batch, decoding->codec,
                                  decoding->has_key ? &decoding->reading : NULL, NULL);
}

static void decoded_ahead(struct job *job)
{
    struct decoding *decoding = CONTAINER_OF(job, struct decoding, job);
    struct cache *cache = decoding->cache;

    cache->ahead_size -= decoding->batch.plain_size;
    if (decoding->cached != NULL && decoding->forgettings == cache->forgettings &&
        map_get(&cache->entries, KEY_OF(decoding->key)) == NULL)
        insert(cache, decoding->key, decoding->cached);
    else if (decoding->cached != NULL)
        cached_free(decoding->cached);
    buffer_free(&decoding->wire);
    free(decoding);
}

static bool start_decoding(struct log *log, const struct run *run, uint64_t height)
{
    struct logs *logs = log->node->logs;
    struct decoding *decoding = allocate(sizeof *decoding);
    struct error err;

    *decoding = (struct decoding){
        .job = {.run = decode_ahead, .done = decoded_ahead},
        .cache = logs->cache,
        .key = key_of(log, run, height),
        .forgettings = logs->cache->forgettings,
        .codec = &logs->worker_codec,
        .has_key = log_reading_key(log) != NULL,
        .reading = log->secrets.reading,
    };
    if (log_read(log, run, height, true, &decoding->wire, &decoding->batch, &err) != 0) {
        buffer_free(&decoding->wire);
        free(decoding);
        return false;
    }
    logs->cache->ahead = decoding->key;
    logs->cache->ahead_size += decoding->batch.plain_size;
    log->node->env->work(log->node->env, WORKER_CPU, &decoding->job);
    return true;
}

static void read_ahead(void *context)
{
    const struct cache *cache = context;
    struct log *log = cache->reader_log;
    const uint64_t height = cache->reader.height;
    const struct vertex *vertex = graph_at(&log->graph, (struct place){cache->reader.lane, height});

    if (vertex == NULL || vertex->run.keeping != KEEPING_WHOLE || log->node->closing)
        return;
    const struct run *run = &vertex->run;
    const uint64_t last = MIN(height + cache->reader_lead, run->tip.height);
    const bool begun = cache->ahead.slot == log->slot && cache->ahead.height > height &&
                       cache->ahead.height <= last;
    for (uint64_t next = (begun ? cache->ahead.height : height) + 1;
         next <= last && cache->ahead_size < AHEAD_SIZE; next++) {
        const struct cache_key key = key_of(log, run, next);
        if (map_get(&cache->entries, KEY_OF(key)) == NULL && !start_decoding(log, run, next))
            return;
    }
}

/* What lies near the end is kept, since followers come for it one after another. */
static void note_order(struct log *log, const struct run *run, const struct cached *cached)
{
    struct cache *cache = log->node->logs->cache;
    const size_t size = cached->opened.batch.plain_size;
    const struct cache_key before = key_of(log, run, cached->key.height - 1);
    const struct cache_key behind = key_of(log, run, cached->key.height - KEPT_BEHIND);

    if (run->keeping != KEEPING_WHOLE || size < AHEAD_SIZE_MIN ||
        !slice_equal(KEY_OF(cache->opened), KEY_OF(before)))
        return;
    struct cached *passed = map_get(&cache->entries, KEY_OF(behind));
    if (passed != NULL && cached->key.height + AHEAD_SIZE / size < run->tip.height)
        evict(cache, passed);
    cache->reader_log = log;
    cache->reader = cached->key;
    cache->reader_lead = AHEAD_SIZE / size;
    timer_start(cache->env, &cache->timer, 0, read_ahead, cache);
}

static int load(struct log *log, const struct run *run, uint64_t height, struct cached **out,
                struct need *need, struct error *err)
{
    struct batch batch;
    int code = log_read_stub(log, run, height, &batch, need, err);

    if (code != 0)
        return code;
    if (run->keeping == KEEPING_WHOLE)
        code = log_read(log, run, height, true, &log->node->logs->cache->wire, &batch, err);
    else if (!batch.whole)
        return need_body(log, (struct point){tip_strand(&run->tip), height, run->lane}, need, err);
    if (code == EAGAIN)
        return need_store(need);
    return code != 0 ? code : decode(log, key_of(log, run, height), &batch, out, err);
}

int cache_open(struct log *log, const struct run *run, uint64_t height, struct opened **out,
               struct need *need, struct error *err)
{
    struct cache *cache = log->node->logs->cache;
    const struct cache_key key = key_of(log, run, height);
    struct cached *cached = map_get(&cache->entries, KEY_OF(key));

    if (cached == NULL) {
        const int code = load(log, run, height, &cached, need, err);
        if (cached == NULL)
            return code;
    }
    cached->used = true;
    list_remove(&cache->order, &cached->link);
    list_append(&cache->order, &cached->link);
    note_order(log, run, cached);
    cache->opened = key;
    *out = &cached->opened;
    return 0;
}

bool cache_has(struct log *log, struct point point)
{
    const struct cache_key key = {log->slot, point.lane, point.height, point.strand};

    return map_get(&log->node->logs->cache->entries, KEY_OF(key)) != NULL;
}

void cache_offer(struct log *log, const struct run *run, const struct batch *batch)
{
    const struct cache_key key = key_of(log, run, batch->tip.height);
    const struct log_rows rows = log_reader(log);
    struct cached *cached;
    struct hash stored;
    struct error err;

    if (map_get(&log->node->logs->cache->entries, KEY_OF(key)) == NULL && batch->whole &&
        log_batches_hash(&rows, (struct place){key.lane, key.height}, &stored, &err) == 0 &&
        hash_equal(&stored, &batch->tip.hash) && batch_check_body(batch, &err) == 0)
        decode(log, key, batch, &cached, &err);
}

static int hash_records(struct log *log, struct cached *cached, struct error *err)
{
    const struct opened *opened = &cached->opened;
    struct error cause;

    if (cached->hashes != NULL)
        return 0;
    struct hash *hashes = reallocate(NULL, opened->payload.size.records, sizeof *hashes);
    if (batch_hash_records(&opened->batch, &opened->payload, log_reading_key(log), hashes,
                           &cause)) {
        free(hashes);
        log_fail(log, err, EIO, "cannot be read: %s", cause.text);
        return EIO;
    }
    cached->hashes = hashes;
    return 0;
}

int opened_record(struct log *log, struct opened *opened, uint64_t number, bool with_hashes,
                  struct record *out, struct error *err)
{
    struct cached *cached = CONTAINER_OF(opened, struct cached, opened);
    const uint64_t index = number - opened->batch.before.records - 1;
    struct record_walk next;

    if (index < cached->walked) {
        cached->walk = (struct record_walk){.payload = &opened->payload};
        cached->walked = 0;
    }
    *out = (struct record){.address.number = number, .predecessor.number = number - 1};
    for (;; cached->walked++, cached->walk = next) {
        next = cached->walk;
        if (index >= opened->payload.size.records || !record_walk_next(&next, out))
            return log_fail(log, err, EIO, "has a batch with fewer records than it signs for");
        if (cached->walked == index)
            break;
    }
    if (!with_hashes)
        return 0;
    const int code = hash_records(log, cached, err);
    if (code != 0)
        return code;
    out->address.hash = cached->hashes[index];
    out->predecessor.hash = index > 0 ? cached->hashes[index - 1] : opened->batch.previous_record;
    out->address.hash_size = out->predecessor.hash_size = HASH_SIZE;
    return 0;
}

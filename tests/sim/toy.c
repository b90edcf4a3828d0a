#include "tests/sim/toy.h"

#include <string.h>
#include <xxhash.h>

struct storing {
    struct job job;
    struct toy *toy;
    uint64_t key;
    struct completion completion;
};

static uint64_t spread(uint64_t number)
{
    return XXH3_64bits(&number, sizeof number);
}

/* The index of the first key that is not below `key`. */
static size_t seek(const struct toy *toy, uint64_t key)
{
    size_t low = 0;

    for (size_t high = toy->count; low < high;) {
        const size_t middle = (low + high) / 2;
        if (toy->keys[middle] < key)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool has(const struct toy *toy, uint64_t key)
{
    const size_t at = seek(toy, key);

    return at < toy->count && toy->keys[at] == key;
}

static bool shares(const struct toy *toy)
{
    return toy->needs == NULL || toy->needs->count > 0;
}

void toy_add(struct toy *toy, uint64_t key)
{
    const size_t at = seek(toy, key);

    if (has(toy, key))
        return;
    toy->keys = grow(toy->keys, toy->count, sizeof key);
    memmove(toy->keys + at + 1, toy->keys + at, (toy->count++ - at) * sizeof key);
    toy->keys[at] = key;
}

static int compare_keys(const void *a, const void *b)
{
    return COMPARE(*(const uint64_t *)a, *(const uint64_t *)b);
}

void toy_fill(struct toy *toy, uint64_t first, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        toy->keys = grow(toy->keys, toy->count, sizeof *toy->keys);
        toy->keys[toy->count++] = spread(first + i);
    }
    sort(toy->keys, toy->count, sizeof *toy->keys, compare_keys);
}

bool toy_equal(const struct toy *a, const struct toy *b)
{
    return a->count == b->count &&
           (a->count == 0 || memcmp(a->keys, b->keys, a->count * sizeof *a->keys) == 0);
}

static void summarize(void *context, struct peer *peer UNUSED, struct range range,
                      struct summary parts[RANGE_PARTS])
{
    const struct toy *toy = context;

    for (size_t at = seek(toy, range.first);
         shares(toy) && at < toy->count && range_has(range, toy->keys[at]); at++) {
        parts[range_part(range, toy->keys[at])].count++;
        parts[range_part(range, toy->keys[at])].fingerprint += spread(toy->keys[at]);
    }
}

static void list(void *context, struct exchange *exchange, struct range range)
{
    struct toy *toy = context;
    uint8_t item[ITEM_SIZE_MAX] = {0};

    for (size_t at = seek(toy, range.first);
         shares(toy) && at < toy->count && range_has(range, toy->keys[at]); at++) {
        store_u64(item, toy->keys[at]);
        exchange_item(exchange, slice_of(item, toy->item_size));
        toy->listed++;
    }
}

static bool read_key(struct exchange *exchange, struct slice bytes, uint64_t *key)
{
    struct reader reader = reader_of(bytes);
    const struct error malformed = {EBADMSG, "a toy's key is cut short"};

    *key = read_u64(&reader);
    if (reader.failed)
        exchange_fail(exchange, &malformed);
    return !reader.failed;
}

static void learn(void *context, struct exchange *exchange, struct slice item)
{
    uint64_t key;

    if (read_key(exchange, item, &key) && shares(context) && !has(context, key))
        exchange_want(exchange, slice_part(item, 0, sizeof key));
}

static void serve(void *context, struct exchange *exchange, struct slice want)
{
    const struct toy *toy = context;
    uint64_t key;

    if (!read_key(exchange, want, &key) || !has(toy, key))
        return;
    uint8_t *value = allocate(toy->value_size);
    store_u64(value, key);
    exchange_give(exchange, slice_of(value, toy->value_size));
    free(value);
}

static void on_store(struct job *job UNUSED)
{
}

static void on_stored(struct job *job)
{
    struct storing *storing = CONTAINER_OF(job, struct storing, job);
    struct toy *toy = storing->toy;

    if (toy->accept_error == 0 && !toy->discards)
        toy_add(toy, storing->key);
    if (toy->accept_error != 0)
        complete_with(storing->completion, toy->accept_error, "the toy's disk is full");
    else
        complete(storing->completion, NULL);
    free(storing);
}

static void accept(void *context, struct peer *peer UNUSED, struct slice data,
                   struct completion completion)
{
    struct toy *toy = context;
    struct reader reader = reader_of(data);
    const uint64_t key = read_u64(&reader);

    if (reader.failed) {
        complete_with(completion, EBADMSG, "a toy's value is cut short");
        return;
    }
    struct storing *storing = allocate(sizeof *storing);
    *storing = (struct storing){{.run = on_store, .done = on_stored}, toy, key, completion};
    toy->accepted++;
    toy->node->env.work(&toy->node->env, WORKER_CPU, &storing->job);
}

static void agreed(void *context, struct peer *peer UNUSED)
{
    ((struct toy *)context)->agreements++;
}

struct toy *toy_new(struct sim_node *node, enum topic_id id)
{
    struct toy *toy = allocate(sizeof *toy);

    toy->topic = (struct topic){.id = id,
                                .name = id == TOPIC_MESSAGES ? "other toys" : "toys",
                                .context = toy,
                                .summarize = summarize,
                                .list = list,
                                .learn = learn,
                                .serve = serve,
                                .accept = accept,
                                .agreed = agreed,
                                .list_always = id == TOPIC_RECORD_SET};
    toy->node = node;
    toy->value_size = 16;
    toy->item_size = 8;
    gossip_register(node->node, &toy->topic);
    return toy;
}

void toy_free(struct toy *toy)
{
    free(toy->keys);
    free(toy);
}

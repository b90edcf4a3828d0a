#include "src/kv/record.h"

#include <xxhash.h>

enum {
    RECORD_FORMAT = 1,
    USUAL_HEAD_BYTES = 256,
};

static const uint64_t NS_PER_US = 1000;

struct slice kv_version_value(const struct kv_version *version)
{
    return slice_of(version->value, version->value != NULL ? version->size : 0);
}

bool kv_version_fill(struct kv_version *version, struct slice value)
{
    if (value.size != version->size || XXH3_64bits(value.data, value.size) != version->checksum)
        return false;
    free(version->value);
    version->value = duplicate(value.data, value.size);
    version->presence = KV_VALUE_HERE;
    return true;
}

void kv_version_unload(struct kv_version *version, enum kv_presence presence)
{
    free(version->value);
    version->value = NULL;
    version->presence = presence;
}

void kv_record_free(struct kv_record *record)
{
    for (size_t i = 0; i < record->count; i++)
        free(record->versions[i].value);
    free(record->versions);
    dots_free(&record->clock);
    *record = (struct kv_record){0};
}

struct kv_record kv_record_take(struct kv_record *record)
{
    const struct kv_record taken = *record;

    *record = (struct kv_record){0};
    return taken;
}

static bool dot_equal(struct dot a, struct dot b)
{
    return a.actor == b.actor && a.counter == b.counter;
}

struct kv_version *kv_record_find(const struct kv_record *record, struct dot dot)
{
    for (size_t i = 0; i < record->count; i++) {
        if (dot_equal(record->versions[i].mark.dot, dot))
            return &record->versions[i];
    }
    return NULL;
}

bool kv_record_reflects(const struct kv_record *record, struct kv_mark mark)
{
    return mark.rank <= record->pruned_rank || clock_covers(&record->clock, mark.dot);
}

size_t kv_record_count(const struct kv_record *record, enum kv_presence presence)
{
    size_t count = 0;

    for (size_t i = 0; i < record->count; i++)
        count += record->versions[i].presence == presence;
    return count;
}

uint64_t kv_record_bytes(const struct kv_record *record)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < record->count; i++)
        bytes += record->versions[i].size;
    return bytes;
}

static int compare_versions(const void *left, const void *right)
{
    const struct kv_mark *a = &((const struct kv_version *)left)->mark;
    const struct kv_mark *b = &((const struct kv_version *)right)->mark;

    if (a->rank != b->rank)
        return COMPARE(b->rank, a->rank);
    if (a->dot.actor != b->dot.actor)
        return COMPARE(b->dot.actor, a->dot.actor);
    return COMPARE(b->dot.counter, a->dot.counter);
}

static struct kv_version *add_version(struct kv_record *record)
{
    record->versions = reallocate(record->versions, record->count + 1, sizeof *record->versions);
    record->versions[record->count] = (struct kv_version){0};
    return &record->versions[record->count++];
}

static void copy_version(struct kv_version *to, const struct kv_version *from)
{
    free(to->value);
    *to = *from;
    if (from->value != NULL)
        to->value = duplicate(from->value, from->size);
}

/* Of two copies of one dot. Only a faulty node makes their contents differ; even so all agree. */
static bool better_copy(const struct kv_version *a, const struct kv_version *b)
{
    if (a->checksum != b->checksum)
        return a->checksum > b->checksum;
    if (a->mark.rank != b->mark.rank)
        return a->mark.rank > b->mark.rank;
    return a->presence > b->presence;
}

void kv_record_merge(struct kv_record *record, const struct kv_record *other)
{
    size_t kept = 0;

    for (size_t i = 0; i < record->count; i++) {
        const struct dot dot = record->versions[i].mark.dot;
        if (!clock_covers(&other->clock, dot) || kv_record_find(other, dot) != NULL)
            record->versions[kept++] = record->versions[i];
        else
            free(record->versions[i].value);
    }
    record->count = kept;
    for (size_t i = 0; i < other->count; i++) {
        const struct kv_version *theirs = &other->versions[i];
        struct kv_version *ours = kv_record_find(record, theirs->mark.dot);
        if (ours != NULL && better_copy(theirs, ours))
            copy_version(ours, theirs);
        else if (!clock_covers(&record->clock, theirs->mark.dot))
            copy_version(add_version(record), theirs);
    }
    sort(record->versions, record->count, sizeof *record->versions, compare_versions);
    clock_merge(&record->clock, &other->clock);
    record->rank = MAX(record->rank, other->rank);
    record->pruned_rank = MAX(record->pruned_rank, other->pruned_rank);
}

static bool has_seen(const struct kv_context *seen, struct dot dot)
{
    return seen == NULL || clock_covers(&seen->clock, dot) || dot_equal(seen->extra, dot);
}

size_t kv_record_unseen(const struct kv_record *record, const struct kv_context *seen)
{
    size_t count = 0;

    for (size_t i = 0; i < record->count; i++)
        count += !has_seen(seen, record->versions[i].mark.dot);
    return count;
}

struct kv_mark kv_record_write(struct kv_record *record, const struct kv_context *seen,
                               struct dot dot, int64_t now_ns, const struct slice *value)
{
    const uint64_t now_us = (uint64_t)MAX(now_ns, 0) / NS_PER_US;
    size_t kept = 0;

    for (size_t i = 0; i < record->count; i++) {
        if (has_seen(seen, record->versions[i].mark.dot))
            free(record->versions[i].value);
        else
            record->versions[kept++] = record->versions[i];
    }
    record->count = kept;
    if (seen != NULL)
        clock_merge(&record->clock, &seen->clock);
    clock_advance(&record->clock, dot);
    /* The time of day only orders versions whose nodes had not heard of each other's. */
    record->rank = MAX(now_us, record->rank + (record->rank < UINT64_MAX));

    const struct kv_mark mark = {.dot = dot, .rank = record->rank};
    if (value != NULL) {
        *add_version(record) = (struct kv_version){
            .mark = mark,
            .written_ns = now_ns,
            .checksum = XXH3_64bits(value->data, value->size),
            .size = value->size,
            .presence = KV_VALUE_HERE,
            .value = duplicate(value->data, value->size),
        };
        sort(record->versions, record->count, sizeof *record->versions, compare_versions);
    }
    return mark;
}

static bool actor_idle(const struct kv_record *record, uint64_t actor)
{
    for (size_t i = 0; i < record->count; i++) {
        if (record->versions[i].mark.dot.actor == actor)
            return false;
    }
    return true;
}

bool kv_record_untidy(const struct kv_record *record)
{
    size_t idle = 0;

    for (size_t i = 0; i < record->clock.count; i++)
        idle += actor_idle(record, record->clock.items[i].actor);
    return idle > KV_IDLE_ACTORS_MAX;
}

void kv_record_prune(struct kv_record *record, const struct kv_record *swept)
{
    struct dots clock = {0};

    for (size_t i = 0; i < record->clock.count; i++) {
        const struct dot dot = record->clock.items[i];
        if (!dots_have(&swept->clock, dot) || !actor_idle(swept, dot.actor) ||
            !actor_idle(record, dot.actor))
            dots_add(&clock, dot);
    }
    dots_free(&record->clock);
    record->clock = clock;
    record->pruned_rank = MAX(record->pruned_rank, swept->rank);
}

bool kv_choose(struct kv_choice *choice, size_t *spent, const struct kv_version *version)
{
    if (choice->budget == 0 || (choice->skip != NULL && dots_have(choice->skip, version->mark.dot)))
        return false;
    if (*spent > 0 && *spent + version->size > choice->budget) {
        choice->budget = 0;
        return false;
    }
    *spent += version->size + 1;
    return true;
}

void kv_record_encode(const struct kv_record *record, struct kv_choice choice,
                      struct dots *included, struct buffer *out)
{
    size_t spent = 0;

    buffer_put_u8(out, RECORD_FORMAT);
    dots_encode(&record->clock, out);
    buffer_put_varint(out, record->rank);
    buffer_put_varint(out, record->pruned_rank);
    buffer_put_varint(out, record->count);
    for (size_t i = 0; i < record->count; i++) {
        const struct kv_version *version = &record->versions[i];
        const bool here = version->presence == KV_VALUE_HERE && kv_choose(&choice, &spent, version);
        buffer_put_u64(out, version->mark.dot.actor);
        buffer_put_varint(out, version->mark.dot.counter);
        buffer_put_varint(out, record->rank - version->mark.rank);
        buffer_put_u64(out, (uint64_t)version->written_ns);
        buffer_put_u64(out, version->checksum);
        buffer_put_varint(out, version->size);
        buffer_put_u8(out,
                      (uint8_t)(here ? KV_VALUE_HERE : MIN(version->presence, KV_VALUE_APART)));
        if (here)
            buffer_put_slice(out, kv_version_value(version));
        if (here && included != NULL)
            dots_add(included, version->mark.dot);
    }
}

static void decode_version(struct kv_record *record, struct reader *reader)
{
    struct dot dot = {.actor = read_u64(reader)};

    dot.counter = read_varint(reader);
    reader_require(reader, dot.counter > 0 && clock_covers(&record->clock, dot) &&
                               kv_record_find(record, dot) == NULL);

    struct kv_version *version = add_version(record);
    version->mark = (struct kv_mark){dot, record->rank - read_bounded(reader, record->rank)};
    version->written_ns = (int64_t)read_u64(reader);
    version->checksum = read_u64(reader);
    version->size = read_bounded(reader, KV_VALUE_SIZE_MAX);
    const uint8_t presence = read_u8(reader);
    reader_require(reader, presence <= KV_VALUE_HERE);
    reader_require(reader, record->count == 1 || compare_versions(version - 1, version) < 0);
    if (presence == KV_VALUE_APART)
        version->presence = KV_VALUE_APART;
    if (presence == KV_VALUE_HERE)
        reader_require(reader, kv_version_fill(version, read_slice(reader, version->size)));
}

void kv_record_decode(struct kv_record *record, struct reader *reader)
{
    *record = (struct kv_record){0};
    reader_require(reader, read_u8(reader) == RECORD_FORMAT);
    clock_decode(&record->clock, reader);
    record->rank = read_varint(reader);
    record->pruned_rank = read_bounded(reader, record->rank);
    for (size_t left = read_bounded(reader, KV_ENCODED_VERSIONS_MAX); left > 0 && !reader->failed;
         left--)
        decode_version(record, reader);
}

uint64_t kv_record_digest(const struct kv_record *record, uint64_t seed)
{
    struct buffer head = {0};

    buffer_reserve(&head, USUAL_HEAD_BYTES);
    kv_record_encode(record, (struct kv_choice){0}, NULL, &head);
    const uint64_t digest = XXH3_64bits_withSeed(head.data, head.size, seed);
    buffer_free(&head);
    return digest;
}

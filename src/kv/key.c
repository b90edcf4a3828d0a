/* Keys, and the text forms of marks and contexts. */
#include "src/kv/state.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <xxhash.h>

enum {
    CONTEXT_FORMAT = 1,
    CONTEXT_TEXT_MAX = 64 * 1024,
    MARK_NUMBER_DIGITS = 16,
};

int kv_key_make(struct kv_key *key, struct kv_store *store, struct slice name, struct error *err)
{
    if (name_check(name, err) != 0)
        return error_wrap(err, "bad key");
    if (slice_equal(name, slice_text(KV_CONFLICTS_NAME)))
        return error_set(err, EINVAL, "'" KV_CONFLICTS_NAME "' cannot be a key; choose another");

    const char *store_name = store->collection->name;
    const struct slice parts[] = {slice_of(store_name, strlen(store_name) + 1), name};
    const struct hash hash = hash_parts("replfs key position", parts, COUNT_OF(parts));
    *key = kv_key_at(store, (struct kv_address){.position = hash_tag(&hash), .name = name});
    return 0;
}

struct kv_key kv_key_at(struct kv_store *store, struct kv_address address)
{
    struct kv_key key = {
        .store = store,
        .position = address.position,
        .size = MIN(address.name.size, (size_t)NAME_SIZE_MAX),
    };

    if (key.size > 0)
        memcpy(key.name, address.name.data, key.size);
    return key;
}

struct slice kv_key_name(const struct kv_key *key)
{
    return slice_of(key->name, key->size);
}

struct kv_address kv_key_address(const struct kv_key *key)
{
    return (struct kv_address){key->store->collection->id, key->position, kv_key_name(key)};
}

uint64_t kv_key_id(const struct kv_key *key)
{
    return key->store->collection->id ^ key->position;
}

uint64_t kv_key_seed(struct kv_address address)
{
    return XXH3_64bits_withSeed(address.name.data, address.name.size,
                                address.store ^ address.position);
}

void kv_key_encode(const struct kv_key *key, struct buffer *out)
{
    buffer_put_u64(out, key->store->collection->id);
    buffer_put_sized(out, kv_key_name(key));
}

bool kv_key_decode(struct kv_key *key, const struct kv *kv, struct reader *reader)
{
    struct kv_store *store = kv_store_by_id(kv, read_u64(reader));
    const struct slice name = read_sized(reader, NAME_SIZE_MAX);
    struct error err;

    if (store == NULL || reader->failed)
        return false;
    reader_require(reader, kv_key_make(key, store, name, &err) == 0);
    return !reader->failed;
}

struct kv_key_label kv_key_label(const struct kv_key *key)
{
    struct kv_key_label label;

    snprintf(label.text, sizeof label.text, "'%.120s' in %.64s", shown(key->name).text,
             shown(key->store->collection->name).text);
    return label;
}

struct label kv_mark_format(struct kv_mark mark)
{
    struct label label;

    snprintf(label.text, sizeof label.text, "%016" PRIx64 "-%016" PRIx64 "-%" PRIx64, mark.rank,
             mark.dot.actor, mark.dot.counter);
    return label;
}

int kv_mark_parse(const char *text, struct kv_mark *out, struct error *err)
{
    uint64_t *const numbers[] = {&out->rank, &out->dot.actor, &out->dot.counter};
    const char *rest = text;

    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        const size_t digits = strspn(rest, "0123456789abcdef");
        if (digits == 0 || digits > MARK_NUMBER_DIGITS ||
            rest[digits] != (i + 1 < COUNT_OF(numbers) ? '-' : '\0'))
            return error_set(err, EINVAL, "'%.80s' is no version; give one that a reply named",
                             shown(text).text);
        *numbers[i] = strtoull(rest, NULL, 16);
        rest += digits + 1;
    }
    return 0;
}

static uint32_t context_check(const struct kv_key *key, struct slice bytes)
{
    return (uint32_t)XXH3_64bits_withSeed(bytes.data, bytes.size, kv_key_seed(kv_key_address(key)));
}

void kv_context_format(const struct kv_key *key, const struct kv_context *seen, struct buffer *out)
{
    struct buffer bytes = {0};

    buffer_put_u8(&bytes, CONTEXT_FORMAT);
    dots_encode(&seen->clock, &bytes);
    buffer_put_varint(&bytes, seen->extra.counter);
    if (seen->extra.counter != 0)
        buffer_put_u64(&bytes, seen->extra.actor);
    buffer_put_u32(&bytes, context_check(key, buffer_slice(&bytes)));
    text_put_hex(buffer_slice(&bytes), out);
    buffer_free(&bytes);
}

int kv_context_parse(const struct kv_key *key, const char *text, struct kv_context *out,
                     struct error *err)
{
    const struct slice hex = text_trim(slice_text(text));
    const size_t size = MIN(hex.size, (size_t)CONTEXT_TEXT_MAX) / 2;
    uint8_t *bytes = allocate(size + 1);
    struct reader reader = reader_of(slice_of(bytes, size));

    *out = (struct kv_context){0};
    reader_require(&reader, hex_parse(hex, bytes, size));
    reader_require(&reader, read_u8(&reader) == CONTEXT_FORMAT);
    clock_decode(&out->clock, &reader);
    out->extra.counter = read_varint(&reader);
    if (out->extra.counter != 0)
        out->extra.actor = read_u64(&reader);
    const uint32_t expected = context_check(key, slice_of(bytes, size - reader.rest.size));
    reader_require(&reader, read_u32(&reader) == expected);
    free(bytes);
    if (reader_done(&reader))
        return 0;
    dots_free(&out->clock);
    return error_set(err, EINVAL, "the context is not one of %s; get the key again and use its own",
                     kv_key_label(key).text);
}

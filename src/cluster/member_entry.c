#include "src/cluster/private.h"

#include <ctype.h>
#include <string.h>

enum {
    ENTRY_FORMAT = 1,
    FLAG_KEEP_ALL = 1,
    FLAG_CLONED = 2,
};

struct member_key member_key(const struct public_key *id, enum standing standing)
{
    const struct slice prefix = slice_text(MEMBER_PREFIX);
    struct member_key key;

    memcpy(key.bytes, prefix.data, prefix.size);
    memcpy(key.bytes + prefix.size, id->bytes, KEY_SIZE);
    key.bytes[prefix.size + KEY_SIZE] = (uint8_t)standing;
    return key;
}

bool member_key_parse(struct slice key, struct public_key *id, enum standing *standing)
{
    const struct slice prefix = slice_text(MEMBER_PREFIX);
    struct reader reader = reader_of(key);

    reader_require(&reader, slice_equal(read_slice(&reader, prefix.size), prefix));
    read_into(&reader, id->bytes, KEY_SIZE);
    *standing = (enum standing)read_bounded(&reader, STANDING_GONE);
    return reader_done(&reader);
}

bool address_valid(struct slice address)
{
    for (size_t i = 0; i < address.size; i++) {
        const uint8_t byte = address.data[i];
        if (!isalnum(byte) && (byte == '\0' || strchr(".:-_[]%", byte) == NULL))
            return false;
    }
    return address.size <= ADDRESS_SIZE_MAX;
}

void member_entry_encode(const struct member_entry *entry, struct buffer *out)
{
    buffer_put_u8(out, ENTRY_FORMAT);
    buffer_put_sized(out, slice_text(entry->name));
    buffer_put_sized(out, slice_text(entry->address));
    buffer_put_varint(out,
                      (entry->keep_all ? FLAG_KEEP_ALL : 0U) | (entry->cloned ? FLAG_CLONED : 0U));
    buffer_put_u64(out, entry->run);
    buffer_put_u64(out, entry->replaces_run);
}

/* Reads a sized text into `out`, which has room for `max` bytes and is zeroed. */
static void read_text(struct reader *reader, char *out, size_t max)
{
    const size_t size = (size_t)read_bounded(reader, max);

    read_into(reader, out, size);
    reader_require(reader, strlen(out) == size);
}

bool member_entry_decode(struct member_entry *entry, struct slice value)
{
    struct reader reader = reader_of(value);

    *entry = (struct member_entry){0};
    reader_require(&reader, read_u8(&reader) == ENTRY_FORMAT);
    read_text(&reader, entry->name, NODE_NAME_SIZE_MAX);
    read_text(&reader, entry->address, ADDRESS_SIZE_MAX);
    const uint64_t flags = read_varint(&reader);
    entry->keep_all = (flags & FLAG_KEEP_ALL) != 0;
    entry->cloned = (flags & FLAG_CLONED) != 0;
    entry->run = read_u64(&reader);
    entry->replaces_run = read_u64(&reader);
    return !reader.failed && address_valid(slice_text(entry->address));
}

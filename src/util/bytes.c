#include "src/util/bytes.h"

#include "src/util/memory.h"

#include <assert.h>
#include <endian.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    VARINT_SIZE_MAX = 10
};

struct slice slice_text(const char *text)
{
    return slice_of(text, strlen(text));
}

struct slice slice_part(struct slice slice, size_t offset, size_t size)
{
    assert(offset <= slice.size && size <= slice.size - offset);
    return slice_of(offset > 0 ? slice.data + offset : slice.data, size);
}

int slice_compare(struct slice a, struct slice b)
{
    const size_t shared = MIN(a.size, b.size);
    const int order = shared > 0 ? memcmp(a.data, b.data, shared) : 0;

    return order != 0 ? order : COMPARE(a.size, b.size);
}

bool slice_equal(struct slice a, struct slice b)
{
    return a.size == b.size && slice_compare(a, b) == 0;
}

bool slice_starts_with(struct slice slice, struct slice prefix)
{
    return slice.size >= prefix.size && slice_equal(slice_part(slice, 0, prefix.size), prefix);
}

bool slice_ends_with(struct slice slice, struct slice suffix)
{
    return slice.size >= suffix.size &&
           slice_equal(slice_part(slice, slice.size - suffix.size, suffix.size), suffix);
}

uint64_t load_u64(const uint8_t bytes[static 8])
{
    uint64_t value;

    memcpy(&value, bytes, sizeof value);
    return be64toh(value);
}

void store_u64(uint8_t bytes[static 8], uint64_t value)
{
    const uint64_t big = htobe64(value);

    memcpy(bytes, &big, sizeof big);
}

void buffer_free(struct buffer *buffer)
{
    free(buffer->data);
    *buffer = (struct buffer){0};
}

struct buffer buffer_take(struct buffer *buffer)
{
    const struct buffer taken = *buffer;

    *buffer = (struct buffer){0};
    return taken;
}

uint8_t *buffer_reserve(struct buffer *buffer, size_t size)
{
    if (buffer->data == NULL || size > buffer->capacity - buffer->size) {
        const size_t doubled = MAX(buffer->capacity * 2, 64);
        buffer->capacity = MAX(buffer->size + size, doubled);
        buffer->data = reallocate(buffer->data, buffer->capacity, 1);
    }
    return buffer->data + buffer->size;
}

const char *buffer_text(struct buffer *buffer)
{
    *buffer_reserve(buffer, 1) = '\0';
    return (const char *)buffer->data;
}

void buffer_put(struct buffer *buffer, const void *data, size_t size)
{
    if (size > 0) {
        memcpy(buffer_reserve(buffer, size), data, size);
        buffer->size += size;
    }
}

void buffer_put_slice(struct buffer *buffer, struct slice slice)
{
    buffer_put(buffer, slice.data, slice.size);
}

void buffer_put_u8(struct buffer *buffer, uint8_t value)
{
    buffer_put(buffer, &value, sizeof value);
}

void buffer_put_u32(struct buffer *buffer, uint32_t value)
{
    const uint32_t big = htobe32(value);

    buffer_put(buffer, &big, sizeof big);
}

void buffer_put_u64(struct buffer *buffer, uint64_t value)
{
    store_u64(buffer_reserve(buffer, sizeof value), value);
    buffer->size += sizeof value;
}

void buffer_put_varint(struct buffer *buffer, uint64_t value)
{
    uint8_t *out = buffer_reserve(buffer, VARINT_SIZE_MAX);
    size_t size = 0;

    for (; value >= 0x80; value >>= 7)
        out[size++] = (uint8_t)(value | 0x80);
    out[size++] = (uint8_t)value;
    buffer->size += size;
}

void buffer_put_sized(struct buffer *buffer, struct slice slice)
{
    buffer_put_varint(buffer, slice.size);
    buffer_put_slice(buffer, slice);
}

void buffer_print(struct buffer *buffer, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    const int length = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    assert(length >= 0);

    const size_t room = (size_t)length + 1;
    va_start(arguments, format);
    vsnprintf((char *)buffer_reserve(buffer, room), room, format, arguments);
    va_end(arguments);
    buffer->size += (size_t)length;
}

void reader_require(struct reader *reader, bool condition)
{
    if (!condition)
        *reader = (struct reader){.failed = true};
}

struct slice read_slice(struct reader *reader, size_t size)
{
    reader_require(reader, size <= reader->rest.size);
    if (reader->failed)
        return (struct slice){0};
    const struct slice taken = slice_part(reader->rest, 0, size);
    reader->rest = slice_part(reader->rest, size, reader->rest.size - size);
    return taken;
}

void read_into(struct reader *reader, void *out, size_t size)
{
    const struct slice taken = read_slice(reader, size);

    if (taken.size > 0)
        memcpy(out, taken.data, size);
    else
        memset(out, 0, size);
}

uint8_t read_u8(struct reader *reader)
{
    const struct slice taken = read_slice(reader, 1);

    return taken.size > 0 ? taken.data[0] : 0;
}

uint32_t read_u32(struct reader *reader)
{
    uint32_t big;

    read_into(reader, &big, sizeof big);
    return be32toh(big);
}

uint64_t read_u64(struct reader *reader)
{
    uint8_t bytes[8];

    read_into(reader, bytes, sizeof bytes);
    return load_u64(bytes);
}

uint64_t read_varint(struct reader *reader)
{
    uint64_t value = 0;

    for (unsigned shift = 0; shift < 64; shift += 7) {
        const uint8_t byte = read_u8(reader);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80) {
            reader_require(reader, (byte != 0 || shift == 0) && (shift < 63 || byte == 1));
            return reader->failed ? 0 : value;
        }
    }
    reader_require(reader, false);
    return 0;
}

uint64_t read_bounded(struct reader *reader, uint64_t max)
{
    const uint64_t value = read_varint(reader);

    reader_require(reader, value <= max);
    return reader->failed ? 0 : value;
}

struct slice read_sized(struct reader *reader, size_t max)
{
    return read_slice(reader, (size_t)read_bounded(reader, max));
}

bool reader_more(const struct reader *reader)
{
    return !reader->failed && reader->rest.size > 0;
}

bool reader_done(const struct reader *reader)
{
    return !reader->failed && reader->rest.size == 0;
}

/* Byte strings: borrowed slices, growing buffers, and the one reader of untrusted bytes.
 * Fixed-width integers are big-endian; a varint is unsigned LEB128 in its shortest form. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct slice {
    const uint8_t *data;
    size_t size;
};

static inline struct slice slice_of(const void *data, size_t size)
{
    return (struct slice){.data = data, .size = size};
}

/* The bytes of a C string, without its NUL. */
struct slice slice_text(const char *text);
/* `size` bytes from `offset`, both of which must lie inside. */
struct slice slice_part(struct slice slice, size_t offset, size_t size);
bool slice_equal(struct slice a, struct slice b);
int slice_compare(struct slice a, struct slice b);
bool slice_starts_with(struct slice slice, struct slice prefix);
bool slice_ends_with(struct slice slice, struct slice suffix);

/* Owns its bytes. Zeroed is empty. */
struct buffer {
    uint8_t *data;
    size_t size;
    size_t capacity;
};

static inline struct slice buffer_slice(const struct buffer *buffer)
{
    return slice_of(buffer->data, buffer->size);
}

void buffer_free(struct buffer *buffer);
/* Returns the contents and leaves `buffer` empty. */
struct buffer buffer_take(struct buffer *buffer);
/* Makes room for `size` more bytes and returns where they go; the caller adds to `size`. */
uint8_t *buffer_reserve(struct buffer *buffer, size_t size) __attribute__((returns_nonnull));
/* The contents with a NUL after them, valid until the next change. */
const char *buffer_text(struct buffer *buffer);
void buffer_put(struct buffer *buffer, const void *data, size_t size);
void buffer_put_slice(struct buffer *buffer, struct slice slice);
void buffer_put_u8(struct buffer *buffer, uint8_t value);
void buffer_put_u32(struct buffer *buffer, uint32_t value);
void buffer_put_u64(struct buffer *buffer, uint64_t value);
void buffer_put_varint(struct buffer *buffer, uint64_t value);
/* A varint size, then the bytes. */
void buffer_put_sized(struct buffer *buffer, struct slice slice);
void buffer_print(struct buffer *buffer, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Reads past the end or past a limit set `failed` for good and give zeros, so a parser reads all
 * its fields and checks once. */
struct reader {
    struct slice rest;
    bool failed;
};

static inline struct reader reader_of(struct slice slice)
{
    return (struct reader){.rest = slice};
}

uint8_t read_u8(struct reader *reader);
uint32_t read_u32(struct reader *reader);
uint64_t read_u64(struct reader *reader);
uint64_t read_varint(struct reader *reader);
/* A varint of at most `max`. */
uint64_t read_bounded(struct reader *reader, uint64_t max);
struct slice read_slice(struct reader *reader, size_t size);
/* What buffer_put_sized wrote, of at most `max` bytes. */
struct slice read_sized(struct reader *reader, size_t max);
void read_into(struct reader *reader, void *out, size_t size);
/* Fails the reader unless `condition` holds. */
void reader_require(struct reader *reader, bool condition);
/* Nothing failed and bytes remain. */
bool reader_more(const struct reader *reader);
/* Nothing failed and no byte remains. */
bool reader_done(const struct reader *reader);

uint64_t load_u64(const uint8_t bytes[static 8]);
void store_u64(uint8_t bytes[static 8], uint64_t value);

/* The layout of a database's pages and of its write-ahead log. See docs/formats/store.md. */
#pragma once

#include "src/util/bytes.h"

#include <xxhash.h>

enum {
    PAGE_BYTES = 4096,
    PAGE_CHECKSUM_BYTES = 8,
    PAGE_USABLE_BYTES = PAGE_BYTES - PAGE_CHECKSUM_BYTES,
    /* SQLite keeps its locks at 1 GiB and never writes the page there. */
    PAGE_OF_LOCKS = (1 << 30) / PAGE_BYTES + 1,
    DATABASE_HEADER_BYTES = 100,
    PAGE_COUNT_OFFSET = 28,
    USER_VERSION_OFFSET = 60,
    WAL_HEADER_BYTES = 32,
    WAL_SALT_OFFSET = 16,
    FRAME_HEADER_BYTES = 24,
    FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES,
};

/* Seeded with the page's number, so that a page in the wrong place fails too. */
static inline uint64_t page_checksum(const uint8_t *page, uint64_t number)
{
    return XXH3_64bits_withSeed(page, PAGE_USABLE_BYTES, number);
}

static inline bool page_sound(const uint8_t *page, uint64_t number)
{
    return load_u64(page + PAGE_USABLE_BYTES) == page_checksum(page, number);
}

static inline uint32_t page_u32(const uint8_t *bytes)
{
    struct reader reader = reader_of(slice_of(bytes, sizeof(uint32_t)));

    return read_u32(&reader);
}

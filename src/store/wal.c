#include "src/store/wal.h"

#include "src/store/page.h"
#include "src/util/memory.h"

#include <endian.h>
#include <string.h>
#include <unistd.h>

enum {
    WAL_MAGIC = 0x377f0682, /* Plus one if its checksums read words as big-endian. */
    MARK_VERSION = 1,
    MARK_CHECKED_BYTES = 16,
    MARK_BYTES = MARK_CHECKED_BYTES + 8,
};

/* SQLite's running checksum over the header and all frames. */
struct running_sum {
    bool big_endian;
    uint32_t first;
    uint32_t second;
};

static void sum_add(struct running_sum *sum, const uint8_t *bytes, size_t size)
{
    uint32_t words[2];

    for (size_t at = 0; at < size; at += sizeof words) {
        memcpy(words, bytes + at, sizeof words);
        sum->first += (sum->big_endian ? be32toh(words[0]) : le32toh(words[0])) + sum->second;
        sum->second += (sum->big_endian ? be32toh(words[1]) : le32toh(words[1])) + sum->first;
    }
}

static bool sum_matches(const struct running_sum *sum, const uint8_t *stored)
{
    return load_u64(stored) == ((uint64_t)sum->first << 32 | sum->second);
}

struct wal_contents wal_read(int fd)
{
    struct wal_contents contents = {0};
    uint8_t frame[FRAME_BYTES];

    if (fd < 0 || pread(fd, frame, WAL_HEADER_BYTES, 0) != WAL_HEADER_BYTES ||
        (page_u32(frame) & ~1U) != WAL_MAGIC)
        return contents;
    struct running_sum sum = {.big_endian = (page_u32(frame) & 1) != 0};
    sum_add(&sum, frame, WAL_HEADER_BYTES - 8);
    if (!sum_matches(&sum, frame + WAL_HEADER_BYTES - 8))
        return contents;
    contents.has_header = true;
    contents.committed.salt = load_u64(frame + WAL_SALT_OFFSET);

    for (size_t count = 0;; count++) {
        const off_t offset = WAL_HEADER_BYTES + (off_t)count * FRAME_BYTES;
        if (pread(fd, frame, FRAME_BYTES, offset) != FRAME_BYTES || page_u32(frame) == 0 ||
            load_u64(frame + 8) != contents.committed.salt)
            return contents;
        sum_add(&sum, frame, 8);
        sum_add(&sum, frame + FRAME_HEADER_BYTES, PAGE_BYTES);
        if (!sum_matches(&sum, frame + 16))
            return contents;
        contents.page_numbers = grow(contents.page_numbers, count, sizeof(uint32_t));
        contents.page_numbers[count] = page_u32(frame);
        if (page_u32(frame + 4) != 0) {
            contents.database_pages = page_u32(frame + 4);
            contents.committed.frames = count + 1;
        }
    }
}

void wal_mark_write(int mark_fd, struct wal_extent extent)
{
    uint8_t mark[MARK_BYTES];

    store_u64(mark, extent.salt);
    store_u64(mark + 8, extent.frames);
    store_u64(mark + MARK_CHECKED_BYTES,
              XXH3_64bits_withSeed(mark, MARK_CHECKED_BYTES, MARK_VERSION));
    /* A failure leaves a mark that lags, which is allowed. */
    const ssize_t written UNUSED = pwrite(mark_fd, mark, sizeof mark, 0);
}

bool wal_lost_commits(int wal_fd, int mark_fd)
{
    uint8_t mark[MARK_BYTES];

    if (pread(mark_fd, mark, sizeof mark, 0) != MARK_BYTES || load_u64(mark + 8) == 0 ||
        load_u64(mark + MARK_CHECKED_BYTES) !=
            XXH3_64bits_withSeed(mark, MARK_CHECKED_BYTES, MARK_VERSION))
        return false;
    const struct wal_contents contents = wal_read(wal_fd);
    free(contents.page_numbers);
    /* Another salt is a later pass, which starts only once the earlier one is checkpointed. */
    return !contents.has_header || (contents.committed.salt == load_u64(mark) &&
                                    contents.committed.frames < load_u64(mark + 8));
}

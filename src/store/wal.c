#include "src/store/wal.h"

#include "src/store/files.h"
#include "src/store/page.h"
#include "src/util/memory.h"

#include <endian.h>
#include <fcntl.h>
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

/* Compares with the stored sum, and goes on from that, so that each frame is judged alone. */
static bool sum_settle(struct running_sum *sum, const uint8_t *stored)
{
    const bool matches = sum->first == page_u32(stored) && sum->second == page_u32(stored + 4);

    sum->first = page_u32(stored);
    sum->second = page_u32(stored + 4);
    return matches;
}

struct wal_contents wal_read(int fd, struct wal_extent vouched)
{
    struct wal_contents contents = {0};
    uint8_t frame[FRAME_BYTES];

    if (fd < 0 || pread(fd, frame, WAL_HEADER_BYTES, 0) != WAL_HEADER_BYTES)
        return contents;
    struct running_sum sum = {.big_endian = (page_u32(frame) & 1) != 0};
    sum_add(&sum, frame, WAL_HEADER_BYTES - 8);
    contents.has_header =
        sum_settle(&sum, frame + WAL_HEADER_BYTES - 8) && (page_u32(frame) & ~1U) == WAL_MAGIC;
    if (!contents.has_header && vouched.frames == 0)
        return contents;
    const uint64_t salt = contents.has_header ? load_u64(frame + WAL_SALT_OFFSET) : vouched.salt;
    const uint64_t vouched_frames = salt == vouched.salt ? vouched.frames : 0;
    contents.committed.salt = salt;

    for (size_t count = 0;; count++) {
        const off_t offset = WAL_HEADER_BYTES + (off_t)count * FRAME_BYTES;
        if (pread(fd, frame, FRAME_BYTES, offset) != FRAME_BYTES)
            return contents;
        sum_add(&sum, frame, 8);
        sum_add(&sum, frame + FRAME_HEADER_BYTES, PAGE_BYTES);
        const bool sound =
            sum_settle(&sum, frame + 16) && page_u32(frame) != 0 && load_u64(frame + 8) == salt;
        if (!sound && count >= vouched_frames)
            return contents;
        contents.frames = grow(contents.frames, count, sizeof *contents.frames);
        contents.frames[count] = (struct wal_frame){.page = page_u32(frame), .sound = sound};
        if ((sound && page_u32(frame + 4) != 0) || count + 1 == vouched_frames)
            contents.committed.frames = count + 1;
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

struct wal_extent wal_mark_read(const char *path)
{
    uint8_t mark[MARK_BYTES];
    const int fd = open(file_name(path, MARK_SUFFIX).text, O_RDONLY | O_CLOEXEC);

    if (fd < 0)
        return (struct wal_extent){0};
    const bool sound = pread(fd, mark, sizeof mark, 0) == MARK_BYTES &&
                       load_u64(mark + MARK_CHECKED_BYTES) ==
                           XXH3_64bits_withSeed(mark, MARK_CHECKED_BYTES, MARK_VERSION);
    close(fd);
    return sound ? (struct wal_extent){load_u64(mark), load_u64(mark + 8)} : (struct wal_extent){0};
}

bool wal_lost_commits(const char *path)
{
    const struct wal_extent mark = wal_mark_read(path);

    if (mark.frames == 0)
        return false;
    const int fd = open(file_name(path, WAL_SUFFIX).text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT;
    const struct wal_contents found = wal_read(fd, (struct wal_extent){0});
    close(fd);
    free(found.frames);
    /* Another salt is a later pass, which starts only once the earlier one is checkpointed. */
    return !found.has_header ||
           (found.committed.salt == mark.salt && found.committed.frames < mark.frames);
}

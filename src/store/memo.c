#include "src/store/memo.h"

#include "src/store/connection.h"
#include "src/store/files.h"
#include "src/util/memory.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

/* A sector each, so that a power cut tears none. The first is the mark's. */
enum {
    SLOT_BYTES = 512,
    SLOT_CHECKED_BYTES = SLOT_BYTES - 8,
};

static off_t offset_of(uint32_t number)
{
    return ((off_t)number + 1) * SLOT_BYTES;
}

static bool slot_sound(const uint8_t *slot, uint32_t number)
{
    return load_u64(slot + SLOT_CHECKED_BYTES) ==
           XXH3_64bits_withSeed(slot, SLOT_CHECKED_BYTES, number);
}

void memo_put(struct sql *sql, uint32_t number, uint64_t rank, struct slice value)
{
    struct memos *pending = sql_memos(sql);
    const struct memo *last = pending->count > 0 ? &pending->memos[pending->count - 1] : NULL;

    if (value.size > MEMO_SIZE_MAX)
        return;
    if (last == NULL || last->number != number || last->rank > rank)
        pending->memos = grow(pending->memos, pending->count++, sizeof *pending->memos);
    struct memo *memo = &pending->memos[pending->count - 1];
    *memo = (struct memo){.number = number, .rank = rank, .size = value.size};
    if (value.size > 0)
        memcpy(memo->value, value.data, value.size);
}

static void memo_write(const struct memo *memo, int fd)
{
    uint8_t slot[SLOT_BYTES];

    if (pread(fd, slot, sizeof slot, offset_of(memo->number)) == SLOT_BYTES &&
        slot_sound(slot, memo->number) && load_u64(slot) > memo->rank)
        return;
    memset(slot, 0, sizeof slot);
    store_u64(slot, memo->rank);
    store_u64(slot + 8, memo->size);
    memcpy(slot + 16, memo->value, memo->size);
    store_u64(slot + SLOT_CHECKED_BYTES,
              XXH3_64bits_withSeed(slot, SLOT_CHECKED_BYTES, memo->number));
    /* A failure leaves a memo that lags, which is allowed. */
    const ssize_t written UNUSED = pwrite(fd, slot, sizeof slot, offset_of(memo->number));
}

void memos_write(struct sql *sql, int mark_fd)
{
    const struct memos *pending = sql_memos(sql);

    for (size_t i = 0; mark_fd >= 0 && i < pending->count; i++)
        memo_write(&pending->memos[i], mark_fd);
    memos_drop(sql);
}

void memos_drop(struct sql *sql)
{
    struct memos *pending = sql_memos(sql);

    free(pending->memos);
    *pending = (struct memos){0};
}

static int import_slot(struct sql *sql, uint32_t number, const uint8_t *slot, struct error *err)
{
    struct reader reader = reader_of(slice_of(slot, SLOT_CHECKED_BYTES));
    struct query query = query_start(sql, "INSERT INTO memos VALUES (?, ?, ?)");

    query_bind_u64(&query, number);
    query_bind_u64(&query, read_u64(&reader));
    const uint64_t size = read_u64(&reader);
    query_bind_blob(&query, read_slice(&reader, MIN(size, (uint64_t)MEMO_SIZE_MAX)));
    return query_run(&query, err);
}

int memos_import(struct sql *sql, const char *path, struct error *err)
{
    uint8_t slot[SLOT_BYTES];
    const int fd = open(file_name(path, MARK_SUFFIX).text, O_RDONLY | O_CLOEXEC);
    int code = sql_script(sql, "CREATE TABLE memos (number INTEGER PRIMARY KEY, rank, value)", err);

    if (fd < 0)
        return code;
    for (uint32_t number = 0;
         code == 0 && pread(fd, slot, sizeof slot, offset_of(number)) == SLOT_BYTES; number++)
        if (slot_sound(slot, number))
            code = import_slot(sql, number, slot, err);
    close(fd);
    return code;
}

#include "src/store/vfs.h"

#include "src/store/page.h"
#include "src/util/memory.h"

#include <errno.h>
#include <pthread.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>

enum {
    GATHER_BYTES = 30 * FRAME_BYTES, /* SQLite's own VFS takes less than 128 KiB at once. */
    ALLOCATION_BYTES = 64 * PAGE_BYTES,
};

struct file {
    sqlite3_file public;
    struct vfs *vfs;
    bool is_wal;
    bool of_writer;
    sqlite3_file real[]; /* The base's file, of the size that the base states. */
};

struct vfs {
    sqlite3_vfs public;
    sqlite3_vfs *base;
    char name[32];

    /* The checksum of each frame's page; 0 if unknown. They cannot be in the WAL itself, whose own
     * checksums are made before a page gets here and are looked at only after a crash. */
    pthread_mutex_t frames_lock;
    uint64_t *frame_sums;
    size_t frame_capacity;

    /* The rest belongs to the writer. */
    struct file *database;
    struct file *wal;
    struct vfs_state state;
    uint64_t spare_bytes;
    bool spare_allowed;
    bool spare_whole;
    int64_t unsynced_frame; /* The offset of the first frame since the last fsync, or 0. */
    int64_t last_frame;
    bool checkpointing;
    int late_status; /* Of a checkpoint's last write, which SQLite takes for done. */
    struct file *gathered_for;
    int64_t gathered_offset;
    int gathered_size;
    uint8_t gathered[GATHER_BYTES];
};

static struct file *file_of(sqlite3_file *public)
{
    return CONTAINER_OF(public, struct file, public);
}

static sqlite3_file *real_of(sqlite3_file *public)
{
    return file_of(public)->real;
}

/* Some filesystems report a full disk only at fsync, and a quota is as good as a full disk. */
static int with_cause(sqlite3_file *real, int status)
{
    int cause = 0;

    if ((status & 0xff) == SQLITE_IOERR)
        real->pMethods->xFileControl(real, SQLITE_FCNTL_LAST_ERRNO, &cause);
    return cause == ENOSPC || cause == EDQUOT || cause == EFBIG ? SQLITE_FULL : status;
}

static int write_real(struct file *file, const void *data, int size, int64_t offset)
{
    return with_cause(file->real, file->real->pMethods->xWrite(file->real, data, size, offset));
}

static int write_gathered(struct file *file)
{
    struct vfs *vfs = file->vfs;

    if (!file->of_writer || vfs->gathered_size == 0)
        return SQLITE_OK;
    const int size = vfs->gathered_size;
    vfs->gathered_size = 0;
    return write_real(vfs->gathered_for, vfs->gathered, size, vfs->gathered_offset);
}

static int gather(struct file *file, const uint8_t *data, int size, int64_t offset)
{
    struct vfs *vfs = file->vfs;

    if (vfs->gathered_size > 0 &&
        (file != vfs->gathered_for || offset != vfs->gathered_offset + vfs->gathered_size ||
         vfs->gathered_size + size > GATHER_BYTES)) {
        const int status = write_gathered(file);
        if (status != SQLITE_OK)
            return status;
    }
    if (vfs->gathered_size == 0) {
        vfs->gathered_for = file;
        vfs->gathered_offset = offset;
    }
    memcpy(vfs->gathered + vfs->gathered_size, data, (size_t)size);
    vfs->gathered_size += size;
    return SQLITE_OK;
}

/* Whether `offset` lies `within` bytes into some frame. */
static bool in_frame_at(int64_t offset, int64_t within)
{
    return offset >= WAL_HEADER_BYTES && (offset - WAL_HEADER_BYTES) % FRAME_BYTES == within;
}

/* Sets the checksum of the frame at `offset` if it has none or `replace` is set, and tells whether
 * `page` matches it. */
static bool note_frame(struct vfs *vfs, int64_t offset, const uint8_t *page, bool replace)
{
    const size_t index = (size_t)(offset - WAL_HEADER_BYTES) / FRAME_BYTES;
    const uint64_t sum = page_checksum(page, index) | 1;

    pthread_mutex_lock(&vfs->frames_lock);
    if (index >= vfs->frame_capacity) {
        const size_t capacity = 2 * index + 1;
        vfs->frame_sums = reallocate(vfs->frame_sums, capacity, sizeof sum);
        memset(vfs->frame_sums + vfs->frame_capacity, 0,
               (capacity - vfs->frame_capacity) * sizeof sum);
        vfs->frame_capacity = capacity;
    }
    if (replace || vfs->frame_sums[index] == 0)
        vfs->frame_sums[index] = sum;
    const bool matches = vfs->frame_sums[index] == sum;
    pthread_mutex_unlock(&vfs->frames_lock);
    return matches;
}

static int read_wal(struct file *file, uint8_t *data, int size, int64_t offset)
{
    int status = file->of_writer && !file->vfs->checkpointing ? write_gathered(file) : SQLITE_OK;

    if (status == SQLITE_OK)
        status = file->real->pMethods->xRead(file->real, data, size, offset);
    if (status == SQLITE_IOERR_SHORT_READ)
        return SQLITE_IOERR_DATA;
    if (status != SQLITE_OK)
        return status;
    /* SQLite reads whole frames when it recovers, and then checks them itself. */
    if (size == FRAME_BYTES && in_frame_at(offset, 0))
        note_frame(file->vfs, offset, data + FRAME_HEADER_BYTES, false);
    if (size == PAGE_BYTES && !note_frame(file->vfs, offset, data, false))
        return SQLITE_IOERR_DATA;
    return SQLITE_OK;
}

static int file_read(sqlite3_file *public, void *data, int size, sqlite3_int64 offset)
{
    struct file *file = file_of(public);

    if (file->is_wal)
        return read_wal(file, data, size, offset);
    const int status = file->real->pMethods->xRead(file->real, data, size, offset);
    /* A peek at the header is followed by a read of its whole page. */
    if (size <= DATABASE_HEADER_BYTES || (status != SQLITE_OK && status != SQLITE_IOERR_SHORT_READ))
        return status;
    return size == PAGE_BYTES && page_sound(data, (uint64_t)offset / PAGE_BYTES + 1)
               ? SQLITE_OK
               : SQLITE_IOERR_DATA;
}

static bool allocate_file(struct vfs *vfs, uint64_t bytes)
{
    sqlite3_file *real = vfs->database->real;
    sqlite3_int64 wanted = (sqlite3_int64)roundup(bytes, (uint64_t)ALLOCATION_BYTES);

    if (bytes <= vfs->state.file_bytes)
        return true;
    if (real->pMethods->xFileControl(real, SQLITE_FCNTL_SIZE_HINT, &wanted) != SQLITE_OK)
        return false;
    vfs->state.file_bytes = (uint64_t)wanted;
    return true;
}

bool vfs_make_room(struct vfs *vfs, uint64_t pages, uint64_t more)
{
    return allocate_file(vfs, pages * PAGE_BYTES + vfs->spare_bytes + more);
}

static bool admit_commit(struct vfs *vfs, uint64_t pages)
{
    vfs->spare_whole = vfs_make_room(vfs, pages, 0);
    return vfs->spare_whole || (vfs->spare_allowed && allocate_file(vfs, pages * PAGE_BYTES));
}

static int write_wal(struct file *file, const uint8_t *data, int size, int64_t offset)
{
    struct vfs *vfs = file->vfs;

    if (file != vfs->wal || size > GATHER_BYTES)
        return SQLITE_IOERR_WRITE;
    if (offset == 0 && size == WAL_HEADER_BYTES) {
        vfs->state.wal_salt = load_u64(data + WAL_SALT_OFFSET);
    } else if (size == FRAME_HEADER_BYTES && in_frame_at(offset, 0)) {
        const uint32_t pages_after_commit = page_u32(data + sizeof(uint32_t));
        if (pages_after_commit != 0 && !admit_commit(vfs, pages_after_commit))
            return SQLITE_FULL;
        if (vfs->unsynced_frame == 0)
            vfs->unsynced_frame = offset;
        vfs->last_frame = offset;
    } else if (size == PAGE_BYTES && in_frame_at(offset, FRAME_HEADER_BYTES)) {
        note_frame(vfs, offset, data, true);
    }
    return gather(file, data, size, offset);
}

static int file_write(sqlite3_file *public, const void *data, int size, sqlite3_int64 offset)
{
    struct file *file = file_of(public);
    uint8_t page[PAGE_BYTES];

    if (file->is_wal)
        return write_wal(file, data, size, offset);
    if (size != PAGE_BYTES)
        return SQLITE_IOERR_WRITE;
    memcpy(page, data, PAGE_USABLE_BYTES);
    store_u64(page + PAGE_USABLE_BYTES, page_checksum(page, (uint64_t)offset / PAGE_BYTES + 1));
    return file->vfs->checkpointing ? gather(file, page, size, offset)
                                    : write_real(file, page, size, offset);
}

static int file_truncate(sqlite3_file *public, sqlite3_int64 size)
{
    struct file *file = file_of(public);
    struct vfs *vfs = file->vfs;
    const int status = vfs->late_status != SQLITE_OK ? vfs->late_status : write_gathered(file);

    /* A whole checkpoint goes on to truncate, so this is where it hears of its last write. */
    vfs->late_status = SQLITE_OK;
    if (status != SQLITE_OK)
        return status;
    if (file == vfs->database && vfs->wal != NULL) {
        const uint64_t kept =
            roundup((uint64_t)size + vfs->spare_bytes, (uint64_t)ALLOCATION_BYTES);
        vfs->state.file_pages = (uint64_t)size / PAGE_BYTES;
        if (kept >= vfs->state.file_bytes)
            return SQLITE_OK;
        size = (sqlite3_int64)kept;
    }
    if (file == vfs->database)
        vfs->state.file_bytes = (uint64_t)size;
    return file->real->pMethods->xTruncate(file->real, size);
}

static int file_sync(sqlite3_file *public, int flags)
{
    struct file *file = file_of(public);
    int status = write_gathered(file);

    if (status == SQLITE_OK)
        status = with_cause(file->real, file->real->pMethods->xSync(file->real, flags));
    if (status == SQLITE_OK && file == file->vfs->wal)
        file->vfs->unsynced_frame = 0;
    return status;
}

/* SQLite is not shown the spare bytes, or it would take them for pages of the database. */
static int file_size(sqlite3_file *public, sqlite3_int64 *size)
{
    struct file *file = file_of(public);
    uint8_t pages[sizeof(uint32_t)] = {0};
    int status = write_gathered(file);

    if (status == SQLITE_OK)
        status = file->real->pMethods->xFileSize(file->real, size);
    if (status != SQLITE_OK || file->is_wal || *size < PAGE_BYTES)
        return status;
    status = file->real->pMethods->xRead(file->real, pages, sizeof pages, PAGE_COUNT_OFFSET);
    if (page_u32(pages) != 0)
        *size = MIN(*size, (sqlite3_int64)page_u32(pages) * PAGE_BYTES);
    return status;
}

static int file_close(sqlite3_file *public)
{
    struct file *file = file_of(public);

    if (file == file->vfs->wal)
        file->vfs->wal = NULL;
    if (file == file->vfs->database)
        file->vfs->database = NULL;
    return file->real->pMethods->xClose(file->real);
}

static int file_control(sqlite3_file *public, int operation, void *argument)
{
    struct vfs *vfs = file_of(public)->vfs;

    if (operation == SQLITE_FCNTL_SIZE_HINT)
        return SQLITE_OK;
    if (operation == SQLITE_FCNTL_CKPT_START)
        vfs->checkpointing = true;
    if (operation == SQLITE_FCNTL_CKPT_DONE) {
        vfs->checkpointing = false;
        vfs->late_status = write_gathered(file_of(public));
    }
    return real_of(public)->pMethods->xFileControl(real_of(public), operation, argument);
}

static int file_characteristics(sqlite3_file *public)
{
    /* SQLite's default, made certain: without it a frame may be written in two parts. */
    return real_of(public)->pMethods->xDeviceCharacteristics(real_of(public)) |
           SQLITE_IOCAP_POWERSAFE_OVERWRITE;
}

static int file_lock(sqlite3_file *public, int level)
{
    return real_of(public)->pMethods->xLock(real_of(public), level);
}

static int file_unlock(sqlite3_file *public, int level)
{
    return real_of(public)->pMethods->xUnlock(real_of(public), level);
}

static int file_check_lock(sqlite3_file *public, int *held)
{
    return real_of(public)->pMethods->xCheckReservedLock(real_of(public), held);
}

static int file_sector_size(sqlite3_file *public)
{
    return real_of(public)->pMethods->xSectorSize(real_of(public));
}

static int index_map(sqlite3_file *public, int region, int size, int extend, void volatile **out)
{
    return real_of(public)->pMethods->xShmMap(real_of(public), region, size, extend, out);
}

static int index_lock(sqlite3_file *public, int offset, int count, int flags)
{
    return real_of(public)->pMethods->xShmLock(real_of(public), offset, count, flags);
}

static void index_barrier(sqlite3_file *public)
{
    real_of(public)->pMethods->xShmBarrier(real_of(public));
}

static int index_unmap(sqlite3_file *public, int remove)
{
    return real_of(public)->pMethods->xShmUnmap(real_of(public), remove);
}

/* Version 2 has no memory mapping, which would read past the checksums. */
static const sqlite3_io_methods file_methods = {
    .iVersion = 2,
    .xClose = file_close,
    .xRead = file_read,
    .xWrite = file_write,
    .xTruncate = file_truncate,
    .xSync = file_sync,
    .xFileSize = file_size,
    .xLock = file_lock,
    .xUnlock = file_unlock,
    .xCheckReservedLock = file_check_lock,
    .xFileControl = file_control,
    .xSectorSize = file_sector_size,
    .xDeviceCharacteristics = file_characteristics,
    .xShmMap = index_map,
    .xShmLock = index_lock,
    .xShmBarrier = index_barrier,
    .xShmUnmap = index_unmap,
};

static int adopt_database(struct vfs *vfs, struct file *file)
{
    int chunk = PAGE_BYTES; /* Without one, the base ignores requests to allocate. */
    sqlite3_int64 size = 0;
    const int status = file->real->pMethods->xFileSize(file->real, &size);

    file->real->pMethods->xFileControl(file->real, SQLITE_FCNTL_CHUNK_SIZE, &chunk);
    vfs->database = file;
    vfs->state.file_bytes = (uint64_t)size;
    return status;
}

static int open_file(sqlite3_vfs *public, const char *name, sqlite3_file *out, int flags,
                     int *out_flags)
{
    struct vfs *vfs = CONTAINER_OF(public, struct vfs, public);
    struct file *file = file_of(out);

    if ((flags & (SQLITE_OPEN_MAIN_DB | SQLITE_OPEN_WAL)) == 0)
        return vfs->base->xOpen(vfs->base, name, out, flags, out_flags);
    *file = (struct file){.vfs = vfs, .is_wal = (flags & SQLITE_OPEN_WAL) != 0};
    const int status = vfs->base->xOpen(vfs->base, name, file->real, flags, out_flags);
    if (status != SQLITE_OK)
        return status;
    out->pMethods = &file_methods;
    file->of_writer = (file->is_wal ? vfs->wal : vfs->database) == NULL;
    if (file->is_wal && file->of_writer)
        vfs->wal = file;
    return !file->is_wal && file->of_writer ? adopt_database(vfs, file) : SQLITE_OK;
}

struct vfs *vfs_new(uint64_t spare_bytes)
{
    sqlite3_vfs *base = sqlite3_vfs_find(VFS_BASE);

    if (base == NULL)
        return NULL;
    struct vfs *vfs = allocate(sizeof *vfs);
    snprintf(vfs->name, sizeof vfs->name, "replfs-%p", (void *)vfs);
    pthread_mutex_init(&vfs->frames_lock, NULL);
    vfs->base = base;
    vfs->spare_bytes = spare_bytes;
    vfs->spare_whole = true;
    vfs->public = *base;
    vfs->public.szOsFile += (int)sizeof(struct file);
    vfs->public.zName = vfs->name;
    vfs->public.xOpen = open_file;
    sqlite3_vfs_register(&vfs->public, 0);
    return vfs;
}

void vfs_free(struct vfs *vfs)
{
    if (vfs == NULL)
        return;
    sqlite3_vfs_unregister(&vfs->public);
    pthread_mutex_destroy(&vfs->frames_lock);
    free(vfs->frame_sums);
    free(vfs);
}

const char *vfs_name(const struct vfs *vfs)
{
    return vfs->name;
}

void vfs_allow_spare(struct vfs *vfs, bool allow)
{
    vfs->spare_allowed = allow;
}

bool vfs_has_spare(const struct vfs *vfs)
{
    return vfs->spare_whole;
}

struct vfs_state vfs_state(const struct vfs *vfs)
{
    return vfs->state;
}

bool vfs_take_late_failure(struct vfs *vfs)
{
    const bool failed = vfs->late_status != SQLITE_OK;

    vfs->late_status = SQLITE_OK;
    return failed;
}

void vfs_set_file_pages(struct vfs *vfs, uint64_t pages)
{
    vfs->state.file_pages = pages;
}

uint64_t vfs_unsynced_frames(const struct vfs *vfs)
{
    return vfs->unsynced_frame != 0
               ? (uint64_t)(vfs->last_frame - vfs->unsynced_frame) / FRAME_BYTES + 1
               : 0;
}

void vfs_extend_wal(struct vfs *vfs, uint64_t bytes)
{
    sqlite3_int64 size = 0;

    if (vfs->wal == NULL || file_size(&vfs->wal->public, &size) != SQLITE_OK)
        return;
    memset(vfs->gathered, 0, GATHER_BYTES);
    while ((uint64_t)size < bytes) {
        const int step = (int)MIN((uint64_t)GATHER_BYTES, bytes - (uint64_t)size);
        if (write_real(vfs->wal, vfs->gathered, step, size) != SQLITE_OK)
            return;
        size += step;
    }
}

/* After a failed fsync the frames may be whole in the kernel's cache and missing from the disk.
 * A restart would recover them, and build on what a power cut then takes away. */
void vfs_undo(struct vfs *vfs)
{
    const uint8_t zeros[FRAME_HEADER_BYTES] = {0};

    vfs->gathered_size = 0;
    if (vfs->unsynced_frame != 0 &&
        write_real(vfs->wal, zeros, sizeof zeros, vfs->unsynced_frame) == SQLITE_OK)
        file_sync(&vfs->wal->public, SQLITE_SYNC_NORMAL);
    vfs->unsynced_frame = 0;
}

int vfs_check_page(struct vfs *vfs, uint64_t number)
{
    uint8_t page[PAGE_BYTES];

    if (number == PAGE_OF_LOCKS)
        return SQLITE_OK;
    return file_read(&vfs->database->public, page, PAGE_BYTES,
                     (sqlite3_int64)(number - 1) * PAGE_BYTES);
}

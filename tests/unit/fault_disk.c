#include "tests/unit/fault_disk.h"

#include "src/store/files.h"
#include "src/store/vfs.h"
#include "src/store/wal.h"
#include "src/util/memory.h"

#include <fcntl.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    SECTOR_BYTES = 512,
    BLOCK_BYTES = 4096,
    IMAGES_MAX = 16,
    OPEN_FILES_MAX = 16,
};

/* One file, as the kernel's cache and as the disk have it. */
struct image {
    char *path;
    bool deleted;
    struct buffer cached;
    struct buffer durable;
    struct buffer dirty; /* A byte for each block. */
};

struct open_file {
    sqlite3_file *file;
    struct image *image;
    const sqlite3_io_methods *real;
    sqlite3_io_methods methods;
};

struct fault_plan fault_plan;

static struct {
    char directory[PATH_MAX];
    sqlite3_vfs *base;
    sqlite3_vfs vfs;
    struct image images[IMAGES_MAX];
    size_t image_count;
    struct open_file open_files[OPEN_FILES_MAX];
} disk;

static struct open_file *find_open(const sqlite3_file *file)
{
    for (size_t i = 0; i < OPEN_FILES_MAX; i++)
        if (disk.open_files[i].file == file)
            return &disk.open_files[i];
    abort();
}

static struct image *image_at(const char *path)
{
    for (size_t i = 0; i < disk.image_count; i++)
        if (strcmp(disk.images[i].path, path) == 0)
            return &disk.images[i];
    if (disk.image_count == IMAGES_MAX)
        abort();
    disk.images[disk.image_count] = (struct image){.path = duplicate(path, strlen(path))};
    return &disk.images[disk.image_count++];
}

static void resize(struct buffer *buffer, size_t size)
{
    if (size > buffer->size)
        memset(buffer_reserve(buffer, size - buffer->size), 0, size - buffer->size);
    buffer->size = size;
}

static void resize_image(struct image *image, size_t size)
{
    resize(&image->cached, size);
    resize(&image->dirty, howmany(size, BLOCK_BYTES));
}

static bool fits(const struct image *image, size_t size)
{
    size_t total = size;

    for (size_t i = 0; i < disk.image_count; i++)
        total += &disk.images[i] != image ? disk.images[i].cached.size : 0;
    return fault_plan.capacity_bytes == 0 || size <= image->cached.size ||
           total <= fault_plan.capacity_bytes;
}

static bool fails(bool changes)
{
    if (changes && fault_plan.before_change != NULL)
        fault_plan.before_change();
    const uint64_t number = ++fault_plan.operations;
    const bool failing =
        fault_plan.fail_at != 0 &&
        (fault_plan.keep_failing ? number >= fault_plan.fail_at : number == fault_plan.fail_at);
    fault_plan.failures += failing;
    return failing;
}

static int disk_read(sqlite3_file *file, void *data, int size, sqlite3_int64 offset)
{
    return fails(false) ? SQLITE_IOERR_READ
                        : find_open(file)->real->xRead(file, data, size, offset);
}

static int disk_write(sqlite3_file *file, const void *data, int size, sqlite3_int64 offset)
{
    struct image *image = find_open(file)->image;
    const size_t end = (size_t)offset + (size_t)size;

    if (fails(true))
        return SQLITE_IOERR_WRITE;
    if (!fits(image, end))
        return SQLITE_FULL;
    fault_plan.writes++;
    resize_image(image, MAX(end, image->cached.size));
    memcpy(image->cached.data + offset, data, (size_t)size);
    for (size_t block = (size_t)offset / BLOCK_BYTES; block * BLOCK_BYTES < end; block++)
        image->dirty.data[block] = 1;
    return find_open(file)->real->xWrite(file, data, size, offset);
}

static int disk_truncate(sqlite3_file *file, sqlite3_int64 size)
{
    if (fails(true))
        return SQLITE_IOERR_TRUNCATE;
    resize_image(find_open(file)->image, (size_t)size);
    return find_open(file)->real->xTruncate(file, size);
}

static int disk_sync(sqlite3_file *file, int flags UNUSED)
{
    struct image *image = find_open(file)->image;
    const bool failing = fails(true) || fault_plan.fail_syncs;

    fault_plan.syncs++;
    if (!failing)
        resize(&image->durable, image->cached.size);
    for (size_t block = 0; block < image->dirty.size; block++) {
        const size_t at = block * BLOCK_BYTES;
        if (image->dirty.data[block] != 0 && !failing)
            memcpy(image->durable.data + at, image->cached.data + at,
                   MIN((size_t)BLOCK_BYTES, image->cached.size - at));
        image->dirty.data[block] = 0;
    }
    return failing ? SQLITE_IOERR_FSYNC : SQLITE_OK;
}

static int disk_control(sqlite3_file *file, int operation, void *argument)
{
    if (operation == SQLITE_FCNTL_SIZE_HINT) {
        struct image *image = find_open(file)->image;
        const size_t size = (size_t) * (const sqlite3_int64 *)argument;
        if (fails(true) || !fits(image, size))
            return SQLITE_IOERR_WRITE;
        resize_image(image, MAX(size, image->cached.size));
    }
    return find_open(file)->real->xFileControl(file, operation, argument);
}

static int disk_close(sqlite3_file *file)
{
    struct open_file *slot = find_open(file);

    slot->file = NULL;
    return slot->real->xClose(file);
}

static int disk_open(sqlite3_vfs *vfs UNUSED, const char *path, sqlite3_file *file, int flags,
                     int *out_flags)
{
    const bool watched = path != NULL && strncmp(path, disk.directory, strlen(disk.directory)) == 0;

    file->pMethods = NULL;
    if (watched && fails(false))
        return SQLITE_CANTOPEN;
    const int status = disk.base->xOpen(disk.base, path, file, flags, out_flags);
    if (status != SQLITE_OK || !watched)
        return status;
    struct open_file *slot = find_open(NULL);
    *slot = (struct open_file){file, image_at(path), file->pMethods, *file->pMethods};
    slot->image->deleted = false;
    slot->methods.xRead = disk_read;
    slot->methods.xWrite = disk_write;
    slot->methods.xTruncate = disk_truncate;
    slot->methods.xSync = disk_sync;
    slot->methods.xFileControl = disk_control;
    slot->methods.xClose = disk_close;
    file->pMethods = &slot->methods;
    return SQLITE_OK;
}

static int disk_delete(sqlite3_vfs *vfs UNUSED, const char *path, int sync UNUSED)
{
    if (strncmp(path, disk.directory, strlen(disk.directory)) == 0) {
        struct image *image = image_at(path);
        image->deleted = true;
        image->durable.size = 0;
        resize_image(image, 0);
    }
    return disk.base->xDelete(disk.base, path, 0);
}

void fault_disk_start(const char *directory)
{
    fault_disk_stop();
    snprintf(disk.directory, sizeof disk.directory, "%s/", directory);
    disk.base = sqlite3_vfs_find(VFS_BASE);
    disk.vfs = *disk.base;
    disk.vfs.xOpen = disk_open;
    disk.vfs.xDelete = disk_delete;
    /* The default is first in SQLite's list, so it is found before the other of its name. */
    sqlite3_vfs_register(&disk.vfs, 1);
}

void fault_disk_stop(void)
{
    if (disk.base != NULL)
        sqlite3_vfs_unregister(&disk.vfs);
    for (size_t i = 0; i < disk.image_count; i++) {
        free(disk.images[i].path);
        buffer_free(&disk.images[i].cached);
        buffer_free(&disk.images[i].durable);
        buffer_free(&disk.images[i].dirty);
    }
    memset(&disk, 0, sizeof disk);
    fault_plan = (struct fault_plan){0};
}

/* The mark is not written through SQLite. It is copied as it is, which is the hardest case. */
static void save(const char *directory, const struct image *image, struct slice contents)
{
    const struct file_name path = file_name(directory, strrchr(image->path, '/'));
    const int fd = open(path.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

    if (fd < 0 || write(fd, contents.data, contents.size) != (ssize_t)contents.size)
        abort();
    close(fd);
    if (!file_exists(image->path, MARK_SUFFIX))
        return;
    const int mark_fd =
        open(file_name(path.text, MARK_SUFFIX).text, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    wal_mark_write(mark_fd, wal_mark_read(image->path));
    close(mark_fd);
}

static bool toss(unsigned *seed)
{
    return *seed != 0 && rand_r(seed) % 4 != 0;
}

void fault_disk_cut_power(const char *directory, unsigned seed)
{
    for (size_t i = 0; i < disk.image_count; i++) {
        const struct image *image = &disk.images[i];
        struct buffer left = {0};
        buffer_put_slice(&left, buffer_slice(&image->durable));
        if (toss(&seed))
            resize(&left, image->cached.size);
        const size_t size = MIN(left.size, image->cached.size);
        for (size_t at = 0; at < size; at += SECTOR_BYTES)
            if (image->dirty.data[at / BLOCK_BYTES] != 0 && toss(&seed))
                memcpy(left.data + at, image->cached.data + at,
                       MIN((size_t)SECTOR_BYTES, size - at));
        if (!image->deleted)
            save(directory, image, buffer_slice(&left));
        buffer_free(&left);
    }
}

void fault_disk_kill(const char *directory)
{
    for (size_t i = 0; i < disk.image_count; i++)
        if (!disk.images[i].deleted)
            save(directory, &disk.images[i], buffer_slice(&disk.images[i].cached));
}

static struct {
    sqlite3_mem_methods real;
    uint64_t countdown;
    bool failed;
} memory;

static bool allocation_fails(void)
{
    if (memory.countdown == 0 || --memory.countdown > 0)
        return false;
    memory.failed = true;
    return true;
}

static void *memory_allocate(int size)
{
    return allocation_fails() ? NULL : memory.real.xMalloc(size);
}

static void *memory_resize(void *old, int size)
{
    return allocation_fails() ? NULL : memory.real.xRealloc(old, size);
}

void fault_memory_install(void)
{
    sqlite3_config(SQLITE_CONFIG_GETMALLOC, &memory.real);
    sqlite3_mem_methods methods = memory.real;
    methods.xMalloc = memory_allocate;
    methods.xRealloc = memory_resize;
    if (sqlite3_config(SQLITE_CONFIG_MALLOC, &methods) != SQLITE_OK)
        abort();
}

bool fault_memory_fail_at(uint64_t count)
{
    const bool failed = memory.failed;

    memory.countdown = count;
    memory.failed = false;
    return failed;
}

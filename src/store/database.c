#include "src/store/database.h"

#include "src/store/connection.h"
#include "src/store/files.h"
#include "src/store/memo.h"
#include "src/store/page.h"
#include "src/store/schema.h"
#include "src/store/wal.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    PAGES_PER_MIB = 256,
    /* With these two the WAL stays under 64 MiB even while checkpoints fail. */
    WAL_FRAMES_REFUSED = 24 * PAGES_PER_MIB,
    TRANSACTION_FRAMES_MAX = 12 * PAGES_PER_MIB,
    VACUUM_STEP_PAGES = PAGES_PER_MIB,
    VACUUM_STEP_SEARCHES = 4 << 20,
    FREE_PAGES_KEPT_BUSY = 16 * PAGES_PER_MIB,
    FREE_PAGES_KEPT_QUIET = 64,
    BUSY_SLEEP_US = 100,
    BUSY_TRIES = 5000,
};

/* The WAL is kept allocated beyond where it is checkpointed. So an fdatasync has no metadata to
 * write, and on a full disk there is room to log a delete. */
static const struct sizing {
    uint64_t checkpoint_frames;
    uint64_t wal_bytes;
    uint64_t spare_bytes;
    const char *writer_cache;
    const char *reader_cache;
} sizings[] = {
    [STORE_LOCAL] = {32, 256 * KIB, 128 * KIB, "PRAGMA cache_size = -256",
                     "PRAGMA cache_size = -256"},
    [STORE_DATA] = {1024, 6 * MIB, MIB, "PRAGMA cache_size = -6144", "PRAGMA cache_size = -2048"},
};

static int wait_briefly(void *context UNUSED, int tries)
{
    if (tries >= BUSY_TRIES)
        return 0;
    usleep(BUSY_SLEEP_US);
    return 1;
}

/* Having this hook also turns off SQLite's own checkpoints, which would delay the commit. */
static int on_commit(void *context, sqlite3 *handle UNUSED, const char *name UNUSED, int frames)
{
    struct database *database = context;

    database->wal_frames = (uint64_t)frames;
    database->wal_peak_frames = MAX(database->wal_peak_frames, database->wal_frames);
    if (database->mark_fd >= 0)
        wal_mark_write(database->mark_fd, (struct wal_extent){vfs_state(database->vfs).wal_salt,
                                                              database->wal_frames});
    return SQLITE_OK;
}

static int checkpoint(struct database *database, struct error *err)
{
    const int status = sqlite3_wal_checkpoint_v2(sql_handle(database->writer), "main",
                                                 SQLITE_CHECKPOINT_RESTART, NULL, NULL);
    const bool unheard = vfs_take_late_failure(database->vfs) && status == SQLITE_BUSY;

    /* A checkpoint that a slow reader held up counts its pages as copied, with no fsync. */
    if (unheard || (status == SQLITE_IOERR_FSYNC && database->checkpoint_partial))
        return error_set(err, EUCLEAN, "the disk failed to write pages of the database");
    if (status == SQLITE_BUSY)
        database->checkpoint_partial = true;
    if (status == SQLITE_OK) {
        database->checkpoint_partial = false;
        database->wal_frames = 0;
    }
    return sql_check(database->writer, status, err);
}

static struct stat stat_of(const char *path, const char *suffix)
{
    struct stat found;

    return stat(file_name(path, suffix).text, &found) == 0 ? found : (struct stat){0};
}

/* What SQLite would take for a new database, or for an ordinary crash. */
static int check_before_opening(const char *path, struct error *err)
{
    if (!file_exists(path, MARK_SUFFIX))
        return 0;
    if (stat_of(path, "").st_size < PAGE_BYTES)
        return error_set(err, EUCLEAN, "the database is missing or cut short");
    if (wal_lost_commits(path))
        return error_set(err, EUCLEAN, "the database's write-ahead log is missing or damaged");
    return 0;
}

/* A file that has lost its name still takes writes, which would all vanish with the process. */
static int check_files(struct database *database, struct error *err)
{
    struct stat file = {0};

    if (stat(database->path, &file) != 0 && errno != ENOENT)
        return error_set(err, EIO, "cannot look at %s: %s", database->path, strerror(errno));
    if (file.st_ino != database->file_inode ||
        (uint64_t)file.st_size < vfs_state(database->vfs).file_bytes)
        return error_set(err, EUCLEAN, "the database was removed or cut short while in use");
    const struct stat wal = stat_of(database->path, WAL_SUFFIX);
    if (wal.st_ino == database->wal_inode &&
        (uint64_t)wal.st_size >= database->wal_frames * FRAME_BYTES)
        return 0;
    checkpoint(database, NULL);
    return error_set(err, EUCLEAN, "the database's write-ahead log was removed or cut short");
}

static int open_connection(struct database *database, struct sql **out, struct error *err)
{
    int reserved = PAGE_CHECKSUM_BYTES;
    const int code = sql_open(out, database->path, vfs_name(database->vfs), err);

    if (code != 0)
        return code;
    sqlite3_file_control(sql_handle(*out), "main", SQLITE_FCNTL_RESERVE_BYTES, &reserved);
    sqlite3_busy_handler(sql_handle(*out), wait_briefly, NULL);
    return sql_script(*out, "PRAGMA temp_store = MEMORY", err);
}

static int open_writer(struct database *database, struct error *err)
{
    uint64_t pages = 0;
    int code = open_connection(database, &database->writer, err);

    if (code == 0)
        code = sql_number(database->writer, "PRAGMA page_count", &pages, err);
    if (code == 0 && pages == 0)
        code = sql_script(database->writer,
                          "PRAGMA page_size = 4096; PRAGMA auto_vacuum = INCREMENTAL", err);
    if (code == 0)
        code = sql_script(database->writer,
                          "PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;"
                          "PRAGMA journal_mode = WAL",
                          err);
    if (code == 0)
        code = sql_script(database->writer, sizings[database->kind].writer_cache, err);
    if (code != 0)
        return code;
    sqlite3_wal_hook(sql_handle(database->writer), on_commit, database);
    vfs_allow_spare(database->vfs, true);
    return schema_apply(database->writer, schema_of(database->kind), err);
}

static int open_mark(struct database *database, struct error *err)
{
    const struct file_name name = file_name(database->path, MARK_SUFFIX);

    database->mark_fd = open(name.text, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (database->mark_fd < 0)
        return error_set(err, errno, "cannot open %s: %s", name.text, strerror(errno));
    return file_sync_directory(database->path, err);
}

static int open_files(struct database *database, struct error *err)
{
    const struct sizing *sizing = &sizings[database->kind];
    uint64_t pages = 0;
    int code = check_before_opening(database->path, err);

    if (code == 0)
        code = file_touch(database->path, "", err);
    if (code != 0)
        return code;
    database->vfs = vfs_new(sizing->spare_bytes);
    if (database->vfs == NULL)
        return error_set(err, ENOMEM, "SQLite cannot start");
    code = open_writer(database, err);
    /* A killed process may have left commits that it never fsynced. They count as held from now. */
    if (code == 0)
        code = checkpoint(database, err);
    if (code == 0)
        code = sql_number(database->writer, "PRAGMA page_count", &pages, err);
    if (code == 0)
        code = open_connection(database, &database->reader, err);
    if (code == 0)
        code = sql_script(database->reader, sizing->reader_cache, err);
    if (code == 0)
        code = sql_script(database->reader, "PRAGMA query_only = ON", err);
    if (code == 0)
        code = open_mark(database, err);
    if (code != 0)
        return code;
    vfs_set_file_pages(database->vfs, pages);
    vfs_extend_wal(database->vfs, sizing->wal_bytes);
    database->file_inode = stat_of(database->path, "").st_ino;
    database->wal_inode = stat_of(database->path, WAL_SUFFIX).st_ino;
    return 0;
}

static int open_in_memory(struct database *database, struct error *err)
{
    int code = sql_open(&database->writer, NULL, NULL, err);

    database->reader = database->writer;
    if (code == 0)
        code = sql_script(database->writer, "PRAGMA page_size = 1024; PRAGMA temp_store = MEMORY",
                          err);
    return code == 0 ? schema_apply(database->writer, schema_of(database->kind), err) : code;
}

int database_open(struct database **out, enum store_kind kind, const char *path, struct error *err)
{
    struct database *database = allocate(sizeof *database);

    database->kind = kind;
    database->mark_fd = -1;
    database->path = path != NULL ? duplicate(path, strlen(path)) : NULL;
    const int code = path != NULL ? open_files(database, err) : open_in_memory(database, err);
    if (code != 0) {
        database_close(database, false);
        return code;
    }
    *out = database;
    return 0;
}

void database_close(struct database *database, bool sound)
{
    if (database->reader != database->writer)
        sql_close(database->reader);
    if (sound && database->path != NULL && checkpoint(database, NULL) == 0) {
        wal_mark_write(database->mark_fd, (struct wal_extent){0});
        if (fdatasync(database->mark_fd) == 0)
            sqlite3_db_config(sql_handle(database->writer), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0,
                              NULL);
    }
    sql_close(database->writer);
    vfs_free(database->vfs);
    if (database->mark_fd >= 0)
        close(database->mark_fd);
    free(database->path);
    free(database);
}

int database_copy(struct database *to, struct database *from, struct error *err)
{
    sqlite3 *target = sql_handle(to->writer);
    sqlite3_backup *backup = sqlite3_backup_init(target, "main", sql_handle(from->reader), "main");

    if (backup == NULL)
        return sql_check(to->writer, sqlite3_extended_errcode(target), err);
    const int status = sqlite3_backup_step(backup, -1);
    sqlite3_backup_finish(backup);
    return sql_check(to->writer, status, err);
}

static bool checkpoint_due(const struct database *database)
{
    return database->wal_frames >= sizings[database->kind].checkpoint_frames;
}

int database_begin(struct database *database, struct error *err)
{
    if (checkpoint_due(database)) {
        const int code = checkpoint(database, err);
        if (code == EUCLEAN || (code != 0 && database->wal_frames >= WAL_FRAMES_REFUSED))
            return code;
    }
    sql_rollback(database->writer);
    return sql_run(database->writer, "BEGIN IMMEDIATE", err);
}

bool database_transaction_full(const struct database *database)
{
    return database->vfs != NULL &&
           vfs_unsynced_frames(database->vfs) >= (uint64_t)TRANSACTION_FRAMES_MAX;
}

int database_commit(struct database *database, bool frees, struct error *err)
{
    if (database->vfs != NULL)
        vfs_allow_spare(database->vfs, frees);
    int code = sql_run(database->writer, "COMMIT", err);
    if (code == 0 && database->vfs != NULL)
        code = check_files(database, err);
    if (code == 0)
        memos_write(database->writer, database->mark_fd);
    return code;
}

void database_rollback(struct database *database)
{
    sql_rollback(database->writer);
    memos_drop(database->writer);
    if (database->vfs != NULL)
        vfs_undo(database->vfs);
}

bool database_has_spare(const struct database *database)
{
    return database->vfs == NULL || vfs_has_spare(database->vfs);
}

bool database_untidy(const struct database *database)
{
    return checkpoint_due(database);
}

/* A transaction of the engine's own: `script`, or else the smallest change. */
static int transact(struct database *database, const char *script, bool frees, struct error *err)
{
    int code = database_begin(database, err);

    if (code == 0)
        code = script != NULL ? sql_script(database->writer, script, err)
                              : schema_stamp(database->writer, schema_of(database->kind), err);
    if (code == 0)
        code = database_commit(database, frees, err);
    if (code != 0)
        database_rollback(database);
    return code;
}

/* SQLite shortens the WAL at the first commit after a checkpoint, the only safe moment. */
static int cut_back_wal(struct database *database, struct error *err)
{
    char limit[64];

    snprintf(limit, sizeof limit, "PRAGMA journal_size_limit = %zu",
             (size_t)sizings[database->kind].wal_bytes);
    int code = checkpoint(database, err);
    if (code == 0)
        code = sql_script(database->writer, limit, err);
    if (code == 0)
        code = transact(database, NULL, true, err);
    sql_script(database->writer, "PRAGMA journal_size_limit = -1", NULL);
    /* The burst that grew the WAL has filled the cache too. */
    sqlite3_db_release_memory(sql_handle(database->writer));
    database->wal_peak_frames = 0;
    return code;
}

static int vacuum_step(struct database *database, bool quiet, bool *more, struct error *err)
{
    char script[64];
    uint64_t free_pages = 0;
    const uint64_t kept =
        quiet ? FREE_PAGES_KEPT_QUIET
              : MAX((uint64_t)FREE_PAGES_KEPT_BUSY, vfs_state(database->vfs).file_pages / 4);
    int code = sql_number(database->writer, "PRAGMA freelist_count", &free_pages, err);

    if (code != 0 || free_pages <= kept)
        return code;
    /* SQLite may search the whole list of free pages for each page that it moves. */
    const int step = (int)MIN((uint64_t)VACUUM_STEP_PAGES, VACUUM_STEP_SEARCHES / free_pages + 8);
    snprintf(script, sizeof script, "PRAGMA incremental_vacuum(%d)", step);
    code = transact(database, script, true, err);
    *more = code == 0 && free_pages > kept + (uint64_t)step;
    /* The file shrinks only at a checkpoint. */
    return code == 0 && !*more ? checkpoint(database, err) : code;
}

int database_tidy(struct database *database, bool quiet, bool *more, struct error *err)
{
    int code = checkpoint_due(database) ? checkpoint(database, err) : 0;

    *more = false;
    if (code == 0)
        code = vacuum_step(database, quiet, more, err);
    if (code == 0 && quiet && !*more &&
        database->wal_peak_frames * FRAME_BYTES > sizings[database->kind].wal_bytes)
        code = cut_back_wal(database, err);
    return code;
}

int database_probe(struct database *database, struct error *err)
{
    const struct sizing *sizing = &sizings[database->kind];
    uint64_t pages = 0;
    uint64_t free_pages = 0;
    int code = database->wal_frames > 0 ? checkpoint(database, err) : 0;

    if (code == 0)
        code = sql_number(database->writer, "PRAGMA page_count", &pages, err);
    if (code == 0)
        code = sql_number(database->writer, "PRAGMA freelist_count", &free_pages, err);
    if (code != 0)
        return code;
    /* Room for more than the probe itself, or writes would be let in only to fail later. */
    if (!vfs_make_room(database->vfs, pages - free_pages, sizing->spare_bytes))
        return sql_check(database->writer, SQLITE_FULL, err);
    vfs_extend_wal(database->vfs, sizing->wal_bytes);
    return transact(database, NULL, false, err);
}

int database_check(struct database *database, uint64_t *next, uint64_t count, struct error *err)
{
    int code = check_files(database, err);

    if (code == 0 && *next == 0 && database->wal_frames > 0)
        code = checkpoint(database, err);
    const uint64_t last = vfs_state(database->vfs).file_pages;
    uint64_t page = MAX(*next, 1);
    for (; code == 0 && count > 0 && page <= last; count--, page++)
        code = sql_check(database->writer, vfs_check_page(database->vfs, page), err);
    *next = page <= last ? page : 0;
    return code;
}

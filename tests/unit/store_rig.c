#include "tests/unit/store_rig.h"

#include "src/store/connection.h"

#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

static struct rig *rig_of(struct env *env)
{
    return CONTAINER_OF(env, struct rig, env);
}

static uint64_t now_us(struct env *env)
{
    return rig_of(env)->now_us;
}

static int64_t wall_ns(struct env *env)
{
    return (int64_t)rig_of(env)->now_us * 1000;
}

static void fill_random(struct env *env, void *out, size_t size)
{
    for (size_t i = 0; i < size; i++)
        ((uint8_t *)out)[i] = (uint8_t)(rand_r(&rig_of(env)->seed) >> 8);
}

static void wake_at(struct env *env UNUSED, uint64_t due_us UNUSED)
{
}

static void work(struct env *env, enum worker worker UNUSED, struct job *job)
{
    list_append(&rig_of(env)->jobs, &job->link);
}

static void drain(struct env *env)
{
    while (rig_of(env)->jobs.count > 0) {
        struct job *job = CONTAINER_OF(list_pop(&rig_of(env)->jobs), struct job, link);
        job->run(job);
        job->done(job);
    }
}

static void note(struct env *env, enum level level UNUSED, const char *text)
{
    buffer_print(&rig_of(env)->notes, "%s\n", text);
}

void rig_start(struct rig *rig)
{
    /* In memory where possible: these tests open thousands of databases. */
    const char *parent = access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp";

    *rig = (struct rig){.env = {.now_us = now_us,
                                .wall_ns = wall_ns,
                                .random = fill_random,
                                .wake_at = wake_at,
                                .work = work,
                                .drain = drain,
                                .note = note},
                        .now_us = UINT64_C(1800000000000000),
                        .seed = 1,
                        .directory = file_name(parent, "/replfs-test-XXXXXX")};
    assert_non_null(mkdtemp(rig->directory.text));
    rig->path = file_name(rig->directory.text, "/test.db");
}

static int remove_entry(const char *path, const struct stat *found UNUSED, int type UNUSED,
                        struct FTW *walk UNUSED)
{
    return remove(path);
}

void rig_stop(struct rig *rig)
{
    assert_int_equal(rig->env.timer_count, 0);
    assert_int_equal(nftw(rig->directory.text, remove_entry, 4, FTW_DEPTH | FTW_PHYS), 0);
    timers_free(&rig->env);
    buffer_free(&rig->notes);
}

static bool timer_due(const struct rig *rig, uint64_t by_us)
{
    return rig->env.timer_count > 0 && rig->env.timers[0]->due_us <= by_us;
}

void rig_settle(struct rig *rig)
{
    for (drain(&rig->env); timer_due(rig, rig->now_us); drain(&rig->env))
        timers_fire(&rig->env);
}

void rig_advance(struct rig *rig, uint64_t ms)
{
    const uint64_t end_us = rig->now_us + ms * US_PER_MS;

    for (rig_settle(rig); timer_due(rig, end_us); rig_settle(rig))
        rig->now_us = rig->env.timers[0]->due_us;
    rig->now_us = end_us;
}

unsigned rig_count(unsigned quick, unsigned thorough)
{
    const char *setting = getenv("REPLFS_LONG");

    return setting != NULL && strcmp(setting, "1") == 0 ? thorough : quick;
}

static void keep_outcome(void *context, const struct error *err)
{
    *(int *)context = err != NULL ? err->code : 0;
}

struct completion rig_outcome(int *code)
{
    *code = -1;
    return (struct completion){keep_outcome, code};
}

static uint8_t *contents_of(uint64_t number, size_t size)
{
    uint8_t *bytes = allocate(size + sizeof number);

    for (size_t at = 0; at < size; at += sizeof number) {
        const uint64_t word = number << 32 | at;
        memcpy(bytes + at, &word, sizeof word);
    }
    return bytes;
}

int row_create_table(struct sql *sql, struct error *err)
{
    return sql_run(sql, "CREATE TABLE IF NOT EXISTS rows (number INTEGER PRIMARY KEY, body)", err);
}

static int apply_put(struct store_write *write, struct sql *sql, struct error *err)
{
    const struct row_write *put = CONTAINER_OF(write, struct row_write, write);
    int code = row_create_table(sql, err);

    if (code != 0)
        return code;
    uint8_t *body = contents_of(put->first, write->size);
    struct query query = query_start(sql, "INSERT INTO rows VALUES (?, ?)");
    query_bind_u64(&query, put->first);
    query_bind_blob(&query, slice_of(body, write->size));
    code = query_run(&query, err);
    free(body);
    return code;
}

static int apply_delete(struct store_write *write, struct sql *sql, struct error *err)
{
    const struct row_write *range = CONTAINER_OF(write, struct row_write, write);
    struct query query = query_start(sql, "DELETE FROM rows WHERE number BETWEEN ? AND ?");

    query_bind_u64(&query, range->first);
    query_bind_u64(&query, range->last);
    return query_run(&query, err);
}

static void on_done(struct store_write *write, const struct error *err)
{
    keep_outcome(&CONTAINER_OF(write, struct row_write, write)->code, err);
}

void row_submit_put(struct row_write *write, struct store *store, uint64_t number, size_t size)
{
    *write = (struct row_write){
        .write = {.apply = apply_put, .done = on_done, .size = size}, .first = number, .code = -1};
    store_submit(store, &write->write);
}

int row_put(struct rig *rig, struct store *store, uint64_t number, size_t size)
{
    struct row_write write;

    row_submit_put(&write, store, number, size);
    rig_settle(rig);
    return write.code;
}

int row_delete(struct rig *rig, struct store *store, uint64_t first, uint64_t last)
{
    struct row_write write = {
        {.apply = apply_delete, .done = on_done, .frees = true}, first, last, -1};

    store_submit(store, &write.write);
    rig_settle(rig);
    return write.code;
}

int row_get(struct sql *sql, uint64_t number)
{
    uint64_t tables = 0;
    int code =
        sql_number(sql, "SELECT count(*) FROM sqlite_schema WHERE name = 'rows'", &tables, NULL);

    if (code != 0 || tables == 0)
        return code != 0 ? code : ENOENT;
    struct query query = query_start(sql, "SELECT body FROM rows WHERE number = ?");
    query_bind_u64(&query, number);
    const bool found = query_row(&query);
    const struct slice body = query_blob(&query, 0);
    uint8_t *expected = contents_of(number, body.size);
    assert_true(slice_equal(body, slice_of(expected, body.size)));
    free(expected);
    code = query_finish(&query, NULL);
    return code != 0 || found ? code : ENOENT;
}

uint64_t file_bytes(const char *path, const char *suffix)
{
    struct stat found;

    return stat(file_name(path, suffix).text, &found) == 0 ? (uint64_t)found.st_size : 0;
}

void file_flip_bit(const char *path, const char *suffix, uint64_t offset)
{
    const int fd = open(file_name(path, suffix).text, O_RDWR | O_CLOEXEC);
    uint8_t byte = 0;

    assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
    byte ^= (uint8_t)(1U << offset % 8);
    assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
    close(fd);
}

void files_copy(const char *from, const char *to)
{
    const char *const suffixes[] = {"", WAL_SUFFIX, MARK_SUFFIX};

    for (size_t i = 0; i < COUNT_OF(suffixes); i++) {
        const size_t size = file_bytes(from, suffixes[i]);
        const int source = open(file_name(from, suffixes[i]).text, O_RDONLY | O_CLOEXEC);
        if (source < 0)
            continue;
        const int target =
            open(file_name(to, suffixes[i]).text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
        assert_int_equal(sendfile(target, source, NULL, size), size);
        close(source);
        close(target);
    }
}

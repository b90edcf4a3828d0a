#include "tests/unit/fault_disk.h"
#include "tests/unit/store_rig.h"

#include "src/store/connection.h"
#include "src/store/schema.h"

#include <string.h>
#include <sys/stat.h>

static struct rig rig;
static struct store *store;
static struct error err;

static int set_up(void **state UNUSED)
{
    rig_start(&rig);
    fault_disk_start(rig.directory.text);
    return store_open(&store, &rig.env, STORE_DATA, rig.path.text, &err);
}

static int tear_down(void **state UNUSED)
{
    store_close(store);
    fault_disk_stop();
    rig_stop(&rig);
    return 0;
}

static uint64_t bytes_on_disk(void)
{
    return file_bytes(rig.path.text, "") + file_bytes(rig.path.text, WAL_SUFFIX);
}

static void writes_that_wait_together_share_one_fsync(void **state UNUSED)
{
    struct row_write writes[100];

    assert_int_equal(row_put(&rig, store, 1000, 10), 0);
    fault_plan.syncs = 0;
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        row_submit_put(&writes[i], store, i, 100);
    assert_int_equal(writes[0].code, -1);
    rig_settle(&rig);
    assert_int_equal(fault_plan.syncs, 1);
    for (size_t i = 0; i < COUNT_OF(writes); i++) {
        assert_int_equal(writes[i].code, 0);
        assert_int_equal(row_get(store_reader(store), i), 0);
    }
}

static void a_small_commit_is_one_write_into_space_that_exists(void **state UNUSED)
{
    assert_int_equal(row_put(&rig, store, 1, 10), 0);
    const uint64_t bytes = bytes_on_disk();
    fault_plan.writes = 0;
    assert_int_equal(row_put(&rig, store, 2, 10), 0);
    assert_int_equal(fault_plan.writes, 1);
    assert_int_equal(bytes_on_disk(), bytes);
}

static void a_failed_write_fails_its_group_and_no_later_one(void **state UNUSED)
{
    struct row_write good;
    struct row_write twice;

    assert_int_equal(row_put(&rig, store, 1, 10), 0);
    row_submit_put(&good, store, 2, 10);
    row_submit_put(&twice, store, 1, 10);
    assert_int_equal(row_put(&rig, store, 3, 10), 0);
    assert_int_equal(good.code, EIO);
    assert_int_equal(twice.code, EIO);
    assert_int_equal(row_get(store_reader(store), 2), ENOENT);
    assert_int_equal(store_health(store, &err), 0);
}

static void the_wal_stays_bounded_under_a_backlog(void **state UNUSED)
{
    struct row_write writes[20];

    for (size_t i = 0; i < COUNT_OF(writes); i++)
        row_submit_put(&writes[i], store, i, 2 * MIB);
    rig_settle(&rig);
    assert_int_equal(writes[COUNT_OF(writes) - 1].code, 0);
    assert_in_range(file_bytes(rig.path.text, WAL_SUFFIX), 1, 13 * MIB);
    rig_advance(&rig, 2000);
    assert_int_equal(file_bytes(rig.path.text, WAL_SUFFIX), 6 * MIB);
    assert_in_range(file_bytes(rig.path.text, ""), 40 * MIB, 42 * MIB);
}

static void deleted_space_goes_back_to_the_filesystem(void **state UNUSED)
{
    for (uint64_t i = 1; i <= 48; i++)
        assert_int_equal(row_put(&rig, store, i, 512 * KIB), 0);
    assert_int_equal(row_delete(&rig, store, 1, 44), 0);
    rig_advance(&rig, 2000);
    assert_in_range(file_bytes(rig.path.text, ""), 2 * MIB, 4 * MIB);
    for (uint64_t i = 45; i <= 48; i++)
        assert_int_equal(row_get(store_reader(store), i), 0);
}

static void an_idle_store_writes_nothing(void **state UNUSED)
{
    for (uint64_t i = 1; i <= 10; i++)
        assert_int_equal(row_put(&rig, store, i, 512 * KIB), 0);
    rig_advance(&rig, 2000);
    fault_plan = (struct fault_plan){0};
    rig_advance(&rig, 120000);
    assert_int_equal(fault_plan.writes + fault_plan.syncs, 0);
    assert_int_not_equal(fault_plan.operations, 0);
}

static void restarts_neither_grow_a_store_nor_look_like_damage(void **state UNUSED)
{
    int code = 0;

    for (uint64_t start = 0; start < 4; start++) {
        assert_int_equal(row_put(&rig, store, start, 10), 0);
        store_check(store, rig_outcome(&code));
        rig_settle(&rig);
        assert_int_equal(code, 0);
        store_close(store);
        assert_in_range(file_bytes(rig.path.text, ""), MIB, 2 * MIB);
        assert_int_equal(store_open(&store, &rig.env, STORE_DATA, rig.path.text, &err), 0);
    }
}

static void no_mixture_of_writes_and_deletes_looks_like_damage(void **state UNUSED)
{
    for (uint64_t row = 1; row <= rig_count(300, 20000); row++) {
        const uint64_t first = row - env_random_below(&rig.env, MIN(row, 40));
        struct row_write put;
        int code = 0;
        /* In one group with the delete, so that some pages are freed before they are written. */
        row_submit_put(&put, store, row, env_random_below(&rig.env, row % 8 == 0 ? 300000 : 6000));
        assert_int_equal(row_delete(&rig, store, first, first + row % 3 * 4), 0);
        rig_advance(&rig, row % 20 == 0 ? 2000 : 0);
        if (row % 7 == 0)
            store_check(store, rig_outcome(&code));
        rig_settle(&rig);
        assert_int_equal(code, 0);
    }
    assert_false(file_exists(rig.path.text, ".ruined-1"));
}

static uint64_t fill_the_disk(void)
{
    uint64_t rows = 0;

    fault_plan.capacity_bytes = 16 * MIB;
    while (row_put(&rig, store, rows + 1, 100 * KIB) == 0)
        rows++;
    rig_advance(&rig, 2000);
    assert_int_equal(store_health(store, &err), ENOSPC);
    assert_int_equal(row_get(store_reader(store), rows), 0);
    assert_int_equal(row_get(store_reader(store), rows + 1), ENOENT);
    return rows;
}

static void a_full_disk_recovers_when_space_appears(void **state UNUSED)
{
    const uint64_t rows = fill_the_disk();

    fault_plan.capacity_bytes = 0;
    rig_advance(&rig, 1000);
    assert_int_equal(store_health(store, &err), 0);
    assert_int_equal(row_put(&rig, store, rows + 1, 100 * KIB), 0);
}

static void deletes_work_on_a_full_disk_and_end_it(void **state UNUSED)
{
    const uint64_t rows = fill_the_disk();
    struct row_write refused;

    fault_plan.capacity_bytes = bytes_on_disk();
    row_submit_put(&refused, store, rows + 1, MIB);
    assert_int_equal(row_delete(&rig, store, 1, rows / 2), 0);
    assert_int_equal(refused.code, ENOSPC);
    rig_advance(&rig, 2000);
    assert_int_equal(store_health(store, &err), 0);
    assert_int_equal(row_put(&rig, store, rows + 1, MIB), 0);
}

static void a_store_opens_for_reading_on_a_full_disk(void **state UNUSED)
{
    const uint64_t rows = fill_the_disk();

    store_close(store);
    fault_plan.capacity_bytes = 1;
    assert_int_equal(store_open(&store, &rig.env, STORE_DATA, rig.path.text, &err), 0);
    assert_int_equal(row_get(store_reader(store), rows), 0);
    assert_int_equal(row_put(&rig, store, rows + 1, 10), ENOSPC);
}

static void its_files_are_for_the_owner_alone(void **state UNUSED)
{
    const char *const suffixes[] = {"", WAL_SUFFIX, MARK_SUFFIX};
    struct stat found;

    for (size_t i = 0; i < COUNT_OF(suffixes); i++) {
        assert_int_equal(stat(file_name(rig.path.text, suffixes[i]).text, &found), 0);
        assert_int_equal(found.st_mode & 0777, 0600);
    }
}

static void a_store_of_the_other_kind_is_refused_and_left_alone(void **state UNUSED)
{
    store_close(store);
    assert_int_equal(store_open(&store, &rig.env, STORE_LOCAL, rig.path.text, &err),
                     EPROTONOSUPPORT);
    assert_int_equal(store_open(&store, &rig.env, STORE_DATA, rig.path.text, &err), 0);
    assert_false(file_exists(rig.path.text, ".ruined-1"));
}

static void an_older_schema_is_migrated_and_a_newer_one_refused(void **state UNUSED)
{
    const char *const tables[] = {"CREATE TABLE t (a); INSERT INTO t VALUES (1)", NULL};
    const char *const steps[] = {"UPDATE t SET a = a + 2", "UPDATE t SET a = a * 5", NULL};
    const char *const broken[] = {"UPDATE t SET a = 0", "not SQL", NULL};
    const struct schema first = {7, tables, steps + 2};
    struct sql *sql = NULL;
    uint64_t value = 0;

    assert_int_equal(sql_open(&sql, NULL, NULL, &err), 0);
    assert_int_equal(schema_apply(sql, &first, &err), 0);
    assert_int_equal(schema_apply(sql, &(struct schema){7, tables, broken}, &err), EIO);
    for (int round = 0; round < 2; round++)
        assert_int_equal(schema_apply(sql, &(struct schema){7, tables, steps}, &err), 0);
    assert_int_equal(sql_number(sql, "SELECT a FROM t", &value, &err), 0);
    assert_int_equal(value, 15);
    assert_int_equal(schema_apply(sql, &first, &err), EPROTONOSUPPORT);
    assert_non_null(strstr(err.text, "upgrade replfs"));
    sql_close(sql);
}

static void a_copy_in_memory_goes_its_own_way(void **state UNUSED)
{
    struct store *original = NULL;
    struct store *copy = NULL;

    assert_int_equal(store_open(&original, &rig.env, STORE_DATA, NULL, &err), 0);
    assert_int_equal(row_put(&rig, original, 1, 5000), 0);
    assert_int_equal(store_copy(&copy, &rig.env, original, &err), 0);
    assert_int_equal(row_put(&rig, copy, 2, 10), 0);
    store_abandon(original, true);
    assert_int_equal(row_put(&rig, original, 2, 10), ECANCELED);
    assert_int_equal(row_get(store_reader(copy), 1), 0);
    assert_int_equal(row_get(store_reader(original), 2), ENOENT);
    store_abandon(original, false);
    assert_int_equal(row_put(&rig, original, 2, 10), 0);
    store_close(original);
    store_close(copy);
}

static void queries_with_the_same_text_nest(void **state UNUSED)
{
    static const char text[] = "SELECT ?1 UNION ALL SELECT ?1 + 1";
    struct query outer = query_start(store_reader(store), text);
    uint64_t sum = 0;

    query_bind_u64(&outer, 1);
    while (query_row(&outer)) {
        struct query inner = query_start(store_reader(store), text);
        query_bind_u64(&inner, 10 * query_u64(&outer, 0));
        while (query_row(&inner))
            sum += query_u64(&inner, 0);
        assert_int_equal(query_finish(&inner, &err), 0);
    }
    assert_false(query_row(&outer));
    assert_int_equal(query_finish(&outer, &err), 0);
    assert_int_equal(sum, 10 + 11 + 20 + 21);
}

#define STORE_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORE_TEST(writes_that_wait_together_share_one_fsync),
        STORE_TEST(a_small_commit_is_one_write_into_space_that_exists),
        STORE_TEST(a_failed_write_fails_its_group_and_no_later_one),
        STORE_TEST(the_wal_stays_bounded_under_a_backlog),
        STORE_TEST(deleted_space_goes_back_to_the_filesystem),
        STORE_TEST(an_idle_store_writes_nothing),
        STORE_TEST(restarts_neither_grow_a_store_nor_look_like_damage),
        STORE_TEST(no_mixture_of_writes_and_deletes_looks_like_damage),
        STORE_TEST(a_full_disk_recovers_when_space_appears),
        STORE_TEST(deletes_work_on_a_full_disk_and_end_it),
        STORE_TEST(a_store_opens_for_reading_on_a_full_disk),
        STORE_TEST(its_files_are_for_the_owner_alone),
        STORE_TEST(a_store_of_the_other_kind_is_refused_and_left_alone),
        STORE_TEST(an_older_schema_is_migrated_and_a_newer_one_refused),
        STORE_TEST(a_copy_in_memory_goes_its_own_way),
        STORE_TEST(queries_with_the_same_text_nest),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

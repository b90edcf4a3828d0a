/* One workload, under a power cut, a failed I/O and a failed allocation at each of its steps.
 * It runs on a local store, whose small sizes bring many checkpoints into few writes.
 * The two longest sweeps take every few steps, and each one under REPLFS_LONG=1. */
#include "tests/unit/fault_disk.h"
#include "tests/unit/store_rig.h"

#include "src/store/connection.h"

#include <string.h>

enum {
    ROWS = 8
};

enum fate {
    ABSENT,
    PRESENT,
    EITHER,
};

static struct rig rig;
static enum fate fates[ROWS];
static unsigned cut_seed;

static void check_database(struct rig *on)
{
    struct store *store = NULL;
    struct error err;
    int code = 0;

    if (store_open(&store, &on->env, STORE_LOCAL, on->path.text, &err) != 0)
        fail_msg("%s", err.text);
    for (uint64_t row = 0; row < ROWS; row++) {
        code = row_get(store_reader(store), row);
        if (fates[row] != EITHER)
            assert_int_equal(code, fates[row] == PRESENT ? 0 : ENOENT);
    }
    struct query query = query_start(store_reader(store), "PRAGMA integrity_check");
    assert_true(query_row(&query));
    assert_true(slice_equal(query_blob(&query, 0), slice_text("ok")));
    assert_int_equal(query_finish(&query, &err), 0);
    assert_int_equal(row_put(on, store, ROWS, 10), 0);
    store_check(store, rig_outcome(&code));
    rig_settle(on);
    assert_int_equal(code, 0);
    if (file_exists(on->path.text, ".ruined-1"))
        fail_msg("taken for damage: %s", buffer_text(&on->notes));
    store_close(store);
}

static void check_after_crash(bool power_too, unsigned seed)
{
    struct rig after;

    rig_start(&after);
    if (power_too)
        fault_disk_cut_power(after.directory.text, seed);
    else
        fault_disk_kill(after.directory.text);
    check_database(&after);
    rig_stop(&after);
}

static void put(struct store *store, uint64_t row)
{
    fates[row] = EITHER;
    const int code = row_put(&rig, store, row, row % 4 == 0 ? 60 : 70000 + row * 999);
    /* A disk that goes on failing may also refuse to have the failed commit spoiled. */
    fates[row] = code == 0 ? PRESENT : fault_plan.keep_failing ? EITHER : ABSENT;
}

static void delete_first_rows(struct store *store, uint64_t count)
{
    enum fate before[ROWS];

    memcpy(before, fates, sizeof fates);
    for (uint64_t row = 0; row < count; row++)
        fates[row] = EITHER;
    const int code = row_delete(&rig, store, 0, count - 1);
    for (uint64_t row = 0; row < count; row++)
        fates[row] = code == 0 ? ABSENT : fault_plan.keep_failing ? EITHER : before[row];
}

/* Creates, writes, restarts, deletes, vacuums and writes again; leaves the store open if it can. */
static struct store *run_workload(void)
{
    struct store *store = NULL;

    memset(fates, 0, sizeof fates);
    if (store_open(&store, &rig.env, STORE_LOCAL, rig.path.text, NULL) != 0)
        return NULL;
    for (uint64_t row = 0; row < ROWS / 2; row++)
        put(store, row);
    store_close(store);
    if (store_open(&store, &rig.env, STORE_LOCAL, rig.path.text, NULL) != 0)
        return NULL;
    for (uint64_t row = ROWS / 2; row < ROWS - 1; row++)
        put(store, row);
    delete_first_rows(store, ROWS - 2);
    rig_advance(&rig, 2000);
    put(store, ROWS - 1);
    return store;
}

static void begin(void)
{
    rig_start(&rig);
    fault_disk_start(rig.directory.text);
}

static void end(struct store *store)
{
    store_close(store);
    fault_disk_stop();
    check_database(&rig);
    rig_stop(&rig);
}

static void crash_here(void)
{
    check_after_crash(false, 0);
    check_after_crash(true, 0);
    for (unsigned round = 0; round < rig_count(1, 30); round++)
        check_after_crash(true, ++cut_seed);
}

static void a_crash_or_power_cut_at_any_step_keeps_what_was_acknowledged(void **state UNUSED)
{
    begin();
    fault_plan.before_change = crash_here;
    struct store *store = run_workload();
    assert_int_equal(fates[ROWS - 1], PRESENT);
    assert_true(cut_seed > 40);
    end(store);
}

static void fail_every_io(bool keep_failing)
{
    bool failed = true;
    uint64_t step = 0;

    while (failed) {
        begin();
        step += keep_failing ? rig_count(7, 1) : 1;
        fault_plan.fail_at = step;
        fault_plan.keep_failing = keep_failing;
        struct store *store = run_workload();
        failed = fault_plan.failures > 0;
        fault_plan.fail_at = 0;
        check_after_crash(true, 0);
        rig_advance(&rig, 1000);
        if (store != NULL)
            assert_int_equal(store_health(store, NULL), 0);
        end(store);
    }
    assert_true(step > 100);
}

static void any_one_failed_io_loses_nothing(void **state UNUSED)
{
    fail_every_io(false);
}

static void a_disk_that_fails_from_any_step_on_loses_nothing(void **state UNUSED)
{
    fail_every_io(true);
}

static void any_one_failed_allocation_loses_nothing(void **state UNUSED)
{
    bool failed = true;
    uint64_t step = 0;

    while (failed) {
        begin();
        step += rig_count(13, 1);
        fault_memory_fail_at(step);
        struct store *store = run_workload();
        failed = fault_memory_fail_at(0);
        end(store);
    }
    assert_true(step > 100);
}

static void a_failed_fsync_is_neither_acknowledged_nor_revived(void **state UNUSED)
{
    struct store *store = NULL;

    begin();
    memset(fates, 0, sizeof fates);
    assert_int_equal(store_open(&store, &rig.env, STORE_LOCAL, rig.path.text, NULL), 0);
    put(store, 0);
    fault_plan.fail_syncs = true;
    assert_int_equal(row_put(&rig, store, 1, 9000), EIO);
    assert_int_equal(store_health(store, NULL), EIO);
    assert_int_equal(row_get(store_reader(store), 1), ENOENT);
    check_after_crash(false, 0);

    fault_plan.fail_syncs = false;
    put(store, 3);
    assert_int_equal(fates[3], PRESENT);
    assert_int_equal(store_health(store, NULL), 0);
    check_after_crash(true, 0);
    end(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_crash_or_power_cut_at_any_step_keeps_what_was_acknowledged),
        cmocka_unit_test(any_one_failed_io_loses_nothing),
        cmocka_unit_test(a_disk_that_fails_from_any_step_on_loses_nothing),
        cmocka_unit_test(any_one_failed_allocation_loses_nothing),
        cmocka_unit_test(a_failed_fsync_is_neither_acknowledged_nor_revived),
    };

    fault_memory_install();
    return cmocka_run_group_tests(tests, NULL, NULL);
}

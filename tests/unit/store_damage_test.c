#include "tests/unit/store_rig.h"

#include "src/store/connection.h"
#include "src/store/page.h"
#include "src/store/rebuild.h"
#include "src/store/ruin.h"
#include "src/store/wal.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    ROWS = 40,
    ROW_BYTES = 5000,
};

static struct rig rig;
static struct store *store;
static struct file_name saved;
static struct error err;
static unsigned replacements;

static void count_replacement(void *context UNUSED)
{
    replacements++;
}

static void open_store(void)
{
    assert_int_equal(store_open(&store, &rig.env, STORE_DATA, rig.path.text, &err), 0);
    store_on_replaced(store, count_replacement, NULL);
}

static void close_store(void)
{
    store_close(store);
    store = NULL;
}

/* Leaves the rows in the WAL of an open store. */
static int set_up(void **state UNUSED)
{
    rig_start(&rig);
    saved = file_name(rig.directory.text, "/saved.db");
    replacements = 0;
    open_store();
    for (uint64_t row = 0; row < ROWS; row++)
        assert_int_equal(row_put(&rig, store, row, ROW_BYTES), 0);
    return 0;
}

static int tear_down(void **state UNUSED)
{
    close_store();
    rig_stop(&rig);
    return 0;
}

static void kill_store(void)
{
    files_copy(rig.path.text, saved.text);
    close_store();
    files_copy(saved.text, rig.path.text);
}

static uint64_t page_count(void)
{
    uint64_t pages = 0;

    assert_int_equal(sql_number(store_reader(store), "PRAGMA page_count", &pages, &err), 0);
    return pages;
}

static struct file_name first_ruin(void)
{
    return file_name(rig.path.text, ".ruined-1");
}

static void assert_replaced(void)
{
    assert_true(file_exists(first_ruin().text, ""));
    assert_true(store_salvaging(store));
    assert_int_equal(store_health(store, &err), 0);
    assert_int_equal(row_get(store_reader(store), 0), ENOENT);
    assert_int_equal(row_put(&rig, store, 0, 10), 0);
}

/* A new database in memory with `tables`, and in it what can be read of the one at `path`. */
static struct database *rebuilt(const char *path, const char *tables)
{
    struct database *copy = NULL;
    struct rebuild *rebuild = NULL;

    assert_int_equal(database_open(&copy, STORE_DATA, NULL, &err), 0);
    assert_int_equal(row_create_table(copy->writer, &err), 0);
    assert_int_equal(sql_script(copy->writer, tables, &err), 0);
    assert_int_equal(rebuild_start(&rebuild, path, copy, &err), 0);
    for (bool more = true; more;)
        assert_int_equal(rebuild_step(rebuild, &more, &err), 0);
    rebuild_free(rebuild);
    return copy;
}

static unsigned rows_readable_in(const char *path)
{
    struct database *copy = rebuilt(path, "");
    unsigned found = 0;

    for (uint64_t row = 0; row < ROWS; row++)
        found += row_get(copy->reader, row) == 0;
    database_close(copy, false);
    return found;
}

static void a_flipped_bit_in_any_page_is_noticed_and_never_served(void **state UNUSED)
{
    const uint64_t pages = page_count();

    close_store();
    files_copy(rig.path.text, saved.text);
    for (uint64_t page = 0; page < pages; page++) {
        int code = 0;
        files_remove(rig.path.text);
        files_remove(first_ruin().text);
        ruin_settle(first_ruin().text);
        files_copy(saved.text, rig.path.text);
        file_flip_bit(rig.path.text, "",
                      page * PAGE_BYTES + env_random_below(&rig.env, PAGE_BYTES));
        open_store();
        for (uint64_t row = 0; row < ROWS; row++)
            row_get(store_reader(store), row);
        store_check(store, rig_outcome(&code));
        rig_settle(&rig);
        assert_int_not_equal(code, -1);
        assert_replaced();
        close_store();
    }
}

static void the_scrub_finds_damage_that_nobody_reads(void **state UNUSED)
{
    const uint64_t pages = page_count();

    close_store();
    open_store();
    file_flip_bit(rig.path.text, "", (pages - 1) * PAGE_BYTES);
    rig_advance(&rig, 11000);
    assert_int_equal(replacements, 1);
    assert_replaced();
}

static void a_flipped_bit_in_a_live_wal_never_reaches_the_database(void **state UNUSED)
{
    const uint64_t last_frame = wal_mark_read(rig.path.text).frames - 1;
    int code = 0;

    file_flip_bit(rig.path.text, WAL_SUFFIX, WAL_HEADER_BYTES + last_frame * FRAME_BYTES + 2000);
    assert_int_equal(row_get(store_reader(store), 0), 0);
    store_check(store, rig_outcome(&code));
    rig_settle(&rig);
    assert_int_equal(code, EUCLEAN);
    assert_replaced();
    assert_in_range(rows_readable_in(first_ruin().text), ROWS - 4, ROWS - 1);
}

static void a_flipped_bit_in_the_wal_of_a_killed_store_costs_only_its_page(void **state UNUSED)
{
    kill_store();
    file_flip_bit(rig.path.text, WAL_SUFFIX, WAL_HEADER_BYTES + 30 * FRAME_BYTES + 2000);
    open_store();
    assert_replaced();
    assert_in_range(rows_readable_in(first_ruin().text), ROWS - 4, ROWS);
}

static void a_deleted_wal_is_noticed_at_open(void **state UNUSED)
{
    kill_store();
    assert_int_equal(unlink(file_name(rig.path.text, WAL_SUFFIX).text), 0);
    open_store();
    assert_replaced();
}

static void a_wal_deleted_while_open_loses_nothing(void **state UNUSED)
{
    assert_int_equal(unlink(file_name(rig.path.text, WAL_SUFFIX).text), 0);
    assert_int_equal(row_put(&rig, store, ROWS, 10), EUCLEAN);
    assert_replaced();
    assert_int_equal(rows_readable_in(first_ruin().text), ROWS);
}

static void no_write_is_acknowledged_into_a_deleted_database(void **state UNUSED)
{
    files_remove(rig.path.text);
    assert_int_equal(rmdir(rig.directory.text), 0);
    assert_int_equal(row_put(&rig, store, ROWS, 10), EUCLEAN);
    assert_replaced();
}

static void a_truncated_database_keeps_the_rows_before_the_cut(void **state UNUSED)
{
    const uint64_t pages = page_count();

    close_store();
    assert_int_equal(truncate(rig.path.text, (off_t)(pages - 10) * PAGE_BYTES - 7), 0);
    open_store();
    assert_replaced();
    assert_in_range(rows_readable_in(first_ruin().text), ROWS - 12, ROWS - 1);
}

static void an_emptied_database_is_not_taken_for_a_new_one(void **state UNUSED)
{
    close_store();
    assert_int_equal(truncate(rig.path.text, 0), 0);
    open_store();
    assert_replaced();
}

static void setting_aside_and_salvage_both_resume_after_a_crash(void **state UNUSED)
{
    const bool stop = false;
    int code = 0;

    kill_store();
    assert_int_equal(file_touch(first_ruin().text, PENDING_SUFFIX, &err), 0);
    assert_int_equal(rename(file_name(rig.path.text, WAL_SUFFIX).text,
                            file_name(first_ruin().text, WAL_SUFFIX).text),
                     0);
    for (int start = 0; start < 2; start++) {
        open_store();
        struct ruin *ruin = ruin_next(store);
        assert_non_null(ruin);
        ruin_read(ruin, &stop, rig_outcome(&code));
        rig_settle(&rig);
        assert_int_equal(code, 0);
        ruin_close(ruin, start == 1);
        assert_int_equal(store_salvaging(store), start == 0);
        close_store();
    }
    assert_int_equal(rows_readable_in(first_ruin().text), ROWS);
    assert_false(file_exists(first_ruin().text, REBUILT_SUFFIX));
}

#define SHAPES                   \
    "CREATE TABLE plain (a, b);" \
    "CREATE TABLE keyed (a, b, c, PRIMARY KEY (c, a)) WITHOUT ROWID;"

static int fill_shapes(struct store_write *write UNUSED, struct sql *sql, struct error *failure)
{
    return sql_script(sql,
                      SHAPES
                      "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 3000)"
                      "INSERT INTO plain SELECT -i * i * i * i * i, 'text' || i FROM n;"
                      "INSERT INTO keyed SELECT rowid, zeroblob(3000 * (rowid % 300 = 0)), a"
                      " FROM plain;"
                      "DELETE FROM plain WHERE rowid BETWEEN 1001 AND 2000",
                      failure);
}

static void expect_success(struct store_write *write UNUSED, const struct error *failure)
{
    assert_null(failure);
}

static uint64_t number_in(struct database *database, const char *literal)
{
    uint64_t number = 0;

    assert_int_equal(sql_number(database->reader, literal, &number, &err), 0);
    return number;
}

static void any_bad_page_costs_only_its_own_rows_and_revives_none(void **state UNUSED)
{
    struct store_write write = {.apply = fill_shapes, .done = expect_success};

    store_submit(store, &write);
    rig_settle(&rig);
    const uint64_t pages = page_count();
    close_store();
    /* From the second page on: the first says where this test's own tables are. */
    for (uint64_t page = 1; page <= pages; page++) {
        file_flip_bit(rig.path.text, "", page * PAGE_BYTES + 9);
        struct database *copy = rebuilt(rig.path.text, SHAPES);
        const uint64_t plain = number_in(copy, "SELECT count(*) FROM plain");
        const uint64_t keyed = number_in(copy, "SELECT count(*) FROM keyed");
        assert_in_range(plain + keyed, page < pages ? 5000 - 330 : 5000, 5000);
        assert_int_equal(plain, number_in(copy, "SELECT count(*) FROM plain"
                                                " WHERE b = 'text' || rowid"
                                                " AND rowid NOT BETWEEN 1001 AND 2000"));
        assert_int_equal(keyed, number_in(copy, "SELECT count(*) FROM keyed"
                                                " WHERE c = -a * a * a * a * a"
                                                " AND b = zeroblob(3000 * (a % 300 = 0))"));
        database_close(copy, false);
        file_flip_bit(rig.path.text, "", page * PAGE_BYTES + 9);
    }
}

#define DAMAGE_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        DAMAGE_TEST(a_flipped_bit_in_any_page_is_noticed_and_never_served),
        DAMAGE_TEST(the_scrub_finds_damage_that_nobody_reads),
        DAMAGE_TEST(a_flipped_bit_in_a_live_wal_never_reaches_the_database),
        DAMAGE_TEST(a_flipped_bit_in_the_wal_of_a_killed_store_costs_only_its_page),
        DAMAGE_TEST(a_deleted_wal_is_noticed_at_open),
        DAMAGE_TEST(a_wal_deleted_while_open_loses_nothing),
        DAMAGE_TEST(no_write_is_acknowledged_into_a_deleted_database),
        DAMAGE_TEST(a_truncated_database_keeps_the_rows_before_the_cut),
        DAMAGE_TEST(an_emptied_database_is_not_taken_for_a_new_one),
        DAMAGE_TEST(setting_aside_and_salvage_both_resume_after_a_crash),
        DAMAGE_TEST(any_bad_page_costs_only_its_own_rows_and_revives_none),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

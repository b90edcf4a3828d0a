/* What a key-value store does in the background: hints, moves, repairs and collection. */
#include "src/kv/cache.h"
#include "src/store/sql.h"
#include "src/store/store.h"
#include "tests/sim/cluster_checks.h"
#include "tests/sim/kv_rig.h"

enum {
    KEYS = 60
};

static void put_keys(struct sim_node *node, const char *text)
{
    for (size_t i = 0; i < KEYS; i++)
        assert_int_equal(rig_put(node, rig_name(i).text, text), 0);
}

static void expect_keys(struct sim_node *node, const char *text)
{
    for (size_t i = 0; i < KEYS; i++)
        assert_string_equal(rig_read(node, rig_name(i).text).text, text);
}

static void put_filled(struct sim_node *node, const char *name, char filler, size_t size)
{
    const struct slice value = slice_of(memset(allocate(size), filler, size), size);

    assert_int_equal(rig_put_bytes(node, name, &value, &(struct kv_context){0}, NULL), 0);
    free((void *)value.data);
}

static struct sim_node *join_one(struct sim *sim)
{
    struct sim_node *node = sim_add(sim);

    sim_start(node);
    assert_int_equal(sim_join(node, sim->nodes[0]), 0);
    return node;
}

SCENARIO(a_stand_in_keeps_a_write_until_the_holder_is_back, 2)
{
    rig_open(sim, 5, "acks=all");
    struct sim_node *holder = rig_holder(sim, "cart", 1);
    sim_crash(holder);
    assert_int_equal(rig_put(rig_holder(sim, "cart", 0), "cart", "milk"), 0);
    sim_run(sim, 10000);
    assert_int_equal(rig_rows(sim, KV_LIVE), 3);
    sim_start(holder);
    rig_converge(sim);
    assert_string_equal(rig_local(holder, "cart").text, "milk");
    assert_int_equal(rig_rows(sim, KV_LIVE), 3);
}

SCENARIO(keys_stay_readable_while_nodes_join_and_leave, 2)
{
    struct sim_wait wait;

    rig_open(sim, 3, "");
    put_keys(sim->nodes[0], "v");
    for (size_t i = 0; i < 4; i++)
        join_one(sim);
    within(sim, 5000, rig_store(sim->nodes[6]) != NULL);
    expect_keys(sim->nodes[6], "v");
    rig_converge(sim);
    assert_int_equal(rig_rows(sim, KV_LIVE), 3 * KEYS);

    for (size_t i = 0; i < 3; i++) {
        membership_leave(sim->nodes[i]->node, sim_completion(&wait));
        sim_succeed(sim, &wait);
    }
    expect_keys(sim->nodes[4], "v");
    for (size_t i = 0; i < 3; i++) {
        within(sim, 30000, cluster_self(sim->nodes[i]->node)->standing == STANDING_GONE);
        sim_stop(sim->nodes[i]);
    }
    rig_converge(sim);
    assert_int_equal(rig_rows(sim, KV_LIVE), 3 * KEYS);
}

SCENARIO(copies_follow_the_setting_of_replicas, 1)
{
    rig_open(sim, 5, "replicas=1 acks=1 reads=1");
    put_keys(sim->nodes[0], "v");
    rig_set(sim->nodes[1], "replicas=4");
    expect_keys(sim->nodes[2], "v");
    rig_converge(sim);
    assert_int_equal(rig_rows(sim, KV_LIVE), 4 * KEYS);
    rig_set(sim->nodes[1], "replicas=2");
    rig_converge(sim);
    assert_int_equal(rig_rows(sim, KV_LIVE), 2 * KEYS);
}

SCENARIO(a_wiped_node_denies_nothing_erases_nothing_and_refills, 2)
{
    rig_open(sim, 3, "reads=1");
    put_keys(sim->nodes[0], "v");
    rig_converge(sim);
    for (size_t i = 0; i < 3; i++)
        sim_stop(sim->nodes[i]);
    sim_wipe(sim->nodes[0]);
    sim_start(sim->nodes[0]);
    sim_run(sim, 5000);
    assert_string_equal(rig_read(sim->nodes[0], "key-1").text, "error EHOSTUNREACH");
    sim_heal(sim);
    rig_converge(sim);
    assert_int_equal(rig_rows(sim, KV_LIVE), 3 * KEYS);
    expect_keys(sim->nodes[0], "v");
}

SCENARIO(a_wiped_or_restored_node_reuses_no_version, 4)
{
    rig_open(sim, 3, "acks=1 reads=1");
    struct sim_node *node = sim->nodes[0];
    assert_int_equal(rig_put(node, "cart", "a"), 0);
    struct sim_node *backup = sim_clone(node);
    assert_int_equal(rig_put(node, "cart", "b"), 0);
    rig_converge(sim);
    sim_stop(node);
    if (sim->seed % 2 == 0)
        sim_wipe(node);
    else
        sim_restore(node, backup);
    sim_isolate(node, true);
    sim_start(node);
    assert_int_equal(rig_put(node, "cart", "c"), 0);
    sim_heal(sim);
    rig_converge(sim);
    assert_string_equal(rig_read(sim->nodes[1], "cart").text, "b,c");
}

SCENARIO(tombstones_wait_for_an_absent_member_and_then_go, 2)
{
    sim->config.replace_after_ms = 5000;
    rig_open(sim, 5, "");
    put_keys(sim->nodes[0], "v");
    rig_converge(sim);
    sim_stop(sim->nodes[4]);
    put_keys(sim->nodes[1], NULL);
    sim_run(sim, 60000);
    assert_int_equal(rig_rows(sim, KV_TOMBSTONE), 3 * KEYS);
    sim_start(sim->nodes[4]);
    within(sim, 60000, rig_rows(sim, KV_TOMBSTONE) + rig_rows(sim, KV_LIVE) == 0);
    rig_converge(sim);
    expect_keys(sim->nodes[4], "");
    assert_int_equal(rig_count(sim->nodes[4]), 0);
    put_keys(sim->nodes[2], "again");
    expect_keys(sim->nodes[3], "again");
}

SCENARIO(a_restored_backup_revives_no_key_whose_tombstone_was_collected, 2)
{
    rig_open(sim, 4, "");
    put_keys(sim->nodes[0], "v");
    rig_converge(sim);
    struct sim_node *backup = sim_clone(sim->nodes[3]);
    put_keys(sim->nodes[1], NULL);
    within(sim, 60000, rig_rows(sim, KV_GRAVE) == 3L * KEYS);
    join_one(sim);
    rig_converge(sim);
    sim_stop(sim->nodes[3]);
    sim_restore(sim->nodes[3], backup);
    sim_start(sim->nodes[3]);
    assert_true(rig_rows(sim, KV_LIVE) > 0);
    within(sim, 60000, rig_rows(sim, KV_TOMBSTONE) + rig_rows(sim, KV_LIVE) == 0);
}

static size_t clock_length(const struct sim_node *node)
{
    const struct kv_key key = rig_key(node, "cart");
    struct copy copy;

    assert_int_equal(replica_load(&key, (struct kv_choice){0}, &copy, NULL), 0);
    const size_t length = copy.record.clock.count;
    kv_record_free(&copy.record);
    return length;
}

SCENARIO(restarts_do_not_lengthen_a_clock_for_good, 1)
{
    rig_open(sim, 2, "");
    for (size_t i = 0; i < KV_IDLE_ACTORS_MAX + 2; i++) {
        sim_stop(sim->nodes[0]);
        sim_start(sim->nodes[0]);
        assert_int_equal(rig_put(sim->nodes[0], "cart", "v"), 0);
    }
    assert_int_equal(clock_length(sim->nodes[1]), KV_IDLE_ACTORS_MAX + 2);
    within(sim, 90000, clock_length(sim->nodes[0]) + clock_length(sim->nodes[1]) == 2);
    assert_string_equal(rig_read(sim->nodes[1], "cart").text, "v");
}

static void export_all(struct sim_node *node, struct buffer *pages)
{
    struct buffer cursor = {0};

    do {
        struct buffer page = {0};
        struct sim_wait wait;
        kv_directory.export_step(node->node, STORE_NAME, &cursor, &page, sim_completion(&wait));
        sim_succeed(node->sim, &wait);
        assert_in_range(page.size, 1, MESSAGE_SIZE_MAX);
        buffer_put_sized(pages, buffer_slice(&page));
        buffer_free(&page);
    } while (cursor.size > 0);
    buffer_free(&cursor);
}

static void import_all(struct sim_node *node, const struct buffer *pages)
{
    for (struct reader reader = reader_of(buffer_slice(pages)); reader_more(&reader);) {
        struct sim_wait wait;
        kv_directory.import_page(node->node, read_sized(&reader, MESSAGE_SIZE_MAX),
                                 sim_completion(&wait));
        sim_succeed(node->sim, &wait);
    }
}

SCENARIO(versions_too_large_for_one_message_are_moved_read_and_exported, 1)
{
    static const char all[] = "aaaaaaaa,bbbbbbbb,cccccccc";
    struct buffer pages = {0};
    struct sim_wait wait;

    rig_open(sim, 3, "replicas=2");
    struct sim_node *holder = rig_holder(sim, "cart", 0);
    struct sim_node *client = rig_outsider(sim, "cart", 0);
    put_keys(client, "v");
    sim_stop(holder);
    for (int filler = 'a'; filler <= 'c'; filler++)
        put_filled(client, "cart", (char)filler, KV_VALUE_SIZE_MAX);
    sim_start(holder);
    rig_converge(sim);
    assert_string_equal(rig_local(holder, "cart").text, all);
    assert_string_equal(rig_read(client, "cart").text, all);

    export_all(client, &pages);
    struct kv_store *old = rig_store(holder);
    kv_directory.destroy(client->node, STORE_NAME, sim_completion(&wait));
    sim_succeed(sim, &wait);
    within(sim, 10000, tally_rows(&old->tally) == 0);
    import_all(holder, &pages);
    assert_string_equal(rig_read(client, "cart").text, all);
    assert_int_equal(rig_put(client, "key-1", NULL), 0);
    import_all(client, &pages);
    assert_int_equal(rig_count(holder), KEYS);
    buffer_free(&pages);
}

struct tampering {
    struct store_write write;
    const char *statement;
    struct sim_wait wait;
};

static int apply_tampering(struct store_write *write, struct sql *sql, struct error *err)
{
    struct query query = query_start(sql, CONTAINER_OF(write, struct tampering, write)->statement);

    return query_run(&query, err);
}

static void on_tampered(struct store_write *write, const struct error *err)
{
    complete(sim_completion(&CONTAINER_OF(write, struct tampering, write)->wait), err);
}

/* Damage that the checksums of pages cannot see, as from bad memory. */
static void tamper(struct sim_node *node)
{
    static const char *const statements[] = {
        "UPDATE kv_values SET value = zeroblob(length(value))",
        "UPDATE kv_keys SET head = zeroblob(length(head)) WHERE bytes < 100",
    };

    for (size_t i = 0; i < COUNT_OF(statements); i++) {
        struct tampering tampering = {{.apply = apply_tampering, .done = on_tampered},
                                      statements[i]};
        store_submit(node->data, &tampering.write);
        sim_succeed(node->sim, &tampering.wait);
    }
    row_cache_clear(node->node->kv);
}

static size_t verify(struct sim_node *node, bool repair)
{
    json_t *result = json_object();
    struct buffer cursor = {0};
    struct sim_wait wait;

    kv_directory.verify_step(node->node, STORE_NAME, repair, &cursor, result,
                             sim_completion(&wait));
    sim_succeed(node->sim, &wait);
    assert_int_equal(json_integer_value(json_object_get(result, "checked")), 2);
    const size_t damaged = json_array_size(json_object_get(result, "damage"));
    json_decref(result);
    return damaged;
}

SCENARIO(damage_is_never_served_and_is_repaired_from_one_good_copy, 2)
{
    rig_open(sim, 3, "");
    put_filled(sim->nodes[0], "large", 'a', 5000);
    put_filled(sim->nodes[0], "small", 'b', 3);
    rig_converge(sim);
    tamper(sim->nodes[0]);
    tamper(sim->nodes[1]);
    assert_string_equal(rig_read(sim->nodes[0], "large").text, "aaaaaaaa");
    assert_string_equal(rig_read(sim->nodes[0], "small").text, "bbb");
    assert_int_equal(verify(sim->nodes[1], true), 0);
    rig_converge(sim);
    for (size_t i = 0; i < 3; i++)
        assert_int_equal(verify(sim->nodes[i], false), 0);

    for (size_t i = 0; i < 3; i++)
        tamper(sim->nodes[i]);
    assert_int_equal(verify(sim->nodes[2], true), 2);
    assert_string_equal(rig_read(sim->nodes[0], "large").text, "error EIO");
    assert_string_equal(rig_read(sim->nodes[0], "small").text, "error EIO");
    assert_int_equal(rig_put(sim->nodes[0], "small", "new"), 0);
    assert_string_equal(rig_read(sim->nodes[1], "small").text, "new");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_stand_in_keeps_a_write_until_the_holder_is_back),
        cmocka_unit_test(keys_stay_readable_while_nodes_join_and_leave),
        cmocka_unit_test(copies_follow_the_setting_of_replicas),
        cmocka_unit_test(a_wiped_node_denies_nothing_erases_nothing_and_refills),
        cmocka_unit_test(a_wiped_or_restored_node_reuses_no_version),
        cmocka_unit_test(tombstones_wait_for_an_absent_member_and_then_go),
        cmocka_unit_test(a_restored_backup_revives_no_key_whose_tombstone_was_collected),
        cmocka_unit_test(restarts_do_not_lengthen_a_clock_for_good),
        cmocka_unit_test(versions_too_large_for_one_message_are_moved_read_and_exported),
        cmocka_unit_test(damage_is_never_served_and_is_repaired_from_one_good_copy),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

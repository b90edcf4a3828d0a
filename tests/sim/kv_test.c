/* What clients of a key-value store are promised, one promise at a time. */
#include "src/kv/serve.h"
#include "tests/sim/cluster_checks.h"
#include "tests/sim/kv_rig.h"

static const int64_t YEAR_NS = NS_PER_SECOND * 365 * 24 * 3600;

static int put_seen(struct sim_node *node, const char *text, const struct kv_context *seen,
                    struct outcome *out)
{
    const struct slice value = slice_text(text);

    return rig_put_bytes(node, "cart", &value, seen, out);
}

SCENARIO(any_node_serves_any_key_and_each_lies_on_three, 2)
{
    rig_open(sim, 7, "");
    for (size_t i = 0; i < 70; i++) {
        assert_int_equal(rig_put(sim->nodes[i % 7], rig_name(i).text, "v"), 0);
        assert_string_equal(rig_read(sim->nodes[(i + 3) % 7], rig_name(i).text).text, "v");
    }
    rig_converge(sim);
    assert_int_equal(rig_rows(sim, KV_LIVE), 3 * 70);
    assert_int_equal(rig_count(sim->nodes[4]), 70);
    assert_string_equal(rig_read(sim->nodes[1], "other").text, "");
    assert_int_equal(rig_put(sim->nodes[1], "other", NULL), ENOENT);
}

SCENARIO(two_puts_through_one_node_stay_distinct_and_each_replaces_only_its_own, 3)
{
    struct outcome read;
    struct outcome first;

    rig_open(sim, 4, "");
    struct sim_node *node = sim_any_running(sim);
    assert_int_equal(rig_put(node, "cart", "old"), 0);
    assert_int_equal(rig_get(node, "cart", &read), 0);
    assert_int_equal(put_seen(node, "a", &read.seen, NULL), 0);
    assert_int_equal(put_seen(node, "b", &read.seen, &first), 0);
    assert_string_equal(rig_read(node, "cart").text, "a,b");
    assert_int_equal(put_seen(node, "c", &first.seen, NULL), 0);
    assert_string_equal(rig_read(node, "cart").text, "a,c");
    assert_int_equal(rig_put(node, "cart", "d"), 0);
    assert_string_equal(rig_read(node, "cart").text, "d");
    outcome_free(&read);
    outcome_free(&first);
}

SCENARIO(too_many_versions_are_refused_and_the_others_stay, 1)
{
    struct outcome read;

    rig_open(sim, 1, "");
    for (size_t i = 0; i < KV_VERSIONS_MAX; i++)
        assert_int_equal(put_seen(sim->nodes[0], "v", &(struct kv_context){0}, NULL), 0);
    assert_int_equal(put_seen(sim->nodes[0], "v", &(struct kv_context){0}, NULL), EMLINK);
    assert_int_equal(rig_get(sim->nodes[0], "cart", &read), 0);
    assert_int_equal(read.record.count, KV_VERSIONS_MAX);
    assert_int_equal(put_seen(sim->nodes[0], "one", &read.seen, NULL), 0);
    assert_string_equal(rig_read(sim->nodes[0], "cart").text, "one");
    outcome_free(&read);
}

SCENARIO(a_busy_key_has_a_clock_no_longer_than_its_writers_are_many, 2)
{
    struct outcome puts[200] = {0};
    const struct slice value = slice_text("v");
    struct outcome read;

    rig_open(sim, 3, "");
    for (size_t i = 0; i < COUNT_OF(puts); i++) {
        const struct kv_key key = rig_key(sim->nodes[i % 3], "cart");
        kv_put(&key, &(struct kv_put_options){.value = &value}, outcome_stored, &puts[i]);
        sim_run(sim, sim_random(sim, 2));
    }
    for (size_t i = 0; i < COUNT_OF(puts); i++) {
        sim_succeed(sim, &puts[i].wait);
        outcome_free(&puts[i]);
    }
    assert_int_equal(rig_get(sim->nodes[0], "cart", &read), 0);
    assert_in_range(read.record.clock.count, 1, 3);
    outcome_free(&read);
}

SCENARIO(without_its_holders_a_key_is_out_of_reach_and_never_absent, 3)
{
    rig_open(sim, 7, "");
    struct sim_node *client = rig_outsider(sim, "cart", 0);
    assert_int_equal(rig_put(client, "cart", "milk"), 0);
    rig_converge(sim);
    for (size_t i = 0; i < 3; i++)
        sim_crash(rig_holder(sim, "cart", i));
    assert_string_equal(rig_read(client, "cart").text, "error EHOSTUNREACH");
    assert_int_equal(rig_put(client, "cart", NULL), EHOSTUNREACH);
    assert_int_equal(rig_count(client), -EHOSTUNREACH);
}

SCENARIO(nodes_that_replace_lost_holders_do_not_deny_their_keys, 1)
{
    sim->config.dead_after_ms = 4000;
    sim->config.replace_after_ms = 1000;
    rig_open(sim, 6, "");
    struct sim_node *client = rig_outsider(sim, "cart", 0);
    struct sim_node *holders[] = {rig_holder(sim, "cart", 0), rig_holder(sim, "cart", 1),
                                  rig_holder(sim, "cart", 2)};
    assert_int_equal(rig_put(client, "cart", "milk"), 0);
    rig_converge(sim);
    for (size_t i = 0; i < 3; i++)
        sim_crash(holders[i]);
    sim_run(sim, 10000);
    assert_ptr_not_equal(rig_holder(sim, "cart", 0), holders[0]);
    assert_string_equal(rig_read(client, "cart").text, "error EHOSTUNREACH");
    sim_heal(sim);
    rig_converge(sim);
    assert_string_equal(rig_read(client, "cart").text, "milk");
}

SCENARIO(a_silent_holder_delays_nobody_for_long, 4)
{
    rig_open(sim, 5, "");
    struct sim_node *client = rig_outsider(sim, "cart", 0);
    sim_isolate(rig_holder(sim, "cart", sim_random(sim, 3)), true);
    const uint64_t start_us = sim->now_us;
    assert_int_equal(rig_put(client, "cart", "milk"), 0);
    assert_string_equal(rig_read(client, "cart").text, "milk");
    assert_in_range(sim->now_us - start_us, 0, 1000 * US_PER_MS);
}

static bool lose_gossip(void *context UNUSED, const struct sim_message *message)
{
    return strncmp(message->route, "kv-", 3) == 0;
}

SCENARIO(a_get_repairs_the_stale_node_that_it_asks, 2)
{
    sim->config.suspect_after_ms = sim->config.dead_after_ms = sim->config.heartbeat_ms * 1000;
    rig_open(sim, 3, "");
    for (size_t i = 0; i < 3; i++) {
        sim->nodes[i]->config.heartbeat_ms = 100000;
        sim_stop(sim->nodes[i]);
        sim_start(sim->nodes[i]);
    }
    rig_converge(sim);
    assert_int_equal(rig_put(sim->nodes[0], "cart", "old"), 0);
    sim_run(sim, 1000);
    sim->hooks.sending = lose_gossip;
    sim_block(sim->nodes[0], sim->nodes[2], true);
    assert_int_equal(rig_put(sim->nodes[0], "cart", "new"), 0);
    assert_string_equal(rig_local(sim->nodes[2], "cart").text, "old");
    assert_string_equal(rig_read(sim->nodes[2], "cart").text, "new");
    within(sim, 100, strcmp(rig_local(sim->nodes[2], "cart").text, "new") == 0);
}

SCENARIO(a_put_through_a_stale_holder_still_replaces_what_was_acknowledged, 3)
{
    rig_open(sim, 3, "");
    sim_block(sim->nodes[0], sim->nodes[2], true);
    assert_int_equal(rig_put(sim->nodes[0], "cart", "old"), 0);
    assert_string_equal(rig_local(sim->nodes[2], "cart").text, "");
    assert_int_equal(rig_put(sim->nodes[2], "cart", "new"), 0);
    assert_string_equal(rig_read(sim->nodes[1], "cart").text, "new");
}

SCENARIO(a_node_reads_its_own_write_whichever_holders_answer, 6)
{
    rig_open(sim, 5, "acks=1 reads=1");
    struct sim_node *client = rig_outsider(sim, "cart", 0);
    sim->weather.delay_max_us = 50000;
    sim->weather.job_max_us = 50000;
    for (size_t i = 0; i < 20; i++) {
        assert_int_equal(rig_put(client, "cart", rig_name(i).text), 0);
        assert_string_equal(rig_read(client, "cart").text, rig_name(i).text);
    }
}

SCENARIO(min_version_is_woken_by_the_update, 4)
{
    struct outcome put;
    struct outcome get = {0};

    rig_open(sim, 5, "acks=1 reads=1");
    struct sim_node *writer = rig_holder(sim, "cart", 0);
    struct sim_node *reader =
        sim->seed % 2 == 0 ? rig_holder(sim, "cart", 1) : rig_outsider(sim, "cart", 0);
    sim_isolate(writer, true);
    assert_int_equal(put_seen(writer, "milk", NULL, &put), 0);

    const struct kv_key key = rig_key(reader, "cart");
    struct kv_get_options options = {
        .values.budget = 1, .min_version = put.mark, .timeout_ms = 900};
    kv_get(&key, &options, outcome_got, &get);
    assert_int_equal(sim_await(sim, &get.wait), ETIMEDOUT);
    outcome_free(&get);

    options.timeout_ms = KV_WAIT_MAX_MS;
    kv_get(&key, &options, outcome_got, &get);
    sim_run(sim, 7000);
    assert_false(get.wait.done);
    sim_isolate(writer, false);
    within(sim, 30000, strcmp(rig_local(rig_holder(sim, "cart", 1), "cart").text, "milk") == 0);
    within(sim, 20, get.wait.done);
    assert_int_equal(get.wait.err.code, 0);
    assert_string_equal((char *)get.record.versions[0].value, "milk");
    outcome_free(&get);
    outcome_free(&put);
}

SCENARIO(a_clock_that_is_a_year_off_blocks_and_reorders_nothing, 2)
{
    rig_open(sim, 3, "");
    sim->nodes[0]->clock_offset_ns = YEAR_NS;
    sim->nodes[1]->clock_offset_ns = -YEAR_NS;
    for (size_t i = 0; i < 6; i++) {
        assert_int_equal(rig_put(sim->nodes[i % 3], "cart", rig_name(i).text), 0);
        assert_string_equal(rig_read(sim->nodes[(i + 1) % 3], "cart").text, rig_name(i).text);
    }
    /* Nor does the one that is ahead delete what it has not seen. */
    assert_int_equal(rig_put_bytes(sim->nodes[0], "cart", NULL, &(struct kv_context){0}, NULL), 0);
    assert_string_equal(rig_read(sim->nodes[1], "cart").text, "key-5");
}

SCENARIO(malformed_requests_are_refused_and_change_nothing, 2)
{
    struct outcome read;
    struct buffer request = {0};

    rig_open(sim, 2, "");
    assert_int_equal(rig_put(sim->nodes[0], "cart", "milk"), 0);
    assert_int_equal(rig_get(sim->nodes[0], "cart", &read), 0);
    const struct kv_key key = rig_key(sim->nodes[0], "other");
    kv_change_encode(OPERATION_MERGE, &key, &read.record, (struct kv_choice){.budget = 1}, NULL,
                     &request);
    for (size_t size = 0; size < request.size; size++) {
        struct sim_wait wait;
        request.data[0] = (uint8_t)(OPERATION_MERGE + sim_random(sim, 4));
        kv_call_for(key.store->kv, ROUTE_WRITE, sim_peer(sim->nodes[0], sim->nodes[1]),
                    slice_of(request.data, size), sim_completion(&wait));
        assert_int_equal(sim_await(sim, &wait), EBADMSG);
    }
    assert_int_equal(call(sim->nodes[0], sim->nodes[1], "kv-write", slice_text("\x7f")), EBADMSG);
    assert_int_equal(call(sim->nodes[0], sim->nodes[1], "kv-wait", slice_text("x")), EBADMSG);
    assert_int_equal(rig_rows(sim, KV_LIVE), 2);
    buffer_free(&request);
    outcome_free(&read);
}

SCENARIO(many_puts_share_few_requests, 1)
{
    struct outcome *puts = allocate(3000 * sizeof *puts);
    const struct slice value = slice_text("v");

    rig_open(sim, 3, "");
    for (size_t i = 0; i < 3000; i++) {
        const struct kv_key key = rig_key(sim->nodes[0], rig_name(i).text);
        kv_put(&key, &(struct kv_put_options){.value = &value}, outcome_stored, &puts[i]);
    }
    for (size_t i = 0; i < 3000; i++) {
        sim_succeed(sim, &puts[i].wait);
        outcome_free(&puts[i]);
    }
    assert_in_range(requests_by(sim->nodes[0], "kv-write"), 2, 10);
    assert_int_equal(rig_count(sim->nodes[1]), 3000);
    /* The tallies on disk are right too. */
    rig_converge(sim);
    sim_crash(sim->nodes[1]);
    sim_start(sim->nodes[1]);
    assert_int_equal(rig_rows(sim, KV_LIVE), 3 * 3000);
    rig_converge(sim);
    free(puts);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_node_serves_any_key_and_each_lies_on_three),
        cmocka_unit_test(two_puts_through_one_node_stay_distinct_and_each_replaces_only_its_own),
        cmocka_unit_test(too_many_versions_are_refused_and_the_others_stay),
        cmocka_unit_test(a_busy_key_has_a_clock_no_longer_than_its_writers_are_many),
        cmocka_unit_test(without_its_holders_a_key_is_out_of_reach_and_never_absent),
        cmocka_unit_test(nodes_that_replace_lost_holders_do_not_deny_their_keys),
        cmocka_unit_test(a_silent_holder_delays_nobody_for_long),
        cmocka_unit_test(a_get_repairs_the_stale_node_that_it_asks),
        cmocka_unit_test(a_put_through_a_stale_holder_still_replaces_what_was_acknowledged),
        cmocka_unit_test(a_node_reads_its_own_write_whichever_holders_answer),
        cmocka_unit_test(min_version_is_woken_by_the_update),
        cmocka_unit_test(a_clock_that_is_a_year_off_blocks_and_reorders_nothing),
        cmocka_unit_test(malformed_requests_are_refused_and_change_nothing),
        cmocka_unit_test(many_puts_share_few_requests),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* What reconciling logs costs, how fast wiped nodes recover, and the examples in the paper on
 * replication for the Global Data Plane. */
#include "src/log/append.h"
#include "tests/sim/forge.h"
#include "tests/sim/logs.h"
#include "tests/sim/meeting.h"
#include "tests/sim/recovery.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

enum {
    EQUAL_BYTES_MAX = 256,
    FORK_BYTES_MAX = 8192,
    MESSAGES_MAX = 6,
};

static struct sim *quiet_cluster(size_t count)
{
    struct sim *sim = sim_new(1);

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim_cluster(sim, count);
    sim_run(sim, 1000);
    return sim;
}

/* Sooner than having the second node verify it all again. */
static void copy_data_to_second(struct sim *sim)
{
    sim_stop(sim->nodes[1]);
    sim_copy_store(sim->nodes[1], &sim->nodes[1]->data, sim->nodes[0]->data);
    sim_start(sim->nodes[1]);
    sim_run(sim, 1000);
}

static void assert_one_small_request(struct sim *sim)
{
    const struct gossip_counters cost = sim_meet(sim->nodes[0], sim->nodes[1]);

    assert_int_equal(cost.messages, 2);
    assert_int_equal(cost.data_bytes, 0);
    assert_in_range(cost.overhead_bytes, 1, EQUAL_BYTES_MAX);
}

static void deliver_one(struct sim_node *node, struct forge *forge, struct tip *tip,
                        const char *body)
{
    struct buffer parcel = {0};

    forge_parcel(forge, &parcel);
    forge_record(forge, tip, slice_text(body), &parcel);
    sim_deliver(node, buffer_slice(&parcel));
    buffer_free(&parcel);
}

static void a_thousand_logs_agree_in_four_messages_and_then_cost_one_request(void **state UNUSED)
{
    struct sim *sim = quiet_cluster(2);
    struct forge *forges = allocate(1000 * sizeof *forges);
    struct tip *tips = allocate(1000 * sizeof *tips);
    char name[16];

    for (size_t i = 0; i < 1000; i++) {
        snprintf(name, sizeof name, "log%zu", i);
        forge_open(&forges[i], &sim->nodes[0]->seed, name, 3);
        tips[i] = forge_root(&forges[i], 1);
        deliver_one(sim->nodes[0], &forges[i], &tips[i], "first");
        codec_free(&forges[i].codec);
        forges[i].codec = (struct codec){0};
    }
    copy_data_to_second(sim);
    assert_one_small_request(sim);

    for (size_t i = 0; i < 1000; i += 5)
        deliver_one(sim->nodes[i % 2], &forges[i], &tips[i], "second");
    assert_in_range(sim_meet(sim->nodes[0], sim->nodes[1]).messages, 4, MESSAGES_MAX);
    assert_one_small_request(sim);
    for (size_t i = 0; i < 1000; i += 5)
        assert_int_equal(sim_batches_held(sim->nodes[1 - i % 2], &forges[i].charter.id), 2);
    for (size_t i = 0; i < 1000; i++)
        forge_close(&forges[i]);
    free(forges);
    free(tips);
    sim_free(sim);
}

static void a_fork_after_a_million_records_with_10000_holes_costs_8_kib(void **state UNUSED)
{
    struct sim *sim = quiet_cluster(2);
    struct buffer parcel = {0};
    struct forge forge;

    forge_open(&forge, &sim->nodes[0]->seed, "old", 3);
    forge_parcel(&forge, &parcel);
    struct tip tip = forge_root(&forge, 1);
    for (size_t hole = 0; hole < 10000; hole++) {
        forge_lines(&forge, &tip, 1, NULL);
        forge_lines(&forge, &tip, 100, &parcel);
    }
    sim_deliver(sim->nodes[0], buffer_slice(&parcel));
    copy_data_to_second(sim);
    assert_one_small_request(sim);

    struct tip other = tip;
    tip_start_strand(&other, 2);
    deliver_one(sim->nodes[0], &forge, &tip, "left");
    deliver_one(sim->nodes[1], &forge, &other, "right");
    const struct gossip_counters cost = sim_meet(sim->nodes[0], sim->nodes[1]);
    print_message("%zu bytes apart from the batches, %zu in them, %zu messages\n",
                  (size_t)cost.overhead_bytes, (size_t)cost.data_bytes, (size_t)cost.messages);
    assert_in_range(cost.overhead_bytes + cost.data_bytes, 1, FORK_BYTES_MAX);
    assert_int_equal(sim_batches_held(sim->nodes[0], &forge.charter.id), 10002);
    assert_int_equal(sim_batches_held(sim->nodes[1], &forge.charter.id), 10002);
    assert_one_small_request(sim);
    buffer_free(&parcel);
    forge_close(&forge);
    sim_free(sim);
}

static void set_comparison_fills_both_sides_at_a_hash_for_each_record(void **state UNUSED)
{
    struct sim *sim = sim_new(1);
    struct buffer parcel = {0};
    struct forge forge;

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim->config.reconcile = RECONCILE_SET;
    sim_cluster(sim, 2);
    sim_run(sim, 1000);
    forge_open(&forge, &sim->nodes[0]->seed, "log", 3);
    forge_parcel(&forge, &parcel);
    struct tip tip = forge_root(&forge, 1);
    forge_lines(&forge, &tip, 1000, &parcel);
    sim_deliver(sim->nodes[0], buffer_slice(&parcel));
    sim_meet(sim->nodes[1], sim->nodes[0]);
    assert_int_equal(sim_batches_held(sim->nodes[1], &forge.charter.id), 1);

    deliver_one(sim->nodes[0], &forge, &tip, "one");
    deliver_one(sim->nodes[1], &forge, &tip, "two");
    const struct gossip_counters cost = sim_meet(sim->nodes[0], sim->nodes[1]);
    assert_int_equal(cost.messages, 3 + 1); /* The last request has an empty answer. */
    assert_in_range(cost.overhead_bytes, 1001 * HASH_SIZE, 1002 * HASH_SIZE + EQUAL_BYTES_MAX);
    assert_int_equal(sim_batches_held(sim->nodes[0], &forge.charter.id), 3);
    assert_int_equal(sim_batches_held(sim->nodes[1], &forge.charter.id), 3);
    buffer_free(&parcel);
    forge_close(&forge);
    sim_free(sim);
}

static int compare_pairs(const void *a, const void *b)
{
    return memcmp(a, b, 2);
}

/* Each head's record and the one before it, as in "CB DB". Every record is one letter. */
static void assert_last_two(struct sim_node *node, uint64_t reads, const char *expected)
{
    struct buffer text = {0};
    struct head *heads = NULL;
    struct error err = {0};
    size_t count = 0;

    sim_require(node->sim,
                sim_heads(node, sim_log(node, "figure"), reads, &heads, &count, &err) == 0, "%s",
                err.text);
    for (size_t i = 0; i < count; i++) {
        const struct address before = {.number = heads[i].address.number - 1};
        sim_require(node->sim,
                    sim_record(node, heads[i].view, heads[i].address, &text, &err) == 0 &&
                        sim_record(node, heads[i].view, before, &text, &err) == 0,
                    "%s", err.text);
        buffer_put_u8(&text, ' ');
    }
    sort(text.data, count, 3, compare_pairs);
    text.size -= count > 0;
    assert_string_equal(buffer_text(&text), expected);
    buffer_free(&text);
    free(heads);
}

static struct address address_of(const struct tip *tip)
{
    return (struct address){tip->totals.records, tip->last_record, HASH_SIZE};
}

static void meet_all(struct sim *sim)
{
    for (size_t i = 0; i < sim->node_count * 2; i++)
        sim_meet(sim->nodes[i % sim->node_count], sim->nodes[(i + 1) % sim->node_count]);
}

/*     A - B - C - (lost) - X - Y
 *          \- D - checkpoint - E
 */
static void the_papers_figures_give_heads_c_d_y_and_after_the_checkpoint_e(void **state UNUSED)
{
    struct sim *sim = quiet_cluster(3);
    struct sim_node **nodes = sim->nodes;
    struct buffer body = {0};
    struct posted posted;
    struct sim_wait wait;
    struct forge forge;

    forge_open(&forge, &nodes[0]->seed, "figure", 3);
    struct tip tip = forge_root(&forge, 1);
    deliver_one(nodes[0], &forge, &tip, "A");
    deliver_one(nodes[0], &forge, &tip, "B");
    meet_all(sim);
    const struct address b = address_of(&tip);
    struct tip branch = tip;
    tip_start_strand(&branch, 2);
    deliver_one(nodes[1], &forge, &tip, "C");
    deliver_one(nodes[2], &forge, &branch, "D");
    forge_record(&forge, &tip, slice_text("W"), NULL);
    deliver_one(nodes[1], &forge, &tip, "X");
    deliver_one(nodes[2], &forge, &tip, "Y");

    /* Before any gossip, a read over all replicas drops the heads that another's answer follows. */
    assert_last_two(nodes[0], 1, "BA");
    assert_last_two(nodes[0], 3, "CB DB YX");
    meet_all(sim);
    for (size_t i = 0; i < 3; i++)
        assert_last_two(nodes[i], 1, "CB DB YX");
    assert_int_equal(
        sim_record(nodes[1], view_main(sim_log(nodes[1], "figure")), b, &body, &wait.err), 0);
    assert_string_equal(buffer_text(&body), "B");

    const struct address d = address_of(&branch);
    const struct posting e = {.path = "data", .body = slice_text("E")};
    log_checkpoint(sim_log(nodes[0], "figure"), "chosen", address_format(&d).text,
                   sim_completion(&wait));
    sim_succeed(sim, &wait);
    log_post(sim_log(nodes[0], "figure"), &e, &posted, sim_completion(&wait));
    sim_succeed(sim, &wait);
    meet_all(sim);
    for (size_t i = 0; i < 3; i++)
        assert_last_two(nodes[i], 1, "ED");
    buffer_free(&body);
    forge_close(&forge);
    sim_free(sim);
}

static int compare_doubles(const void *a, const void *b)
{
    return COMPARE(*(const double *)a, *(const double *)b);
}

static void a_wiped_third_recovers_within_a_few_heartbeats(void **state UNUSED)
{
    static const struct {
        size_t nodes;
        double heartbeats;
    } goals[] = {{3, 1}, {5, 1}, {15, 2}, {50, 3}};

    for (size_t i = 0; i < COUNT_OF(goals); i++) {
        struct sim *sim = sim_new(1);
        double heartbeats[3];
        recovery_measure(sim, goals[i].nodes, 50, 100, heartbeats, COUNT_OF(heartbeats));
        sort(heartbeats, COUNT_OF(heartbeats), sizeof *heartbeats, compare_doubles);
        sim_require(sim, heartbeats[1] <= goals[i].heartbeats, "%zu nodes took %.2f heartbeats",
                    goals[i].nodes, heartbeats[1]);
        sim_free(sim);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_thousand_logs_agree_in_four_messages_and_then_cost_one_request),
        cmocka_unit_test(a_fork_after_a_million_records_with_10000_holes_costs_8_kib),
        cmocka_unit_test(set_comparison_fills_both_sides_at_a_hash_for_each_record),
        cmocka_unit_test(the_papers_figures_give_heads_c_d_y_and_after_the_checkpoint_e),
        cmocka_unit_test(a_wiped_third_recovers_within_a_few_heartbeats),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

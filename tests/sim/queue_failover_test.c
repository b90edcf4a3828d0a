/* Queues while nodes fail, return and leave. The timers are the defaults. */
#include "src/store/sql.h"
#include "src/store/store.h"
#include "tests/sim/queue_rig.h"

enum {
    DEAD_AFTER_MS = 30000,
    ADOPTED_MS = DEAD_AFTER_MS + 3000,
    YEAR_DAYS = 365,
};

/* GeoRep's tables 3 and 5. Bit N stands for the owner at rank N. */
static const struct {
    unsigned blocked;
    unsigned adopters;
} failover_cases[] = {{0, 0x0}, {1, 0x2},  {3, 0x6},  {5, 0x6}, {7, 0xe},
                      {9, 0xa}, {11, 0xe}, {13, 0xe}, {15, 0xe}};

SCENARIO(the_failover_cases_of_the_paper_give_its_adopters, 9)
{
    const size_t row = sim->seed % COUNT_OF(failover_cases);
    struct sim_node *owners[4];
    unsigned adopters = 0;

    rig_open(sim, 4, "failures=3");
    const struct message_id id = put(sim->nodes[0], "sms");
    for (size_t rank = 0; rank < 4; rank++) {
        owners[rank] = owner_of(sim->nodes[0], id, rank);
        if ((failover_cases[row].blocked >> rank & 1) != 0)
            sim_isolate(owners[rank], true);
    }
    sim_run(sim, ADOPTED_MS + DEAD_AFTER_MS);
    for (size_t rank = 1; rank < 4; rank++)
        adopters |= (unsigned)shown_on(owners[rank], SHELF_READY) << rank;
    assert_int_equal(adopters, failover_cases[row].adopters);
    sim_heal(sim);
    assert_true(all_synced(sim));
    within(sim, 5000, ready_anywhere(sim) == 1);
}

SCENARIO(with_too_few_peers_a_put_is_refused_at_once_and_a_minority_goes_on, 2)
{
    struct sim_wait wait;

    rig_open(sim, 5, "");
    for (size_t i = 0; i < 3; i++)
        sim_isolate(sim->nodes[i], true);
    sim_block(sim->nodes[1], sim->nodes[2], false);
    sim_block(sim->nodes[2], sim->nodes[1], false);
    sim_run(sim, 5000);
    queue_put(queue_on(sim->nodes[0]), slice_text("x"), PUT_WHOLE, NULL, sim_completion(&wait));
    assert_true(wait.done && wait.err.code == EHOSTUNREACH);
    assert_true(queue_warns_of(sim->nodes[0], "refuses messages"));
    assert_ptr_equal(owner_of(sim->nodes[1], put(sim->nodes[1], "x"), 1), sim->nodes[2]);
    assert_ptr_equal(owner_of(sim->nodes[4], put(sim->nodes[4], "x"), 1), sim->nodes[3]);
}

/* The first peer that is sent a message stores it, and is never heard again. */
static bool silence_first_chosen(void *context, const struct sim_message *message)
{
    struct sim_node **chosen = context;

    if (*chosen == NULL && strcmp(message->route, "queue-update") == 0) {
        *chosen = message->to;
        sim_block(message->to, message->from, true);
    }
    return true;
}

SCENARIO(another_peer_takes_the_place_of_one_that_fails_meanwhile, 4)
{
    struct sim_node *chosen = NULL;

    rig_open(sim, 3, "");
    struct sim_node *a = sim->nodes[0];
    sim->hooks = (struct sim_hooks){.context = &chosen, .sending = silence_first_chosen};
    const uint64_t began_us = sim->now_us;
    const struct message_id id = put(a, "once");
    assert_in_range(sim->now_us - began_us, 0, 1500000);
    sim_require(sim, chosen != NULL, "no peer was sent the message");
    assert_ptr_equal(owner_of(a, id, 1), sim->nodes[3 - chosen->index]);
    assert_int_equal(ready_anywhere(sim), 1);
    sim_heal(sim);
    within(sim, 10000, held_by(chosen) == 0);
    sim_crash(a);
    sim_run(sim, ADOPTED_MS);
    assert_int_equal(ready_anywhere(sim), 1);
    assert_true(has_body(sim->nodes[3 - chosen->index], SHELF_READY, id, "once"));
    sim->hooks = (struct sim_hooks){0};
}

SCENARIO(a_put_that_fails_leaves_nothing_behind, 2)
{
    struct sim_node *chosen = NULL;

    rig_open(sim, 2, "");
    sim->hooks = (struct sim_hooks){.context = &chosen, .sending = silence_first_chosen};
    assert_int_equal(try_put(sim->nodes[0], "never", NULL), EHOSTUNREACH);
    sim->hooks = (struct sim_hooks){0};
    sim_heal(sim);
    assert_true(all_synced(sim));
    assert_int_equal(held_by(sim->nodes[0]) + held_by(sim->nodes[1]), 0);
}

SCENARIO(an_acknowledgement_reaches_an_owner_that_was_down, 3)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    /* More gaps than one page of a pull holds. */
    put_numbers(a, sim->seed == 1 ? 10000 : 100);
    sim_crash(b);
    const size_t left = held_by(a) - consume(a, 2);
    sim_run(sim, 100000);
    sim_crash(a);
    sim_start(a);
    sim_start(b);
    sim_run(sim, 3000);
    sim_crash(a);
    sim_run(sim, ADOPTED_MS);
    assert_int_equal(shown_on(b, SHELF_READY), left);
}

static void expect_at_most_ready(void *context)
{
    const struct sim_node *node = context;

    sim_require(node->sim, shown_on(node, SHELF_READY) <= (uintptr_t)node->context,
                "n%zu shows what it must not", node->index);
}

/* Runs, and fails if `node` ever shows more than `max` messages. */
static void run_showing_at_most(struct sim_node *node, uintptr_t max, uint64_t duration_ms)
{
    node->context = (void *)max; // NOLINT(performance-no-int-to-ptr): it is never followed
    node->sim->hooks = (struct sim_hooks){.context = node, .stepped = expect_at_most_ready};
    expect_at_most_ready(node);
    sim_run(node->sim, duration_ms);
    node->sim->hooks = (struct sim_hooks){0};
}

SCENARIO(a_node_that_returns_learns_what_was_adopted_before_it_delivers, 5)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    put_numbers(a, 10);
    sim_crash(a);
    run_showing_at_most(b, 0, DEAD_AFTER_MS - 2000);
    within(sim, 5000, shown_on(b, SHELF_READY) == 10);
    assert_int_equal(consume(b, 2), 5);
    sim->weather.delay_max_us = 200000;
    sim_start(a);
    run_showing_at_most(a, 0, 5000);
    assert_int_equal(shown_on(b, SHELF_READY), 5);
    /* It is an owner still, and adopts in its turn. */
    sim_crash(b);
    within(sim, ADOPTED_MS, shown_on(a, SHELF_READY) == 5);
}

SCENARIO(a_node_that_starts_alone_waits_until_its_peer_counts_as_terminated, 1)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0];

    put(a, "x");
    sim_crash(sim->nodes[1]);
    sim_crash(a);
    sim_start(a);
    run_showing_at_most(a, 0, DEAD_AFTER_MS - 1000);
    assert_true(queue_warns_of(a, "until it hears from n1"));
    within(sim, 3000, ready_anywhere(sim) == 1);
}

SCENARIO(a_restored_backup_revives_nothing, 3)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0];

    put_numbers(a, 20);
    struct sim_node *backup = sim_clone(a);
    consume(a, 1);
    put_numbers(a, 3);
    sim_crash(a);
    sim_restore(a, backup);
    sim_start(a);
    run_showing_at_most(a, 3, 3000);
    assert_int_equal(ready_anywhere(sim), 3);
}

static bool record_first_update(void *context, const struct sim_message *message)
{
    struct buffer *first = context;

    if (first->size == 0 && strcmp(message->route, "queue-update") == 0)
        buffer_put_slice(first, message->body);
    return true;
}

SCENARIO(a_request_that_arrives_after_the_acknowledgement_revives_nothing, 1)
{
    struct buffer request = {0};

    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    sim->hooks = (struct sim_hooks){.context = &request, .sending = record_first_update};
    acknowledge(a, put(a, "x"));
    sim->hooks = (struct sim_hooks){0};
    sim_crash(b);
    sim_start(b);
    sim_run(sim, 1000);
    assert_int_equal(call(a, b, "queue-update", buffer_slice(&request)), 0);
    assert_int_equal(held_by(b), 0);
    buffer_free(&request);
}

SCENARIO(a_goodbye_hands_over_at_once_unless_the_node_will_be_back, 2)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    put(a, "x");
    stop_with_goodbye(a, 100000);
    run_showing_at_most(b, 0, 90000);
    sim_start(a);
    within(sim, 1000, shown_on(a, SHELF_READY) == 1);
    stop_with_goodbye(a, 100000);
    run_showing_at_most(b, 0, 99000);
    within(sim, 2000, shown_on(b, SHELF_READY) == 1);
    sim_start(a);
    sim_run(sim, 1000);
    stop_with_goodbye(b, 0);
    within(sim, 100, shown_on(a, SHELF_READY) == 1);
}

SCENARIO(a_wiped_owner_refills_and_erases_nothing, 4)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    struct sim_node *wiped = sim->nodes[sim->seed % 2], *other = sim->nodes[1 - wiped->index];

    put_numbers(a, sim->seed == 1 ? 10000 : 100);
    const size_t left = held_by(a) - consume(a, 3);
    sim_crash(a);
    sim_crash(b);
    sim_wipe(wiped);
    sim_start(sim->seed / 2 % 2 == 0 ? wiped : other);
    sim_run(sim, 5000);
    sim_heal(sim);
    within(sim, 5000, status_of(a, "ready") == left && held_by(b) == left);
    sim_crash(other);
    sim_run(sim, ADOPTED_MS);
    assert_int_equal(ready_anywhere(sim), left);
}

SCENARIO(a_clock_that_jumps_a_year_ends_no_lease_and_adopts_nothing, 2)
{
    const int64_t year_ns = NS_PER_SECOND * 86400 * YEAR_DAYS * (sim->seed % 2 == 0 ? 1 : -1);

    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    move(a, put(a, "claimed"), SHELF_READY, SHELF_CLAIMED);
    a->clock_offset_ns = year_ns;
    b->clock_offset_ns = -year_ns;
    put(a, "ready");
    run_showing_at_most(b, 0, 29000);
    assert_int_equal(shown_on(a, SHELF_CLAIMED), 1);
    within(sim, 2000, shown_on(a, SHELF_READY) == 2);
}

struct vandal {
    struct store_write write;
    const char *statement;
    struct sim_wait wait;
};

static int vandal_apply(struct store_write *write, struct sql *sql, struct error *err)
{
    struct query query = query_start(sql, CONTAINER_OF(write, struct vandal, write)->statement);

    return query_run(&query, err);
}

static void vandal_done(struct store_write *write, const struct error *err)
{
    complete(sim_completion(&CONTAINER_OF(write, struct vandal, write)->wait), err);
}

/* Damage that the checksums of pages cannot see, as from bad memory. */
static void damage(struct sim_node *node, const char *statement)
{
    struct vandal vandal = {{.apply = vandal_apply, .done = vandal_done}, statement};

    store_submit(node->data, &vandal.write);
    sim_succeed(node->sim, &vandal.wait);
}

#define ROT_BODIES "UPDATE queue_messages SET body = CAST('rotten' AS BLOB)"

/* Returns how many it names as damaged. */
static size_t verify(struct sim_node *node, bool repair, json_int_t repaired)
{
    json_t *result = json_pack("{s:i, s:i, s:[]}", "checked", 0, "repaired", 0, "damage");
    struct buffer cursor = {0};
    struct sim_wait wait;

    do {
        queue_directory.verify_step(node->node, QUEUE_NAME, repair, &cursor, result,
                                    sim_completion(&wait));
        sim_succeed(node->sim, &wait);
    } while (cursor.size > 0);
    const size_t count = json_array_size(json_object_get(result, "damage"));
    assert_int_equal(json_integer_value(json_object_get(result, "repaired")), repaired);
    json_decref(result);
    buffer_free(&cursor);
    return count;
}

SCENARIO(a_damaged_message_is_never_served_and_comes_back_from_a_peer, 2)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct message_id id = put(a, "sound");

    damage(a, ROT_BODIES);
    assert_false(has_body(a, SHELF_READY, id, "rotten"));
    within(sim, 2000, has_body(a, SHELF_READY, id, "sound"));
    put_numbers(a, 1500);
    damage(b, ROT_BODIES);
    assert_int_equal(verify(b, true, 1501), 0);
    assert_int_equal(verify(b, false, 0) + verify(a, false, 0), 0);
}

SCENARIO(damage_does_not_spread_and_a_message_without_a_good_copy_is_named, 1)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct message_id id = put(a, "sound");

    damage(a, ROT_BODIES);
    sim_crash(b);
    sim_wipe(b);
    sim_start(b);
    assert_true(all_synced(sim));
    assert_int_equal(held_by(b), 0);
    assert_int_equal(verify(a, true, 0), 1);
    assert_true(queue_warns_of(a, "damaged") && shown_on(a, SHELF_DEAD) == 1);
    acknowledge(a, id);
    assert_int_equal(verify(a, false, 0), 0);
}

SCENARIO(rows_that_vanish_or_change_delete_nothing_elsewhere, 4)
{
    static const char *const statements[] = {
        "DELETE FROM queue_messages WHERE key % 2 = 0",
        "UPDATE queue_finished SET first = 1",
        "DELETE FROM queue_finished",
        "UPDATE queue_lanes SET record = zeroblob(100)",
    };
    const size_t kind = sim->seed % COUNT_OF(statements);

    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    put_numbers(a, 40);
    const size_t left = held_by(a) - consume(a, 5);
    damage(a, statements[kind]);
    sim_run(sim, 2000);
    sim_crash(a);
    sim_start(a);
    sim_run(sim, 2000);
    assert_int_equal(verify(a, true, kind == 0 ? 16 : 0), 0);
    assert_true(all_synced(sim));
    assert_int_equal(shown_on(a, SHELF_READY), left);
    assert_int_equal(held_by(a), left);
    assert_int_equal(held_by(b), left);
}

SCENARIO(salvage_copies_what_is_sound_and_nothing_that_was_acknowledged, 2)
{
    rig_open(sim, 1, "");
    struct sim_node *a = sim->nodes[0];
    struct sim_wait wait;

    put_numbers(a, 3000);
    const size_t left = held_by(a) - consume(a, 2);
    damage(a, ROT_BODIES " WHERE key = (SELECT min(key) FROM queue_messages)");
    if (sim->seed % 2 == 0)
        damage(a, "DELETE FROM queue_lanes");
    struct sim_node *ruin = sim_clone(a);
    damage(a, "DELETE FROM queue_messages");
    damage(a, "DELETE FROM queue_finished");
    damage(a, "DELETE FROM queue_lanes");
    queues_service.reload(a->node);
    assert_int_equal(held_by(a), 0);
    for (size_t i = 0; i < 2; i++) {
        queues_service.salvage(a->node, store_reader(ruin->data), sim_completion(&wait));
        sim_succeed(sim, &wait);
        assert_int_equal(held_by(a), left - 1);
    }
    assert_int_equal(consume(a, 1), left - 1);
}

static bool has_left(const struct sim_node *node)
{
    return cluster_self(node->node)->standing == STANDING_GONE;
}

static void start_leaving(struct sim_node *node)
{
    struct sim_wait wait;

    membership_leave(node->node, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

SCENARIO(a_node_that_leaves_hands_its_messages_over_with_all_their_copies, 6)
{
    const size_t copies = sim->seed % 2 + 1;

    rig_open(sim, 3, copies == 1 ? "failures=0" : "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1], *c = sim->nodes[2];
    const struct message_id dead = put(a, "dead");
    move(a, dead, SHELF_READY, SHELF_DEAD);
    put_numbers(a, sim->seed <= 2 ? 3000 : 30);
    put_numbers(b, 30);
    const size_t total = ready_anywhere(sim);
    start_leaving(a);
    assert_int_equal(try_put(a, "x", NULL), EROFS);
    within(sim, 60000, has_left(a));
    sim_stop(a);
    within(sim, 5000, held_by(b) + held_by(c) == (total + 1) * copies);
    assert_int_equal(ready_anywhere(sim), total);
    assert_true(has_body(b, SHELF_DEAD, dead, "dead") || has_body(c, SHELF_DEAD, dead, "dead"));
}

SCENARIO(a_node_does_not_leave_while_an_absent_owner_could_revive_a_message, 2)
{
    rig_open(sim, 3, "");
    struct sim_node *a = sim->nodes[0];
    const struct message_id id = put(a, "x");
    struct sim_node *absent = owner_of(a, id, 1);

    sim_crash(absent);
    acknowledge(a, id);
    start_leaving(a);
    sim_run(sim, 60000);
    assert_true(!has_left(a) && queue_warns_of(a, "cannot leave before"));
    sim_start(absent);
    within(sim, 10000, has_left(a));
    sim_stop(a);
    run_showing_at_most(absent, 0, ADOPTED_MS);
}

SCENARIO(an_owner_that_stays_away_is_replaced_and_revives_nothing, 2)
{
    sim->config.replace_after_ms = 20000;
    rig_open(sim, 3, "");
    struct sim_node *a = sim->nodes[0];
    const struct message_id id = put(a, "x");
    struct sim_node *absent = owner_of(a, id, 1), *other = sim->nodes[3 - absent->index];

    sim_crash(absent);
    within(sim, ADOPTED_MS + 20000, held_by(other) == 1);
    within(sim, 1000, has_body(a, SHELF_READY, id, "x"));
    acknowledge(a, id);
    sim_start(absent);
    run_showing_at_most(absent, 0, 2000);
    assert_int_equal(held_by(a) + held_by(absent) + held_by(other), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_failover_cases_of_the_paper_give_its_adopters),
        cmocka_unit_test(with_too_few_peers_a_put_is_refused_at_once_and_a_minority_goes_on),
        cmocka_unit_test(another_peer_takes_the_place_of_one_that_fails_meanwhile),
        cmocka_unit_test(a_put_that_fails_leaves_nothing_behind),
        cmocka_unit_test(an_acknowledgement_reaches_an_owner_that_was_down),
        cmocka_unit_test(a_node_that_returns_learns_what_was_adopted_before_it_delivers),
        cmocka_unit_test(a_node_that_starts_alone_waits_until_its_peer_counts_as_terminated),
        cmocka_unit_test(a_restored_backup_revives_nothing),
        cmocka_unit_test(a_request_that_arrives_after_the_acknowledgement_revives_nothing),
        cmocka_unit_test(a_goodbye_hands_over_at_once_unless_the_node_will_be_back),
        cmocka_unit_test(a_wiped_owner_refills_and_erases_nothing),
        cmocka_unit_test(a_clock_that_jumps_a_year_ends_no_lease_and_adopts_nothing),
        cmocka_unit_test(a_damaged_message_is_never_served_and_comes_back_from_a_peer),
        cmocka_unit_test(damage_does_not_spread_and_a_message_without_a_good_copy_is_named),
        cmocka_unit_test(rows_that_vanish_or_change_delete_nothing_elsewhere),
        cmocka_unit_test(salvage_copies_what_is_sound_and_nothing_that_was_acknowledged),
        cmocka_unit_test(a_node_that_leaves_hands_its_messages_over_with_all_their_copies),
        cmocka_unit_test(a_node_does_not_leave_while_an_absent_owner_could_revive_a_message),
        cmocka_unit_test(an_owner_that_stays_away_is_replaced_and_revives_nothing),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The life cycle of a peer, and calls to one that only dials out. The timers are the defaults. */
#include "tests/sim/cluster_checks.h"

static void say_goodbye(struct sim_node *node, uint64_t back_in_ms)
{
    struct sim_wait wait;

    membership_goodbye(node->node, back_in_ms, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

SCENARIO(a_silent_peer_turns_suspect_then_terminated_and_returns, 5)
{
    sim_cluster(sim, 3);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct peer *peer = sim_peer(a, b);

    sim_run(sim, 2000);
    sim_isolate(b, true);
    sim_run(sim, 2400);
    assert_int_equal(peer->state, PEER_ACTIVE);
    within(sim, 1400, peer->state == PEER_SUSPECT);
    assert_false(peer_usable(peer));
    assert_true(warns_of(a, "n1 has been silent"));
    sim_run(sim, 26000);
    assert_int_equal(peer->state, PEER_SUSPECT);
    within(sim, 2000, peer->state == PEER_TERMINATED);
    assert_true(warns_of(a, "replfs remove n1"));
    sim_run(sim, 20000);
    sim_isolate(b, false);
    within(sim, 2000, can_use(a, b) && can_use(b, a) && peer->state == PEER_ACTIVE);
    assert_false(warns_of(a, ""));
}

SCENARIO(a_restarted_node_greets_everyone_at_once, 5)
{
    sim_cluster(sim, 6);
    struct sim_node *b = sim->nodes[1];

    sim_crash(b);
    sim_run(sim, 5000 + sim_random(sim, 2000));
    sim_start(b);
    assert_int_equal(sim_peer(b, sim->nodes[0])->state, PEER_PROSPECT);
    sim_run(sim, 20);
    for (size_t i = 0; i < sim->node_count; i++) {
        assert_true(can_use(sim->nodes[i], b));
        assert_int_equal(sim_peer(b, sim->nodes[i])->state, PEER_ACTIVE);
    }
}

SCENARIO(a_peer_is_away_for_as_long_as_it_said, 3)
{
    sim_cluster(sim, 2);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct peer *peer = sim_peer(a, b);

    say_goodbye(b, 100000);
    sim_run(sim, 1500); /* What it still sends while it stops is no return. */
    sim_stop(b);
    sim_run(sim, 98000);
    assert_int_equal(peer->state, PEER_AWAY);
    assert_false(peer_usable(peer) || warns_of(a, ""));
    within(sim, 1000, peer->state == PEER_TERMINATED);
}

SCENARIO(a_goodbye_terminates_at_once_and_a_quick_restart_undoes_it, 5)
{
    sim_cluster(sim, 2);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    say_goodbye(b, 0);
    assert_int_equal(sim_peer(a, b)->state, PEER_TERMINATED);
    sim_stop(b);
    sim_run(sim, sim_random(sim, 2000));
    sim_start(b);
    within(sim, 20, can_use(a, b));
}

static bool lose_requests_of(void *context, const struct sim_message *message)
{
    return message->from != context;
}

SCENARIO(a_peer_that_calls_but_cannot_be_called_is_not_usable, 3)
{
    sim_cluster(sim, 2);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    sim->hooks = (struct sim_hooks){.context = a, .sending = lose_requests_of};
    within(sim, 12000, !can_use(a, b));
    for (int i = 0; i < 400; i++) {
        sim_run(sim, 100);
        assert_false(can_use(a, b));
        assert_int_equal(sim_peer(a, b)->state, PEER_ACTIVE);
    }
    assert_true(warns_of(a, "cannot be called at n1:7400"));
    sim->hooks.sending = NULL;
    within(sim, 1000, can_use(a, b));
}

SCENARIO(round_trips_are_measured_and_follow_the_link, 3)
{
    sim_cluster(sim, 3);
    const struct peer *far = sim_peer(sim->nodes[0], sim->nodes[1]);

    sim->nodes[1]->extra_delay_us = 50000;
    within(sim, 15000, far->rtt_us > 98000);
    sim_run(sim, 10000);
    assert_in_range(far->rtt_us, 98000, 105000);
    assert_in_range(sim_peer(sim->nodes[0], sim->nodes[2])->rtt_us, 1, 5000);
    sim->nodes[1]->extra_delay_us = 0;
    within(sim, 2000, far->rtt_us < 5000);
}

static size_t count_holders(struct sim_node *node)
{
    struct peer_set holders = {0};

    assert_int_equal(ring_holders(node->node, 0, 3, &holders), 3);
    const size_t count = holders.count;
    peer_set_free(&holders);
    return count;
}

SCENARIO(a_node_that_stays_terminated_loses_its_share_until_it_returns, 1)
{
    sim->config.replace_after_ms = 60000;
    sim_cluster(sim, 3);
    struct sim_node *a = sim->nodes[0];
    const uint64_t version = ring_version(a->node);

    sim_crash(sim->nodes[1]);
    sim_run(sim, 88000);
    assert_int_equal(ring_version(a->node), version);
    within(sim, 4000, count_holders(a) == 2);
    assert_int_equal(ring_version(a->node), version + 1);
    sim_start(sim->nodes[1]);
    within(sim, 20, count_holders(a) == 3);
    assert_int_equal(ring_version(a->node), version + 2);
}

SCENARIO(two_idle_nodes_send_nothing_but_the_heartbeat, 1)
{
    sim_cluster(sim, 2);
    sim_run(sim, 2000);
    const uint64_t before = requests_by(sim->nodes[0], NULL);

    sim_run(sim, 50000);
    assert_int_equal(requests_by(sim->nodes[0], NULL) - before, 100);
}

static void fail_on_change(struct cluster_observer *observer UNUSED, struct peer *peer)
{
    if (!peer_usable(peer))
        fail_msg("%s turned %s", peer->name, peer_state_name(peer->state));
}

static uint64_t count_probes(const struct sim *sim)
{
    uint64_t probes = 0;

    for (size_t i = 0; i < sim->node_count; i++)
        probes += requests_by(sim->nodes[i], "ping");
    return probes;
}

static void watch_healthy_cluster(size_t count, uint64_t duration_ms, uint64_t suspicion_ms)
{
    struct sim *sim = sim_new(count);
    struct cluster_observer *observers = allocate(count * sizeof *observers);

    sim_cluster(sim, count);
    sim_run(sim, 1000);
    for (size_t i = 0; i < count; i++) {
        observers[i].changed = fail_on_change;
        cluster_observe(sim->nodes[i]->node, &observers[i]);
    }
    const uint64_t before = count_probes(sim);
    sim_run(sim, duration_ms);
    const uint64_t each =
        (count_probes(sim) - before) * sim->config.heartbeat_ms / duration_ms / count;
    print_message("%zu nodes: %d probes a node and heartbeat\n", count, (int)each);
    assert_true(each <= 12);
    for (size_t i = 0; i < count; i++)
        cluster_unobserve(sim->nodes[i]->node, &observers[i]);
    free(observers);

    sim_crash(sim->nodes[1]);
    within(sim, suspicion_ms, sim_peer(sim->nodes[0], sim->nodes[1])->state == PEER_SUSPECT);
    sim_free(sim);
}

static void healthy_peers_stay_usable_at_a_bounded_cost(void **state UNUSED)
{
    watch_healthy_cluster(50, 15000, 8000);
    if (getenv("REPLFS_LONG") != NULL)
        watch_healthy_cluster(1000, 30000, 27000);
    else
        watch_healthy_cluster(130, 6000, 8000);
}

static void echo(void *context UNUSED, struct request *request)
{
    struct buffer answer = {0};

    buffer_put_slice(&answer, request->body);
    request_answer(request, &answer);
}

/* Node 0 listens; the others only dial out. */
static void start_behind_nat(struct sim *sim, size_t count)
{
    sim_start(sim_add(sim));
    for (size_t i = 0; i < count; i++) {
        struct sim_node *node = sim_add(sim);
        node->config.address[0] = '\0';
        sim_start(node);
        net_handle(node->node, "echo", echo, NULL);
    }
    sim_cluster(sim, 0);
    within(sim, 20, can_use(sim->nodes[0], sim->nodes[count]));
}

SCENARIO(calls_reach_a_node_that_only_dials_out, 2)
{
    start_behind_nat(sim, 1);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const size_t size = 7 * MIB;
    uint8_t *content = allocate(size);
    struct reply replies[50];

    sim_random_bytes(sim, content, 4096);
    sim_run(sim, sim_random(sim, 10000));
    const uint64_t started_us = sim->now_us;
    for (size_t i = 0; i < COUNT_OF(replies); i++)
        start_call(a, b, "echo", slice_of(content, i == 25 ? size : i), &replies[i]);
    for (size_t i = 0; i < COUNT_OF(replies); i++) {
        sim_succeed(sim, &replies[i].wait);
        assert_true(
            slice_equal(buffer_slice(&replies[i].body), slice_of(content, i == 25 ? size : i)));
        buffer_free(&replies[i].body);
    }
    assert_true(sim->now_us - started_us < 20000);
    assert_int_equal(call(a, b, "no-such-route", slice_text("")), ENOSYS);
    assert_int_equal(call(a, b, "ping", slice_text("short")), EBADMSG);
    free(content);
}

SCENARIO(the_relay_recovers_from_restarts_and_partitions, 20)
{
    start_behind_nat(sim, 1);
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];

    sim_crash(b);
    assert_int_equal(call(a, b, "echo", slice_text("")), ETIMEDOUT);
    assert_false(can_use(a, b));
    sim_start(b);
    within(sim, 50, can_use(a, b));
    for (int i = 0; i < 20; i++) {
        sim_disturb(sim);
        sim_run(sim, sim_random(sim, 3000));
    }
    sim_heal(sim);
    sim_run(sim, 12000);
    assert_true(can_use(a, b) && can_use(b, a));
    assert_int_equal(call(a, b, "ping", slice_text("12345678")), 0);
}

SCENARIO(two_nodes_that_only_dial_out_do_not_warn_of_each_other, 1)
{
    start_behind_nat(sim, 2);
    struct sim_node *b = sim->nodes[1], *c = sim->nodes[2];

    sim_run(sim, 60000);
    assert_false(peer_linked(sim_peer(b, c)) || can_use(b, c) || warns_of(b, ""));
    assert_int_equal(call(b, c, "echo", slice_text("")), EHOSTUNREACH);
}

SCENARIO(malformed_requests_are_refused, 1)
{
    static const char *const routes[] = {"ping",       "goodbye",     "join",
                                         "relay-poll", "relay-reply", "registry-offer"};

    sim_cluster(sim, 2);
    for (size_t i = 0; i < COUNT_OF(routes); i++)
        assert_int_equal(call(sim->nodes[0], sim->nodes[1], routes[i], slice_text("\xff")),
                         EBADMSG);
    assert_true(can_use(sim->nodes[0], sim->nodes[1]) && can_use(sim->nodes[1], sim->nodes[0]));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_silent_peer_turns_suspect_then_terminated_and_returns),
        cmocka_unit_test(a_restarted_node_greets_everyone_at_once),
        cmocka_unit_test(a_peer_is_away_for_as_long_as_it_said),
        cmocka_unit_test(a_goodbye_terminates_at_once_and_a_quick_restart_undoes_it),
        cmocka_unit_test(a_peer_that_calls_but_cannot_be_called_is_not_usable),
        cmocka_unit_test(round_trips_are_measured_and_follow_the_link),
        cmocka_unit_test(a_node_that_stays_terminated_loses_its_share_until_it_returns),
        cmocka_unit_test(two_idle_nodes_send_nothing_but_the_heartbeat),
        cmocka_unit_test(healthy_peers_stay_usable_at_a_bounded_cost),
        cmocka_unit_test(calls_reach_a_node_that_only_dials_out),
        cmocka_unit_test(the_relay_recovers_from_restarts_and_partitions),
        cmocka_unit_test(two_nodes_that_only_dial_out_do_not_warn_of_each_other),
        cmocka_unit_test(malformed_requests_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The gossip engine, between real nodes, on toy topics. */
#include "src/cluster/net.h"
#include "src/sync/engine.h"
#include "src/sync/frame.h"
#include "tests/sim/meeting.h"
#include "tests/sim/toy.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

enum {
    NODES_MAX = 6,
    /* The opening and its answer, and four more. */
    MESSAGES_MAX = 6,
};

/* Each node has two toys. `a` and `b` are the first toys of the first two nodes. */
struct scene {
    struct sim *sim;
    struct sim_node **nodes;
    struct toy *first[NODES_MAX];
    struct toy *second[NODES_MAX];
    struct toy *a;
    struct toy *b;
};

static struct scene stage_with(size_t count, uint64_t heartbeat_ms, enum topic_id first_id)
{
    struct scene scene = {.sim = sim_new(1)};

    scene.sim->config.heartbeat_ms = heartbeat_ms;
    scene.sim->config.reconcile = first_id == TOPIC_RECORD_SET ? RECONCILE_SET : RECONCILE_GRAPH;
    sim_cluster(scene.sim, count);
    sim_run(scene.sim, 2000);
    scene.sim->weather.job_max_us = 4;
    scene.nodes = scene.sim->nodes;
    for (size_t i = 0; i < count; i++) {
        scene.first[i] = toy_new(scene.nodes[i], first_id);
        scene.second[i] = toy_new(scene.nodes[i], TOPIC_MESSAGES);
    }
    scene.a = scene.first[0];
    scene.b = scene.first[1];
    return scene;
}

static struct scene stage(size_t count)
{
    return stage_with(count, HEARTBEAT_NEVER_MS, TOPIC_KEYS);
}

static void strike(struct scene *scene)
{
    const size_t count = scene->sim->node_count;

    sim_free(scene->sim);
    for (size_t i = 0; i < count; i++) {
        toy_free(scene->first[i]);
        toy_free(scene->second[i]);
    }
}

static struct gossip_counters meet(struct scene *scene)
{
    return sim_meet(scene->nodes[0], scene->nodes[1]);
}

static void equal_nodes_need_one_small_request(void **state UNUSED)
{
    struct scene scene = stage(2);

    toy_fill(scene.a, 0, 50000);
    toy_fill(scene.b, 0, 50000);
    const struct gossip_counters cost = meet(&scene);
    assert_int_equal(cost.messages, 2);
    assert_in_range(cost.overhead_bytes, 1, 64);
    assert_int_equal(scene.a->agreements, 1);
    assert_int_equal(scene.b->agreements, 1);
    strike(&scene);
}

static void digests_of_up_to_1000_agree_after_four_messages(void **state UNUSED)
{
    static const size_t sizes[] = {0, 1, 2, 3, 40, 500};
    const size_t kinds = COUNT_OF(sizes);
    struct scene scene = stage(2);

    for (size_t mix = 0; mix < kinds * kinds * kinds; mix++) {
        const size_t shared = sizes[mix % kinds];
        const size_t only_a = sizes[mix / kinds % kinds];
        const size_t only_b = sizes[mix / kinds / kinds];
        scene.a->count = scene.b->count = 0;
        scene.a->accepted = scene.b->accepted = 0;
        toy_fill(scene.a, 0, only_a + shared);
        toy_fill(scene.b, only_a, shared + only_b);
        assert_in_range(meet(&scene).messages, 2, MESSAGES_MAX);
        assert_true(toy_equal(scene.a, scene.b));
        assert_int_equal(scene.a->accepted, only_b);
        assert_int_equal(scene.b->accepted, only_a);
    }
    strike(&scene);
}

static void a_large_digest_is_narrowed_in_few_rounds(void **state UNUSED)
{
    struct scene scene = stage(2);

    toy_fill(scene.a, 0, 200000);
    toy_fill(scene.b, 1, 200000);
    const struct gossip_counters cost = meet(&scene);
    assert_true(toy_equal(scene.a, scene.b));
    assert_in_range(cost.messages, 6, 10);
    assert_in_range(cost.overhead_bytes, 1, 2048);
    strike(&scene);
}

static void items_that_crowd_one_position_are_still_found(void **state UNUSED)
{
    struct scene scene = stage(2);

    for (uint64_t key = 0; key < 3000; key++) {
        toy_add(scene.a, key);
        toy_add(scene.b, key + 1);
    }
    meet(&scene);
    assert_int_equal(scene.a->count, 3001);
    assert_true(toy_equal(scene.a, scene.b));
    strike(&scene);
}

static void an_empty_node_is_filled_page_after_page_whoever_calls(void **state UNUSED)
{
    static const struct {
        size_t count;
        size_t item_size;
        size_t value_size;
    } loads[] = {{30000, 8, 16}, {600, ITEM_SIZE_MAX, 16}, {100, 8, 100 * KIB}, {3, 8, 5 * MIB}};

    for (size_t i = 0; i < COUNT_OF(loads) * 2; i++) {
        struct scene scene = stage(2);
        struct toy *full = scene.first[i % 2];
        const size_t count = loads[i / 2].count;
        scene.a->item_size = scene.b->item_size = loads[i / 2].item_size;
        scene.a->value_size = scene.b->value_size = loads[i / 2].value_size;
        toy_fill(full, 0, count);
        assert_true(meet(&scene).exchanges > 1);
        assert_true(toy_equal(scene.a, scene.b));
        assert_int_equal(scene.a->accepted + scene.b->accepted, count);
        assert_in_range(full->listed, count, count * 6);
        strike(&scene);
    }
}

static void news_in_the_catalogue_is_followed_up_at_once(void **state UNUSED)
{
    for (size_t full = 0; full < 2; full++) {
        struct scene scene = stage_with(2, HEARTBEAT_NEVER_MS, TOPIC_CATALOGUE);
        scene.second[0]->needs = scene.a;
        scene.second[1]->needs = scene.b;
        toy_fill(scene.first[full], 0, 1);
        toy_fill(scene.second[full], 0, 10);
        meet(&scene);
        assert_int_equal(scene.second[1 - full]->count, 10);
        strike(&scene);
    }
}

static void a_topic_that_fails_or_gets_nowhere_stops_no_other(void **state UNUSED)
{
    for (size_t i = 0; i < 4; i++) {
        struct scene scene = stage(2);
        const size_t full = i % 2;
        scene.first[1 - full]->accept_error = i < 2 ? ENOSPC : 0;
        scene.first[1 - full]->discards = true;
        scene.first[full]->value_size = MIB;
        toy_fill(scene.first[full], 0, 20);
        toy_fill(scene.second[full], 0, 10);
        assert_in_range(meet(&scene).exchanges, 1, 3);
        assert_int_equal(scene.second[1 - full]->count, 10);
        strike(&scene);
    }
}

static bool write_constantly(void *context, const struct sim_message *message UNUSED)
{
    struct scene *scene = context;

    toy_add(scene->second[1], sim_random(scene->sim, UINT64_MAX));
    return true;
}

static void constant_writes_do_not_keep_an_exchange_going(void **state UNUSED)
{
    struct scene scene = stage_with(2, HEARTBEAT_NEVER_MS, TOPIC_CATALOGUE);

    scene.a->discards = true;
    toy_fill(scene.b, 0, 1);
    scene.sim->hooks = (struct sim_hooks){.context = &scene, .sending = write_constantly};
    assert_int_equal(meet(&scene).exchanges, 2);
    strike(&scene);
}

static bool first_is_full(void *context)
{
    const struct scene *scene = context;

    return toy_equal(scene->a, scene->b);
}

static void an_empty_node_fetches_each_value_from_one_peer(void **state UNUSED)
{
    struct scene scene = stage_with(NODES_MAX, 500, TOPIC_KEYS);

    for (size_t i = 1; i < NODES_MAX; i++) {
        scene.first[i]->value_size = 64 * KIB;
        toy_fill(scene.first[i], 0, 200);
    }
    assert_true(sim_until(scene.sim, first_is_full, &scene, 600));
    sim_run(scene.sim, 1000);
    assert_int_equal(scene.a->accepted, 200);
    strike(&scene);
}

static void a_node_on_a_slow_link_soon_settles_on_one_peer(void **state UNUSED)
{
    struct scene scene = stage_with(NODES_MAX, 500, TOPIC_KEYS);

    scene.nodes[0]->extra_delay_us = 600 * US_PER_MS;
    for (size_t i = 1; i < NODES_MAX; i++) {
        scene.first[i]->value_size = 512 * KIB;
        toy_fill(scene.first[i], 0, 100);
    }
    assert_true(sim_until(scene.sim, first_is_full, &scene, 300000));
    assert_in_range(scene.a->accepted, 100, 115);
    strike(&scene);
}

static bool lose_wants_for_third(void *context, const struct sim_message *message)
{
    const struct scene *scene = context;
    struct reader frames = message_frames(message->body);
    struct frame frame;

    while (strcmp(message->route, GOSSIP_ROUTE) == 0 && frame_next(&frames, &frame)) {
        if (frame.type == FRAME_WANT && message->to == scene->nodes[2])
            return false;
    }
    return true;
}

static void a_peer_that_falls_silent_loses_its_turn(void **state UNUSED)
{
    struct scene scene = stage(3);
    struct sim_wait silent;

    toy_fill(scene.b, 0, 1);
    toy_fill(scene.first[2], 0, 1);
    scene.sim->hooks = (struct sim_hooks){.context = &scene, .sending = lose_wants_for_third};
    gossip_with(scene.nodes[0]->node, sim_peer(scene.nodes[0], scene.nodes[2]), 5000,
                sim_completion(&silent));
    sim_run(scene.sim, 10);
    meet(&scene);
    assert_int_equal(scene.a->count, 0);
    assert_true(sim_until(scene.sim, first_is_full, &scene, 1100));
    assert_int_equal(sim_await(scene.sim, &silent), ETIMEDOUT);
    strike(&scene);
}

static void set_comparison_takes_three_messages_and_lists_everything(void **state UNUSED)
{
    struct scene scene = stage_with(2, HEARTBEAT_NEVER_MS, TOPIC_RECORD_SET);

    scene.a->item_size = scene.b->item_size = HASH_SIZE;
    toy_fill(scene.a, 0, 1000);
    toy_fill(scene.b, 1, 1000);
    const struct gossip_counters cost = meet(&scene);
    assert_true(toy_equal(scene.a, scene.b));
    assert_int_equal(cost.messages, 3 + 1); /* The last request has an empty answer. */
    assert_in_range(cost.overhead_bytes, 1000 * HASH_SIZE, 1000 * HASH_SIZE + 128);

    toy_fill(scene.a, 2000, 70000);
    toy_fill(scene.b, 2050, 70000);
    assert_int_equal(meet(&scene).exchanges, RANGE_PARTS);
    assert_true(toy_equal(scene.a, scene.b));
    strike(&scene);
}

static void waiting_for_agreement_names_the_topic_and_the_cause(void **state UNUSED)
{
    struct scene scene = stage(2);
    struct sim_wait wait;

    toy_fill(scene.second[0], 0, 5);
    scene.second[1]->accept_error = ENOSPC;
    const uint64_t before = gossip_counters(scene.nodes[0]->node)->exchanges;
    gossip_with(scene.nodes[0]->node, sim_peer(scene.nodes[0], scene.nodes[1]), 5000,
                sim_completion(&wait));
    assert_int_equal(sim_await(scene.sim, &wait), ETIMEDOUT);
    assert_string_equal(wait.err.text,
                        "still differs in other toys (it reports: the toy's disk is full)");
    assert_in_range(gossip_counters(scene.nodes[0]->node)->exchanges - before, 2, 20);
    strike(&scene);
}

static void sync_carries_news_between_peers_and_names_who_is_behind(void **state UNUSED)
{
    struct scene scene = stage(5);
    json_t *behind = json_array();
    struct sim_wait wait;

    for (size_t i = 0; i < 5; i++)
        toy_fill(scene.first[i], i, 1);
    gossip_sync(scene.nodes[0]->node, 10000, behind, sim_completion(&wait));
    sim_succeed(scene.sim, &wait);
    for (size_t i = 0; i < 5; i++)
        assert_int_equal(scene.first[i]->count, 5);
    assert_int_equal(json_array_size(behind), 0);

    sim_crash(scene.nodes[4]);
    gossip_sync(scene.nodes[0]->node, 60000, behind, sim_completion(&wait));
    assert_int_equal(sim_await(scene.sim, &wait), EHOSTUNREACH);
    assert_int_equal(json_array_size(behind), 1);
    assert_string_equal(json_string_value(json_object_get(json_array_get(behind, 0), "name")),
                        "n4");

    json_array_clear(behind);
    sim_isolate(scene.nodes[3], true);
    toy_fill(scene.first[2], 100, 1);
    gossip_sync(scene.nodes[0]->node, 8000, behind, sim_completion(&wait));
    assert_int_equal(sim_await(scene.sim, &wait), ETIMEDOUT);
    assert_int_equal(json_array_size(behind), 2);
    assert_int_equal(scene.b->count, 6);

    gossip_sync(scene.nodes[0]->node, 8000, behind, sim_completion(&wait));
    sim_run(scene.sim, 100);
    sim_crash(scene.nodes[0]);
    assert_int_equal(wait.err.code, ECANCELED);
    json_decref(behind);
    strike(&scene);
}

static void on_answer(void *context, struct peer *peer UNUSED, const struct error *err,
                      struct slice answer)
{
    struct error malformed;

    if (err == NULL && message_check(answer, &malformed) != 0)
        fail_msg("%s", malformed.text);
    complete(sim_completion(context), err);
}

static int send_raw(struct scene *scene, struct slice message)
{
    struct buffer body = {0};
    struct sim_wait wait = {0};

    buffer_put_slice(&body, message);
    net_call(scene->nodes[0]->node, sim_peer(scene->nodes[0], scene->nodes[1]), GOSSIP_ROUTE, &body,
             1000, on_answer, &wait);
    return sim_await(scene->sim, &wait);
}

#define RAW(text) slice_of(text, sizeof(text) - 1)

static void a_malformed_message_is_refused_whole_and_new_frames_are_skipped(void **state UNUSED)
{
    struct scene scene = stage(2);

    assert_int_equal(send_raw(&scene, RAW("")), EBADMSG);
    assert_int_equal(send_raw(&scene, RAW("\2")), EPROTONOSUPPORT);
    /* Sound data, then: a frame cut short; a range of 3 bits; summaries of a single position. */
    assert_int_equal(send_raw(&scene, RAW("\1\7\5\10somedata\7\5\10cut")), EBADMSG);
    assert_int_equal(send_raw(&scene, RAW("\1\7\5\10somedata\4\5\3\3\0\0")), EBADMSG);
    assert_int_equal(send_raw(&scene, RAW("\1\7\5\10somedata\3\5\12\100position\0")), EBADMSG);
    assert_int_equal(scene.b->accepted, 0);
    /* A frame and a topic of a later release. */
    assert_int_equal(send_raw(&scene, RAW("\1\177\5\1x\1\177\0\7\5\10somedata")), 0);
    assert_int_equal(scene.b->count, 1);
    strike(&scene);
}

static void random_frames_get_a_sound_answer_or_a_refusal(void **state UNUSED)
{
    struct scene scene = stage(2);
    size_t answered = 0;

    toy_fill(scene.b, 0, 100);
    for (size_t round = 0; round < 5000; round++) {
        struct buffer message = {0};
        uint8_t payload[48];
        buffer_put_u8(&message, GOSSIP_VERSION);
        for (size_t i = 0; i < sizeof payload; i++)
            payload[i] = (uint8_t)(sim_chance(scene.sim, 400) ? 0 : sim_random(scene.sim, 17));
        frame_put(&message, (enum frame_type)(1 + sim_random(scene.sim, FRAME_FAILED)),
                  (enum topic_id)(1 + sim_random(scene.sim, TOPIC_ID_LIMIT - 1)),
                  slice_of(payload, sim_random(scene.sim, sizeof payload)));
        const int code = send_raw(&scene, buffer_slice(&message));
        assert_true(code == 0 || code == EBADMSG);
        answered += code == 0;
        buffer_free(&message);
    }
    assert_in_range(answered, 1000, 4900);
    strike(&scene);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(equal_nodes_need_one_small_request),
        cmocka_unit_test(digests_of_up_to_1000_agree_after_four_messages),
        cmocka_unit_test(a_large_digest_is_narrowed_in_few_rounds),
        cmocka_unit_test(items_that_crowd_one_position_are_still_found),
        cmocka_unit_test(an_empty_node_is_filled_page_after_page_whoever_calls),
        cmocka_unit_test(news_in_the_catalogue_is_followed_up_at_once),
        cmocka_unit_test(a_topic_that_fails_or_gets_nowhere_stops_no_other),
        cmocka_unit_test(constant_writes_do_not_keep_an_exchange_going),
        cmocka_unit_test(an_empty_node_fetches_each_value_from_one_peer),
        cmocka_unit_test(a_node_on_a_slow_link_soon_settles_on_one_peer),
        cmocka_unit_test(a_peer_that_falls_silent_loses_its_turn),
        cmocka_unit_test(set_comparison_takes_three_messages_and_lists_everything),
        cmocka_unit_test(waiting_for_agreement_names_the_topic_and_the_cause),
        cmocka_unit_test(sync_carries_news_between_peers_and_names_who_is_behind),
        cmocka_unit_test(a_malformed_message_is_refused_whole_and_new_frames_are_skipped),
        cmocka_unit_test(random_frames_get_a_sound_answer_or_a_refusal),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

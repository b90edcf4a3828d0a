/* Queues while every node runs: owners, shelves, producers and limits. */
#include "src/cluster/collection.h"
#include "src/queue/inbox.h"
#include "tests/sim/queue_rig.h"

static uint64_t update_bytes(const struct sim_node *node)
{
    const struct traffic *traffic;
    uint64_t total = 0;

    for (size_t i = net_traffic(node->node, &traffic); i-- > 0;) {
        if (strncmp(traffic[i].route, "queue-", 6) == 0)
            total += traffic[i].bytes_sent + traffic[i].bytes_received;
    }
    return total;
}

SCENARIO(a_message_lies_on_its_owners_alone_and_shows_on_the_first, 3)
{
    rig_open(sim, 5, "failures=2");
    struct sim_node *a = sim->nodes[0];
    const struct message_id id = put(a, "hello");
    size_t holders = 0;

    for (size_t i = 0; i < sim->node_count; i++)
        holders += held_by(sim->nodes[i]);
    assert_int_equal(holders, 3);
    assert_ptr_equal(owner_of(a, id, 0), a);
    assert_int_equal(held_by(owner_of(a, id, 1)) + held_by(owner_of(a, id, 2)), 2);
    assert_true(has_body(a, SHELF_READY, id, "hello"));
    sim_run(sim, 40000);
    assert_int_equal(ready_anywhere(sim), 1);
    acknowledge(a, id);
    for (size_t i = 0; i < sim->node_count; i++)
        assert_int_equal(held_by(sim->nodes[i]), 0);
}

SCENARIO(a_put_takes_one_request_and_one_round_trip, 3)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0];

    sim->nodes[1]->extra_delay_us = 50000;
    sim_run(sim, 5000);
    const uint64_t began_us = sim->now_us;
    put(a, "hello");
    assert_in_range(sim->now_us - began_us, 100000, 110000);
    assert_int_equal(requests_by(a, "queue-update"), 1);
}

SCENARIO(the_puts_of_one_moment_share_a_request, 1)
{
    struct sim_wait waits[100];

    rig_open(sim, 3, "");
    for (size_t i = 0; i < COUNT_OF(waits); i++)
        queue_put(queue_on(sim->nodes[0]), slice_text("x"), PUT_WHOLE, NULL,
                  sim_completion(&waits[i]));
    for (size_t i = 0; i < COUNT_OF(waits); i++)
        sim_succeed(sim, &waits[i]);
    assert_int_equal(requests_by(sim->nodes[0], "queue-update"), 1);
    assert_int_equal(ready_anywhere(sim), COUNT_OF(waits));
}

static uint64_t bytes_for_100_messages(size_t nodes)
{
    struct sim *sim = sim_new(1);

    rig_open(sim, nodes, "");
    const uint64_t before = update_bytes(sim->nodes[0]);
    for (size_t i = 0; i < 100; i++)
        acknowledge(sim->nodes[0], put(sim->nodes[0], "hello"));
    const uint64_t bytes = update_bytes(sim->nodes[0]) - before;
    sim_free(sim);
    return bytes;
}

static void the_bytes_of_a_message_do_not_grow_with_the_cluster(void **state UNUSED)
{
    assert_in_range(bytes_for_100_messages(12), 1, bytes_for_100_messages(2) * 21 / 20);
}

SCENARIO(peers_are_chosen_at_random, 2)
{
    rig_open(sim, 5, "");
    for (size_t i = 0; i < 200; i++)
        put(sim->nodes[0], "x");
    for (size_t i = 1; i < sim->node_count; i++)
        assert_in_range(held_by(sim->nodes[i]), 20, 80);
}

SCENARIO(min_rtt_chooses_the_nearest_peer_beyond_it, 2)
{
    rig_open(sim, 4, "min-rtt=30ms");
    struct sim_node *a = sim->nodes[0];

    sim->nodes[2]->extra_delay_us = 60000;
    sim->nodes[3]->extra_delay_us = 25000;
    sim_run(sim, 30000);
    for (size_t i = 0; i < 5; i++)
        assert_ptr_equal(owner_of(a, put(a, "x"), 1), sim->nodes[3]);
    assert_false(queue_warns_of(a, ""));
    rig_set(a, "min-rtt=1s");
    assert_ptr_equal(owner_of(a, put(a, "x"), 1), sim->nodes[2]);
    assert_true(queue_warns_of(a, "too few peers beyond"));
}

SCENARIO(a_lone_node_takes_messages_and_copies_them_to_the_first_that_joins, 3)
{
    rig_open(sim, 1, "");
    struct sim_node *a = sim->nodes[0];
    const struct message_id id = put(a, "early");

    assert_int_equal(status_of(a, "failures"), 0);
    sim_cluster(sim, 1);
    within(sim, 10000, queue_directory.exists(sim->nodes[1]->node, QUEUE_NAME));
    within(sim, 10000, held_by(sim->nodes[1]) == 1 && ready_anywhere(sim) == 1);
    sim_crash(a);
    within(sim, 35000, has_body(sim->nodes[1], SHELF_READY, id, "early"));
}

static bool take_one(void *context, const struct queue_item *item)
{
    struct queue_item *taken = context;

    if (taken->id.number != 0)
        return false;
    *taken = *item;
    return true;
}

static struct queue_item claim_one(struct sim_node *node)
{
    struct queue_item item = {0};
    struct error err;

    assert_int_equal(queue_claim(queue_on(node), 1000, take_one, &item, &err), 0);
    return item;
}

SCENARIO(a_claim_is_exclusive_until_its_lease_ends, 1)
{
    rig_open(sim, 2, "lease=1s");
    struct sim_node *a = sim->nodes[0];
    const struct message_id id = put(a, "job");
    struct sim_wait wait;

    move(a, id, SHELF_READY, SHELF_CLAIMED);
    queue_move(queue_on(a), id, SHELF_READY, SHELF_CLAIMED, sim_completion(&wait));
    assert_int_equal(sim_await(sim, &wait), ENOENT);
    assert_int_equal(claim_one(a).id.number, 0);
    sim_run(sim, 900);
    assert_int_equal(queue_renew(queue_on(a), id, 0, 1000, NULL), 0);
    sim_run(sim, 900);
    assert_true(has_body(a, SHELF_CLAIMED, id, "job"));
    within(sim, 200, has_body(a, SHELF_READY, id, "job"));
    assert_int_equal(claim_one(a).failed_attempts, 1);
    /* The first consumer is late, and cannot give up the second one's claim. */
    assert_int_equal(queue_release(queue_on(a), id, 0, 0, NULL), ENOENT);
    assert_int_equal(queue_release(queue_on(a), id, 1, 5000, NULL), 0);
    sim_run(sim, 4900);
    assert_int_equal(ready_anywhere(sim), 0);
    within(sim, 200, ready_anywhere(sim) == 1);
}

SCENARIO(a_message_dies_after_its_attempts_stays_dead_and_can_be_revived, 2)
{
    rig_open(sim, 2, "max-attempts=3");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct message_id id = put(a, "poison");

    sim_crash(b);
    for (uint64_t attempt = 0; attempt < 3; attempt++) {
        assert_int_equal(claim_one(a).failed_attempts, attempt);
        move(a, id, SHELF_CLAIMED, SHELF_READY);
    }
    assert_true(has_body(a, SHELF_DEAD, id, "poison") && queue_warns_of(a, "dead/"));
    assert_int_equal(claim_one(a).id.number, 0);
    sim_start(b);
    sim_run(sim, 2000);
    sim_crash(a);
    within(sim, 35000, has_body(b, SHELF_DEAD, id, "poison"));
    assert_int_equal(ready_anywhere(sim), 0);
    move(b, id, SHELF_DEAD, SHELF_READY);
    const struct queue_item revived = claim_one(b);
    assert_true(message_id_equal(revived.id, id));
    assert_int_equal(revived.failed_attempts, 0);
}

SCENARIO(an_oversized_message_and_a_full_queue_are_refused_and_nothing_is_dropped, 1)
{
    rig_open(sim, 2, "max-messages=3");
    struct sim_node *a = sim->nodes[0];
    char *body = allocate(QUEUE_BODY_SIZE_MAX + 2);

    memset(body, 'x', QUEUE_BODY_SIZE_MAX + 1);
    assert_int_equal(try_put(a, body, NULL), EMSGSIZE);
    body[QUEUE_BODY_SIZE_MAX] = '\0';
    const struct message_id largest = put(a, body);
    put(a, "");
    put(a, "third");
    assert_int_equal(try_put(a, "fourth", NULL), ENOSPC);
    assert_true(queue_warns_of(a, "is full") && has_body(a, SHELF_READY, largest, body));
    assert_int_equal(ready_anywhere(sim), 3);
    acknowledge(a, largest);
    put(a, "fourth");
    free(body);
}

static struct producer *producer_on(struct sim_node *node, enum producer_mode mode)
{
    struct producer *producer = NULL;

    assert_int_equal(producer_open(&producer, queue_on(node), mode, NULL), 0);
    return producer;
}

static void write_text(struct sim *sim, struct producer *producer, const char *text)
{
    struct sim_wait wait;

    producer_write(producer, PRODUCER_APPEND, slice_text(text), sim_completion(&wait));
    sim_succeed(sim, &wait);
}

static int flush(struct sim *sim, struct producer *producer)
{
    struct sim_wait wait;

    producer_flush(producer, sim_completion(&wait));
    return sim_await(sim, &wait);
}

static void expect_next(struct sim_node *node, const char *body)
{
    const struct message_id id = claim_one(node).id;

    assert_true(has_body(node, SHELF_CLAIMED, id, body));
    acknowledge(node, id);
}

SCENARIO(a_flushed_file_is_on_every_owner_and_shows_only_when_closed, 2)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    struct producer *producer = producer_on(a, PRODUCER_FILE);

    assert_int_equal(flush(sim, producer), 0);
    assert_int_equal(held_by(b), 0);
    write_text(sim, producer, "one ");
    assert_int_equal(flush(sim, producer), 0);
    assert_int_equal(held_by(b), 1);
    write_text(sim, producer, "two");
    assert_int_equal(held_by(b), 0);
    assert_int_equal(flush(sim, producer), 0);
    sim_run(sim, 40000);
    assert_int_equal(held_by(b), 1);
    assert_int_equal(ready_anywhere(sim) + claim_one(a).id.number, 0);
    producer_close(producer);
    assert_int_equal(ready_anywhere(sim), 1);
    expect_next(a, "one two");
}

static void close_producers(void *context, struct sim_node *node UNUSED)
{
    struct producer **producers = context;

    for (; *producers != NULL; producers++)
        producer_close(*producers);
}

SCENARIO(a_crash_delivers_a_flushed_file_and_no_part_of_one_that_was_written_on, 2)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0];
    struct producer *producers[] = {producer_on(a, PRODUCER_FILE), producer_on(a, PRODUCER_FILE),
                                    NULL};

    write_text(sim, producers[0], "whole");
    write_text(sim, producers[1], "first half");
    assert_int_equal(flush(sim, producers[0]) + flush(sim, producers[1]), 0);
    write_text(sim, producers[1], ", second half");
    sim->hooks = (struct sim_hooks){.context = producers, .closing = close_producers};
    sim_crash(a);
    sim->hooks = (struct sim_hooks){0};
    struct sim_node *survivor = sim->nodes[sim->seed % 2];
    if (survivor == a)
        sim_start(a);
    within(sim, 35000, ready_anywhere(sim) > 0);
    expect_next(survivor, "whole");
    assert_int_equal(held_by(survivor), 0);
}

SCENARIO(a_flush_in_the_middle_of_a_line_does_not_split_it, 1)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0];
    struct producer *producer = producer_on(a, PRODUCER_LINES);

    write_text(sim, producer, "one\ntw");
    assert_int_equal(flush(sim, producer), 0);
    assert_int_equal(ready_anywhere(sim), 1);
    write_text(sim, producer, "o\r\n\nlast");
    assert_int_equal(flush(sim, producer), 0);
    producer_close(producer);
    expect_next(a, "one\n");
    expect_next(a, "two\r\n");
    expect_next(a, "\n");
    expect_next(a, "last");
    assert_int_equal(held_by(a), 0);
}

/* Delays each update by the time that a link of 200 kB/s needs for it and for those before it. */
static bool throttle(void *context, const struct sim_message *message)
{
    uint64_t *free_us = context;
    struct sim *sim = message->from->sim;

    *free_us = MAX(*free_us, sim->now_us) + message->body.size * 5;
    sim->weather.delay_min_us = sim->weather.delay_max_us = (*free_us - sim->now_us) / 2 + 100;
    return true;
}

SCENARIO(a_thin_link_makes_a_producer_in_bulk_wait_and_not_fail, 1)
{
    char lines[100 * 1000 + 1] = {0};
    uint64_t free_us = 0;

    for (size_t i = 0; i < sizeof lines - 1; i++)
        lines[i] = i % 1000 == 999 ? '\n' : 'x';
    rig_open(sim, 2, "");
    struct producer *producer = producer_on(sim->nodes[0], PRODUCER_LINES);
    sim->hooks = (struct sim_hooks){.context = &free_us, .sending = throttle};
    for (size_t i = 0; i < 60; i++)
        write_text(sim, producer, lines);
    assert_int_equal(flush(sim, producer), 0);
    producer_close(producer);
    assert_int_equal(held_by(sim->nodes[1]), 6000);
    sim->hooks = (struct sim_hooks){0};
}

SCENARIO(a_dot_name_survives_a_rename_that_fails, 1)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    struct inbox_file *file = NULL;
    struct sim_wait wait;

    assert_int_equal(inbox_create(&file, queue_on(a), ".part", NULL), 0);
    write_text(sim, file->producer, "patient");
    assert_int_equal(flush(sim, file->producer), 0);
    inbox_leave(file);
    assert_int_equal(held_by(a) + held_by(b), 0);
    sim_crash(b);
    inbox_rename(inbox_by_name(queue_on(a), ".part"), "done", sim_completion(&wait));
    assert_int_equal(sim_await(sim, &wait), EHOSTUNREACH);
    sim_start(b);
    within(sim, 2000, queue_admit(queue_on(a), NULL) == 0);
    inbox_rename(inbox_by_name(queue_on(a), ".part"), "done", sim_completion(&wait));
    sim_succeed(sim, &wait);
    assert_null(inbox_by_name(queue_on(a), ".part"));
    within(sim, 2000, ready_anywhere(sim) == 1);
    expect_next(a, "patient");
}

SCENARIO(a_destroyed_queue_comes_back_empty_also_on_a_node_that_was_down, 3)
{
    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct policy policy = policy_default(DIRECTORY_QUEUE);
    struct sim_wait wait;

    put_numbers(a, 5000);
    put_numbers(b, 10);
    claim_one(a);
    sim_crash(b);
    queue_directory.destroy(a->node, QUEUE_NAME, sim_completion(&wait));
    sim_succeed(sim, &wait);
    queue_directory.create(a->node, QUEUE_NAME, &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
    sim_start(b);
    assert_true(all_synced(sim));
    sim_run(sim, 2000);
    assert_int_equal(held_by(a) + held_by(b), 0);
    put(b, "new");
    assert_int_equal(ready_anywhere(sim), 1);
}

SCENARIO(malformed_requests_are_refused_and_change_nothing, 1)
{
    static const char *const routes[] = {"queue-lanes", "queue-pull"};
    uint8_t noise[64];

    rig_open(sim, 2, "");
    struct sim_node *a = sim->nodes[0], *b = sim->nodes[1];
    const struct message_id id = put(a, "kept");
    for (size_t i = 0; i < COUNT_OF(routes); i++) {
        assert_int_equal(call(b, a, routes[i], slice_text("")), EBADMSG);
        assert_int_equal(call(b, a, routes[i], slice_text("\2 from the future")), EPROTONOSUPPORT);
        for (size_t size = 16; size < sizeof noise; size++) {
            sim_random_bytes(sim, noise, size);
            noise[0] = QUEUE_FORMAT;
            assert_int_equal(call(b, a, routes[i], slice_of(noise, size)), EBADMSG);
        }
    }
    assert_true(has_body(a, SHELF_READY, id, "kept"));
}

SCENARIO(a_member_that_is_no_owner_can_neither_read_nor_delete_a_message, 1)
{
    rig_open(sim, 3, "");
    struct sim_node *a = sim->nodes[0];
    const struct message_id id = put(a, "private");
    struct sim_node *owner = owner_of(a, id, 1);
    struct sim_node *other = sim->nodes[3 - owner->index];
    const struct public_key claimed_owners[][2] = {{a->id, owner->id}, {a->id, other->id}};
    struct number_run everything = {1, LANE_END};
    struct buffer pull = {0};

    for (size_t i = 0; i < COUNT_OF(claimed_owners); i++) {
        const struct update update = {.head = {id.lane, collection_find(a->node, QUEUE_NAME)->id,
                                               slice_of(claimed_owners[i], 2 * KEY_SIZE), 1},
                                      .finished = {&everything, 1}};
        struct buffer parcel = {0};
        struct buffer body = {0};
        update_encode(&update, &parcel);
        buffer_put_sized(&body, buffer_slice(&parcel));
        assert_int_equal(call(other, a, "queue-update", buffer_slice(&body)), 0);
        buffer_free(&parcel);
        buffer_free(&body);
    }
    buffer_put_u8(&pull, QUEUE_FORMAT);
    buffer_put_u64(&pull, id.lane);
    buffer_put(&pull, "\1\1\x7f\0\0", 5);
    assert_int_equal(call(owner, a, "queue-pull", buffer_slice(&pull)), 0);
    assert_int_equal(call(other, a, "queue-pull", buffer_slice(&pull)), ENOENT);
    buffer_free(&pull);
    assert_true(has_body(a, SHELF_READY, id, "private"));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_message_lies_on_its_owners_alone_and_shows_on_the_first),
        cmocka_unit_test(a_put_takes_one_request_and_one_round_trip),
        cmocka_unit_test(the_puts_of_one_moment_share_a_request),
        cmocka_unit_test(the_bytes_of_a_message_do_not_grow_with_the_cluster),
        cmocka_unit_test(peers_are_chosen_at_random),
        cmocka_unit_test(min_rtt_chooses_the_nearest_peer_beyond_it),
        cmocka_unit_test(a_lone_node_takes_messages_and_copies_them_to_the_first_that_joins),
        cmocka_unit_test(a_claim_is_exclusive_until_its_lease_ends),
        cmocka_unit_test(a_message_dies_after_its_attempts_stays_dead_and_can_be_revived),
        cmocka_unit_test(an_oversized_message_and_a_full_queue_are_refused_and_nothing_is_dropped),
        cmocka_unit_test(a_flushed_file_is_on_every_owner_and_shows_only_when_closed),
        cmocka_unit_test(a_crash_delivers_a_flushed_file_and_no_part_of_one_that_was_written_on),
        cmocka_unit_test(a_flush_in_the_middle_of_a_line_does_not_split_it),
        cmocka_unit_test(a_thin_link_makes_a_producer_in_bulk_wait_and_not_fail),
        cmocka_unit_test(a_dot_name_survives_a_rename_that_fails),
        cmocka_unit_test(a_destroyed_queue_comes_back_empty_also_on_a_node_that_was_down),
        cmocka_unit_test(malformed_requests_are_refused_and_change_nothing),
        cmocka_unit_test(a_member_that_is_no_owner_can_neither_read_nor_delete_a_message),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

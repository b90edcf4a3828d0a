/* A node that leaves its cluster takes no acknowledged record, key or message with it. */
#include "src/cluster/collection.h"
#include "src/cluster/membership.h"
#include "src/kv/record.h"
#include "src/log/ingest.h"
#include "src/node/directory.h"
#include "src/queue/message.h"
#include "tests/sim/forge.h"
#include "tests/sim/views.h"

static struct sim_node *writer_that_leaves(struct sim *sim)
{
    sim_cluster(sim, 3);
    create(sim->nodes[0], "acks=1");
    post(sim->nodes[0], "lines", "first\n");
    return sim->nodes[0];
}

static void start_leaving(struct sim_node *node)
{
    struct sim_wait wait;

    membership_leave(node->node, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

static bool has_left(void *node)
{
    return cluster_self(((struct sim_node *)node)->node)->standing == STANDING_GONE;
}

/* Nothing that it still had to send gets out. */
static void assert_left_behind(struct sim_node *writer, const char *expected)
{
    sim_require(writer->sim, sim_until(writer->sim, has_left, writer, 60000), "it never left");
    sim_crash(writer);
    sim_run(writer->sim, 30000);
    assert_stream(writer->sim->nodes[1], expected);
}

static bool is_departing(void *node)
{
    return cluster_departing(((struct sim_node *)node)->node);
}

SCENARIO(appends_are_refused_once_all_is_handed_over, 20)
{
    struct sim_node *writer = writer_that_leaves(sim);
    struct posted posted;

    start_leaving(writer);
    post(writer, "lines", "leaving\n");
    assert_true(sim_until(sim, is_departing, writer, 60000));
    assert_false(has_left(writer));
    sim_run(sim, sim_random(sim, sim->config.heartbeat_ms + 2));
    assert_int_equal(try_post(writer, "lines", "late\n", &posted), EROFS);
    assert_left_behind(writer, "first\nleaving\n");
}

SCENARIO(a_push_does_not_count_on_a_node_that_is_about_to_go, 1)
{
    struct sim_node *leaver = writer_that_leaves(sim);
    struct buffer parcel = {0};
    struct forge forge;
    struct sim_wait wait;

    forge_open(&forge, &sim->nodes[1]->seed, "other", 3);
    struct tip tip = forge_root(&forge, 1);
    forge_parcel(&forge, &parcel);
    forge_record(&forge, &tip, slice_text("late\n"), &parcel);
    start_leaving(leaver);
    assert_true(sim_until(sim, is_departing, leaver, 60000));
    log_ingest(leaver->node, buffer_slice(&parcel), INGEST_PUSH, sim_completion(&wait));
    assert_int_equal(sim_await(sim, &wait), EHOSTUNREACH);
    buffer_free(&parcel);
    forge_close(&forge);
}

static void make_directory(struct sim_node *node, const struct directory_type *type,
                           const char *name)
{
    const struct policy policy = policy_default(type->kind);
    struct sim_wait wait;

    type->create(node->node, name, &policy, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

/* Sends and frees one parcel, as a peer would that has not heard of the leaving. Returns the code
 * of the parcel's refusal, or 0; the message around it must be answered. */
static int send_parcel(struct sim_node *from, struct sim_node *to, const char *route,
                       struct buffer *parcel)
{
    struct buffer body = {0};
    struct reply reply;

    buffer_put_sized(&body, buffer_slice(parcel));
    start_call(from, to, route, buffer_slice(&body), &reply);
    sim_succeed(from->sim, &reply.wait);

    struct reader reader = reader_of(buffer_slice(&reply.body));
    assert_int_equal(read_varint(&reader), 0);
    const int code = read_u8(&reader) == 0 ? 0 : (int)read_varint(&reader);
    assert_false(reader.failed);
    buffer_free(&reply.body);
    buffer_free(&body);
    buffer_free(parcel);
    return code;
}

static int send_key(struct sim_node *from, struct sim_node *to)
{
    const uint8_t merge = 3;
    const struct slice value = slice_text("milk");
    struct kv_record record = {0};
    struct buffer parcel = {0};

    kv_record_write(&record, NULL, (struct dot){1, 1}, 0, &value);
    buffer_put_u8(&parcel, merge);
    buffer_put_u64(&parcel, collection_find(from->node, "carts.kv")->id);
    buffer_put_sized(&parcel, slice_text("alice"));
    kv_record_encode(&record, (struct kv_choice){.budget = SIZE_MAX}, NULL, &parcel);
    kv_record_free(&record);
    return send_parcel(from, to, "kv-write", &parcel);
}

static int send_update(struct sim_node *from, struct sim_node *to, struct update update)
{
    const struct public_key owners[] = {from->id, to->id};
    struct buffer parcel = {0};

    update.head.queue = collection_find(from->node, "sms.queue")->id;
    update.head.owners = slice_of(owners, sizeof owners);
    update_encode(&update, &parcel);
    return send_parcel(from, to, "queue-update", &parcel);
}

SCENARIO(keys_and_messages_do_not_count_on_a_node_that_is_about_to_go, 3)
{
    struct sim_node *leaver = writer_that_leaves(sim);
    struct sim_node *peer = sim->nodes[1];
    struct message message = {.number = 1, .id = {7, 1}, .body = slice_text("call home")};
    const struct update put = {.head.id = 7, .messages = &message, .message_count = 1};
    const struct update withdrawal = {.head.id = 7, .finished = {&(struct number_run){1, 2}, 1}};

    message.checksum = message_checksum(put.head.id, &message);
    make_directory(peer, &kv_directory, "carts.kv");
    make_directory(peer, &queue_directory, "sms.queue");
    start_leaving(leaver);
    assert_true(sim_until(sim, is_departing, leaver, 60000));
    assert_int_equal(send_key(peer, leaver), EHOSTUNREACH);
    assert_int_equal(send_update(peer, leaver, put), EHOSTUNREACH);
    assert_int_equal(node_to_hand_over(leaver->node), 0);
    /* It still takes an update that brings no message. */
    assert_int_equal(send_update(peer, leaver, withdrawal), 0);
}

struct half_line {
    struct log *log;
    struct appender *appender;
};

static int write_half_line(void *context, struct need *need, struct error *err)
{
    struct half_line *half = context;
    struct file_state file;
    int code = file_at_path(half->log, "lines", &file, need, err);

    if (code == 0 && half->appender == NULL)
        code = appender_open(&half->appender, half->log, file.id, true, need, err);
    return code != 0 ? code
                     : appender_write(half->appender, OFFSET_END, slice_text("half"), need, err);
}

SCENARIO(an_unfinished_line_is_handed_over_too, 3)
{
    sim->config.heartbeat_ms = 50;
    struct sim_node *writer = writer_that_leaves(sim);
    struct half_line half = {.log = sim_log(writer, "log")};
    struct error err;

    assert_int_equal(sim_attempt(writer, half.log, 0, write_half_line, &half, &err), 0);
    start_leaving(writer);
    assert_true(sim_until(sim, has_left, writer, 60000));
    appender_close(half.appender);
    assert_left_behind(writer, "first\nhalf");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(appends_are_refused_once_all_is_handed_over),
        cmocka_unit_test(a_push_does_not_count_on_a_node_that_is_about_to_go),
        cmocka_unit_test(keys_and_messages_do_not_count_on_a_node_that_is_about_to_go),
        cmocka_unit_test(an_unfinished_line_is_handed_over_too),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

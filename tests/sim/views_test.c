/* What readers and writers see of logs with holes, forks, hostile members and wrong clocks. */
#include "src/log/append.h"
#include "src/log/commit.h"
#include "src/log/follow.h"
#include "src/log/ingest.h"
#include "src/node/directory.h"
#include "src/store/connection.h"
#include "tests/sim/cluster_checks.h"
#include "tests/sim/forge.h"
#include "tests/sim/logs.h"
#include "tests/sim/meeting.h"
#include "tests/sim/views.h"

/* A log of five batches, of which only `missing` has the third. Node 0 is its writer. */
static void forge_hole(struct sim *sim, struct buffer *missing)
{
    static const char *const lines[] = {"one\n", "two\n", "three\n", "four\n", "five\n"};
    struct buffer parcel = {0};
    struct forge forge;

    forge_open(&forge, &sim->nodes[0]->seed, "log", 3);
    forge_parcel(&forge, &parcel);
    forge_parcel(&forge, missing);
    struct tip tip = forge_root(&forge, 1);
    for (size_t i = 0; i < COUNT_OF(lines); i++)
        forge_record(&forge, &tip, slice_text(lines[i]), i == 2 ? missing : &parcel);
    for (size_t i = 0; i < sim->node_count; i++)
        sim_deliver(sim->nodes[i], buffer_slice(&parcel));
    buffer_free(&parcel);
    forge_close(&forge);
}

SCENARIO(a_read_that_reaches_a_hole_asks_the_replicas_and_otherwise_fails_there, 1)
{
    struct buffer missing = {0};

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim_cluster(sim, 3);
    forge_hole(sim, &missing);
    assert_read(sim->nodes[1], read_holes, NULL, "3-3\n", 0);
    assert_read(sim->nodes[1], read_file, "data", "one\ntwo\n", EIO);
    assert_stream(sim->nodes[1], "one\ntwo\nfour\nfive\n");

    /* A file that was not written by line never skips, even once the hole is closed. */
    checkpoint(sim->nodes[0], "accepted", NULL);
    sim_run(sim, 3000);
    assert_read(sim->nodes[1], read_holes, NULL, "3-3 closed\n", 0);
    assert_read(sim->nodes[1], read_file, "data", "one\ntwo\n", EIO);

    sim_deliver(sim->nodes[2], buffer_slice(&missing));
    sim_run(sim, 3000);
    assert_read(sim->nodes[1], read_file, "data", "one\ntwo\nthree\nfour\nfive\n", 0);
    assert_read(sim->nodes[1], read_holes, NULL, "", 0);
    buffer_free(&missing);
}

SCENARIO(a_follower_waits_at_a_hole_while_a_silent_replica_may_have_it, 1)
{
    struct buffer missing = {0};

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim_cluster(sim, 3);
    forge_hole(sim, &missing);
    sim_deliver(sim->nodes[2], buffer_slice(&missing));
    sim_isolate(sim->nodes[2], true);
    struct reading patient = follow(sim->nodes[1]);
    followed(sim, &patient);
    assert_string_equal(followed(sim, &patient), "one\ntwo\n");
    sim_isolate(sim->nodes[2], false);
    within(sim, 20000, strcmp(followed(sim, &patient), "one\ntwo\nthree\nfour\nfive\n") == 0);
    unfollow(&patient);

    sim_stop(sim->nodes[1]);
    sim_stop(sim->nodes[2]);
    sim_run(sim, 40000);
    struct reading alone = follow(sim->nodes[0]);
    assert_string_equal(followed(sim, &alone), "one\ntwo\nfour\nfive\n");
    unfollow(&alone);
    buffer_free(&missing);
}

SCENARIO(a_file_written_by_line_skips_a_hole_once_it_is_closed, 1)
{
    sim_cluster(sim, 1);
    create(sim->nodes[0], "acks=1");
    post(sim->nodes[0], "lines", "one\n");
    post(sim->nodes[0], "lines", "two\nthree\n");
    post(sim->nodes[0], "lines", "four\n");
    delete_batch(sim->nodes[0], 2);
    assert_read(sim->nodes[0], read_file, "lines", "one\n", EIO);

    checkpoint(sim->nodes[0], "accepted", NULL);
    post(sim->nodes[0], "lines", "five\n");
    assert_read(sim->nodes[0], read_file, "lines", "one\nfour\nfive\n", 0);
    assert_read(sim->nodes[0], read_holes, NULL, "2-3 closed\n", 0);
}

static int rotate_lines(void *log, struct need *need, struct error *err)
{
    return file_rename(log, FILE_ROOT, "lines", FILE_ROOT, "lines.1", need, err);
}

SCENARIO(nothing_is_appended_to_a_file_whose_end_may_be_in_a_hole, 1)
{
    struct posted posted;

    sim_cluster(sim, 2);
    create(sim->nodes[0], "acks=1");
    post(sim->nodes[0], "lines", "one\n");
    post(sim->nodes[0], "lines", "two\n");
    post(sim->nodes[0], "other", "three\n");
    sim_run(sim, 1000);
    sim_stop(sim->nodes[1]);
    delete_batch(sim->nodes[0], 2);
    assert_int_equal(try_post(sim->nodes[0], "lines", "four\n", &posted), EIO);
    post(sim->nodes[0], "other", "four\n");
    struct log *log = sim_log(sim->nodes[0], "log");
    struct error err;
    assert_int_equal(sim_attempt(sim->nodes[0], log, 0, rotate_lines, log, &err), EIO);

    sim_start(sim->nodes[1]);
    sim_run(sim, 3000);
    post(sim->nodes[0], "lines", "five\n");
    assert_read(sim->nodes[0], read_file, "lines", "one\ntwo\nfive\n", 0);
}

SCENARIO(a_checkpoint_inside_a_batch_keeps_addresses_and_repeats_nothing_to_a_follower, 1)
{
    struct buffer body = {0};
    struct error err;

    sim_cluster(sim, 2);
    create(sim->nodes[0], "encrypt=yes");
    const struct address first = post(sim->nodes[0], "lines", "one\ntwo\nthree\n").first;
    post(sim->nodes[0], "later", "four\n");
    struct reading follower = follow(sim->nodes[0]);
    followed(sim, &follower);

    checkpoint(sim->nodes[0], "back", "2");
    assert_read(sim->nodes[0], read_file, "lines", "one\ntwo\n", 0);
    assert_read(sim->nodes[0], read_file, "later", "", ENOENT);
    assert_true(side_branch(sim->nodes[0]).closed);
    const struct posted next = post(sim->nodes[0], "lines", "new\n");
    assert_int_equal(next.first.number, 3);
    assert_string_equal(followed(sim, &follower), "one\ntwo\nthree\nfour\nnew\n");
    assert_string_equal(side_branch(sim->nodes[0]).name.text, address_format(&first).text);
    assert_int_equal(sim_record(sim->nodes[0], view_main(follower.log), first, &body, &err), 0);
    buffer_free(&body);
    unfollow(&follower);
}

SCENARIO(a_merge_joins_lines_keeps_other_data_apart_and_happens_once, 1)
{
    struct sim_wait wait;
    uint64_t merged;

    sim_cluster(sim, 2);
    struct sim_node *writer = sim->nodes[0];
    create(writer, "acks=1");
    post(writer, "lines", "shared\n");
    struct sim_node *backup = sim_clone(writer);
    post(writer, "lines", "lost\n");
    post(writer, "picture", "OLD");
    sim_run(sim, 1000);
    struct reading follower = follow(sim->nodes[1]);
    followed(sim, &follower);

    sim_stop(writer);
    sim_restore(writer, backup);
    sim_isolate(writer, true);
    sim_start(writer);
    post(writer, "lines", "a\nb\n");
    post(writer, "picture", "NEW");
    sim_isolate(writer, false);
    sim_run(sim, 20000);
    assert_string_equal(followed(sim, &follower), "shared\nlost\nOLDa\nb\nNEW");
    unfollow(&follower);

    const struct branch branch = side_branch(writer);
    for (uint64_t expected = 2, round = 0; round < 2; round++, expected = 0) {
        log_merge(sim_log(writer, "log"), branch.name.text, &merged, sim_completion(&wait));
        sim_succeed(sim, &wait);
        assert_int_equal(merged, expected);
    }
    sim_run(sim, 1000);
    assert_read(sim->nodes[1], read_file, "lines", "shared\na\nb\nlost\n", 0);
    assert_read(sim->nodes[1], read_file, "picture", "NEW", 0);
    assert_read(sim->nodes[1], read_file, "picture@2", "OLD", 0);
    assert_true(side_branch(sim->nodes[1]).closed);
}

static int ingest(struct sim_node *node, const struct buffer *parcel)
{
    struct sim_wait wait;

    log_ingest(node->node, buffer_slice(parcel), INGEST_PUSH, sim_completion(&wait));
    return sim_await(node->sim, &wait);
}

SCENARIO(a_member_without_the_key_cannot_forge_alter_or_delete, 1)
{
    struct buffer parcel = {0};
    struct sim_wait wait;
    struct posted posted;
    struct forge forge;

    sim_cluster(sim, 2);
    create(sim->nodes[0], "acks=all");
    post(sim->nodes[0], "lines", "true\n");
    assert_int_equal(try_post(sim->nodes[1], "lines", "false\n", &posted), EROFS);
    log_directory.destroy(sim->nodes[1]->node, "log", sim_completion(&wait));
    assert_int_equal(sim_await(sim, &wait), EROFS);

    /* It seals for the real log's id with a key of its own. */
    const struct log *log = sim_log(sim->nodes[0], "log");
    forge_open(&forge, &sim->nodes[1]->seed, "log", 3);
    forge.charter.id = log->charter.id;
    for (int attack = 0; attack < 3; attack++) {
        struct tip tip = attack == 0 ? forge_root(&forge, 9) : log->graph.vertices[0].run.tip;
        parcel.size = 0;
        forge_parcel(&forge, &parcel);
        if (attack < 2)
            forge_record(&forge, &tip, slice_text("false\n"), &parcel);
        else
            forge_destruction(&forge, &tip, &parcel);
        assert_int_equal(ingest(sim->nodes[0], &parcel), EKEYREJECTED);
    }
    assert_stream(sim->nodes[0], "true\n");
    assert_int_equal(sim_batches_held(sim->nodes[0], &log->charter.id), 1);
    buffer_free(&parcel);
    forge_close(&forge);
}

SCENARIO(a_batch_past_the_limit_of_branches_is_refused_and_the_rest_stay, 1)
{
    struct buffer parcel = {0};
    struct forge forge;

    sim_cluster(sim, 1);
    forge_open(&forge, &sim->nodes[0]->seed, "log", 3);
    forge_parcel(&forge, &parcel);
    for (uint64_t strand = 1; strand <= LANES_MAX + 1; strand++) {
        struct tip tip = forge_root(&forge, strand);
        forge_record(&forge, &tip, slice_text("x\n"), &parcel);
    }
    assert_int_equal(ingest(sim->nodes[0], &parcel), EMLINK);
    assert_int_equal(sim_batches_held(sim->nodes[0], &forge.charter.id), LANES_MAX);
    post(sim->nodes[0], "more", "y\n");
    assert_stream(sim->nodes[0], "x\ny\n");
    buffer_free(&parcel);
    forge_close(&forge);
}

SCENARIO(one_wrong_clock_trims_nothing_and_true_age_does, 1)
{
    sim_cluster(sim, 3);
    create(sim->nodes[0], "retain-age=1h");
    post(sim->nodes[0], "lines", "old\n");
    for (size_t i = 0; i < sim->node_count; i++) {
        sim->nodes[i]->clock_offset_ns = YEAR_NS;
        sim_run(sim, 500000);
        sim->nodes[i]->clock_offset_ns = 0;
        assert_stream(sim->nodes[(i + 1) % 3], "old\n");
    }
    for (size_t i = 0; i < sim->node_count; i++)
        sim->nodes[i]->clock_offset_ns = YEAR_NS;
    post(sim->nodes[0], "lines", "new\n");
    sim_run(sim, 500000);
    assert_stream(sim->nodes[1], "new\n");
}

SCENARIO(two_logs_made_under_one_name_both_survive, 1)
{
    struct buffer other = {0};

    sim_cluster(sim, 2);
    sim_isolate(sim->nodes[0], true);
    for (size_t i = 0; i < 2; i++) {
        create(sim->nodes[i], "acks=1");
        post(sim->nodes[i], "lines", i == 0 ? "older\n" : "younger\n");
    }
    const struct hash id = *log_id(sim_log(sim->nodes[1], "log"));
    sim_isolate(sim->nodes[0], false);
    sim_run(sim, 20000);
    buffer_print(&other, "log@%.16s", hex_of(BYTES_OF(id)).text);
    assert_int_equal(log_name_check(buffer_slice(&other), NULL), EINVAL);
    assert_int_equal(log_name_check(slice_text("log@home"), NULL), 0);
    for (size_t i = 0; i < 2; i++) {
        assert_stream(sim->nodes[i], "older\n");
        assert_string_equal(log_name(sim_log(sim->nodes[i], buffer_text(&other))),
                            buffer_text(&other));
        assert_int_equal(sim_batches_held(sim->nodes[i], &id), 1);
    }
    buffer_free(&other);
}

SCENARIO(a_node_that_is_no_holder_keeps_its_stubs_for_a_while_and_then_nothing, 1)
{
    sim_cluster(sim, 2);
    create(sim->nodes[0], "replicas=1");
    post(sim->nodes[0], "lines", "one\n");
    checkpoint(sim->nodes[0], "no records in this batch", NULL);
    post(sim->nodes[0], "lines", "two\n");
    assert_read(sim->nodes[1], read_file, "lines", "one\ntwo\n", 0);
    sim_run(sim, 10000);
    assert_int_equal(requests_by(sim->nodes[1], "log-offer"), 0);
    assert_int_equal(sim_log(sim->nodes[1], "log")->graph.count, 1);
    sim_run(sim, 400000);
    assert_int_equal(sim_log(sim->nodes[1], "log")->graph.count, 0);
    assert_read(sim->nodes[1], read_file, "lines", "one\ntwo\n", 0);
}

SCENARIO(a_batch_that_rots_before_any_replica_has_it_is_not_acknowledged, 1)
{
    const struct posting posting = {"lines", slice_text("rots\n"), true, 2, {0}};
    struct sim_wait wait;
    struct posted posted;

    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim_cluster(sim, 2);
    create(sim->nodes[0], "acks=2");
    post(sim->nodes[0], "lines", "sound\n");
    store_abandon(sim->nodes[1]->data, true);
    log_post(sim_log(sim->nodes[0], "log"), &posting, &posted, sim_completion(&wait));
    sim_run(sim, 100);
    store_abandon(sim->nodes[1]->data, false);
    assert_int_equal(sql_script(store_reader(sim->nodes[0]->data),
                                "UPDATE batches SET body = zeroblob(length(body))"
                                " WHERE instr(body, CAST('rots' AS BLOB))",
                                NULL),
                     0);
    assert_int_equal(sim_await(sim, &wait), EIO);
}

SCENARIO(a_removed_node_still_reads_what_it_has, 1)
{
    struct sim_wait wait;

    sim_cluster(sim, 2);
    create(sim->nodes[0], "acks=all");
    post(sim->nodes[0], "lines", "kept\n");
    membership_remove(sim->nodes[0]->node, "n1", sim_completion(&wait));
    sim_succeed(sim, &wait);
    within(sim, 20000, cluster_self(sim->nodes[1]->node)->standing == STANDING_GONE);
    assert_stream(sim->nodes[1], "kept\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_read_that_reaches_a_hole_asks_the_replicas_and_otherwise_fails_there),
        cmocka_unit_test(a_follower_waits_at_a_hole_while_a_silent_replica_may_have_it),
        cmocka_unit_test(a_file_written_by_line_skips_a_hole_once_it_is_closed),
        cmocka_unit_test(nothing_is_appended_to_a_file_whose_end_may_be_in_a_hole),
        cmocka_unit_test(
            a_checkpoint_inside_a_batch_keeps_addresses_and_repeats_nothing_to_a_follower),
        cmocka_unit_test(a_merge_joins_lines_keeps_other_data_apart_and_happens_once),
        cmocka_unit_test(a_member_without_the_key_cannot_forge_alter_or_delete),
        cmocka_unit_test(a_batch_past_the_limit_of_branches_is_refused_and_the_rest_stay),
        cmocka_unit_test(one_wrong_clock_trims_nothing_and_true_age_does),
        cmocka_unit_test(two_logs_made_under_one_name_both_survive),
        cmocka_unit_test(a_node_that_is_no_holder_keeps_its_stubs_for_a_while_and_then_nothing),
        cmocka_unit_test(a_batch_that_rots_before_any_replica_has_it_is_not_acknowledged),
        cmocka_unit_test(a_removed_node_still_reads_what_it_has),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* Batches and holders that go missing and come back, under readers and writers that go on. */
#include "src/log/ingest.h"
#include "src/log/recovery.h"
#include "src/log/writer.h"
#include "tests/sim/forge.h"
#include "tests/sim/meeting.h"
#include "tests/sim/views.h"

struct writing {
    struct log *log;
    struct appender *appender;
    const char *text;
};

/* Deletes a batch, having put it in the empty `parcel`. */
static void take_batch(struct sim_node *node, uint64_t height, struct buffer *parcel)
{
    struct log *log = sim_log(node, "log");
    struct buffer wire = {0};
    struct batch batch;
    struct error err;

    assert_int_equal(log_read(log, &log->graph.vertices[0].run, height, true, &wire, &batch, &err),
                     0);
    parcel_start(parcel, log, false);
    buffer_put_sized(parcel, buffer_slice(&wire));
    buffer_free(&wire);
    delete_batch(node, height);
}

static void give_back(struct sim_node *node, struct buffer *parcel)
{
    sim_deliver(node, buffer_slice(parcel));
    buffer_free(parcel);
}

static int open_lines(void *context, struct need *need, struct error *err)
{
    struct writing *writing = context;
    struct file_state file;
    const int code = file_at_path(writing->log, "lines", &file, need, err);

    return code != 0 ? code
                     : appender_open(&writing->appender, writing->log, file.id, true, need, err);
}

static struct writing start_writing(struct sim_node *node)
{
    struct writing writing = {.log = sim_log(node, "log")};
    struct error err;

    assert_int_equal(sim_attempt(node, writing.log, 0, open_lines, &writing, &err), 0);
    return writing;
}

static int write_text(void *context, struct need *need, struct error *err)
{
    const struct writing *writing = context;

    return appender_write(writing->appender, OFFSET_END, slice_text(writing->text), need, err);
}

static int try_write(struct sim_node *node, struct writing *writing, const char *text)
{
    struct error err;

    writing->text = text;
    return sim_attempt(node, writing->log, 0, write_text, writing, &err);
}

static int try_commit(struct sim *sim, const struct writing *writing)
{
    struct sim_wait wait;

    appender_commit(writing->appender, sim_completion(&wait));
    return sim_await(sim, &wait);
}

static void return_after_an_append(struct sim *sim, bool close_first)
{
    struct buffer second = {0};
    struct buffer third = {0};

    sim_cluster(sim, 1);
    struct sim_node *node = sim->nodes[0];
    create(node, "acks=1");
    post(node, "lines", "one\n");
    post(node, "lines", "two\n");
    post(node, "lines", "three\n");
    post(node, "other", "x\n");
    take_batch(node, 3, &third);
    take_batch(node, 2, &second);
    if (close_first)
        checkpoint(node, "accepted", NULL);
    post(node, "lines", "4\n");
    post(node, "lines", "five and more\n");

    give_back(node, &third);
    assert_read(node, read_file, "lines", "one\n4\nfive and more\n", 0);
    give_back(node, &second);
    assert_read(node, read_file, "lines", "one\n4\nfive and more\n", 0);
    assert_stream(node, "one\ntwo\nthree\nx\n4\nfive and more\n");
}

SCENARIO(a_file_keeps_its_bytes_when_an_open_hole_that_held_its_end_is_filled, 1)
{
    return_after_an_append(sim, false);
}

SCENARIO(a_file_keeps_its_bytes_when_a_closed_hole_that_held_its_end_is_filled, 1)
{
    return_after_an_append(sim, true);
}

SCENARIO(an_open_file_takes_nothing_while_its_end_may_be_in_a_hole, 1)
{
    sim_cluster(sim, 2);
    struct sim_node *writer = sim->nodes[0];
    create(writer, "acks=1");
    post(writer, "lines", "one\n");
    post(writer, "lines", "two\n");
    post(writer, "other", "x\n");
    struct writing writing = start_writing(writer);
    sim_run(sim, 1000);
    sim_stop(sim->nodes[1]);
    delete_batch(writer, 2);
    assert_int_equal(try_write(writer, &writing, "three\n"), EIO);

    sim_start(sim->nodes[1]);
    sim_run(sim, 3000);
    assert_int_equal(try_write(writer, &writing, "three\n"), 0);
    appender_close(writing.appender);
    assert_read(writer, read_file, "lines", "one\ntwo\nthree\n", 0);
}

SCENARIO(a_follower_repeats_nothing_when_the_newest_batch_is_lost_and_repaired, 1)
{
    struct buffer parcel = {0};

    sim_cluster(sim, 1);
    struct sim_node *node = sim->nodes[0];
    create(node, "acks=1");
    post(node, "lines", "one\n");
    post(node, "lines", "two\n");
    struct reading follower = follow(node);
    followed(sim, &follower);
    take_batch(node, 2, &parcel);
    followed(sim, &follower);
    give_back(node, &parcel);
    post(node, "lines", "three\n");
    assert_string_equal(followed(sim, &follower), "one\ntwo\nthree\n");
    unfollow(&follower);
}

static bool holds(struct sim_node *node)
{
    return log_placement(sim_log(node, "log"))->held;
}

/* The first node after the writer that is a holder, or that is none. */
static struct sim_node *other_node(struct sim *sim, bool holder)
{
    size_t i = 1;

    while (holds(sim->nodes[i]) != holder)
        i++;
    return sim->nodes[i];
}

static bool pass_all_but_offers(void *context UNUSED, const struct sim_message *message)
{
    return strcmp(message->route, "log-offer") != 0;
}

SCENARIO(a_follower_gets_from_a_stand_in_what_every_holder_lacks, 1)
{
    struct buffer parcel = {0};

    sim_cluster(sim, 3);
    create(sim->nodes[0], "replicas=2");
    post(sim->nodes[0], "lines", "one\n");
    post(sim->nodes[0], "lines", "two\n");
    post(sim->nodes[0], "lines", "three\n");
    sim_run(sim, 3000);
    struct sim_node *holder = other_node(sim, true);
    sim->hooks.sending = pass_all_but_offers;
    sim_isolate(holder, true);
    take_batch(holder, 2, &parcel);
    delete_batch(sim->nodes[0], 2);
    sim_isolate(holder, false);
    give_back(other_node(sim, false), &parcel);

    struct reading follower = follow(holder);
    assert_string_equal(followed(sim, &follower), "one\ntwo\nthree\n");
    unfollow(&follower);
}

SCENARIO(a_wiped_holder_does_not_pass_for_an_empty_log, 1)
{
    struct buffer bytes = {0};
    struct error err;

    sim_cluster(sim, 3);
    create(sim->nodes[0], "replicas=2");
    post(sim->nodes[0], "lines", "one\n");
    sim_run(sim, 3000);
    struct sim_node *readers[] = {other_node(sim, true), other_node(sim, false)};
    sim_stop(sim->nodes[0]);
    sim_stop(readers[0]);
    sim_wipe(readers[0]);
    sim_start(readers[0]);
    sim_run(sim, 40000);
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        assert_int_equal(sim_stream(readers[i], sim_log(readers[i], "log"), &bytes, &err),
                         EHOSTUNREACH);
    sim_start(sim->nodes[0]);
    sim_run(sim, 10000);
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        assert_stream(readers[i], "one\n");
}

SCENARIO(status_has_the_counts_of_a_log_that_the_node_does_not_hold, 1)
{
    sim_cluster(sim, 2);
    create(sim->nodes[0], "replicas=1");
    post(sim->nodes[0], "lines", "one\ntwo\n");
    sim_run(sim, 1000);
    for (int round = 0; round < 2; round++) {
        json_t *status = status_of(sim->nodes[1]);
        const json_t *counts = json_object_get(status, "at_holder");
        assert_int_equal(count_in(counts, "records"), 2);
        assert_int_equal(count_in(counts, "bytes"), 8);
        assert_int_equal(count_in(counts, "branches"), 1);
        assert_int_equal(
            count_in(json_array_get(json_object_get(status, "replicas"), 0), "records"), 2);
        assert_int_equal(count_in(status, "kept"), 0);
        json_decref(status);
        /* With the holder silent, it is what was last heard. */
        sim_isolate(sim->nodes[0], true);
    }
}

SCENARIO(a_slow_holder_is_waited_for_and_a_status_does_not_count_against_it, 1)
{
    struct sim_wait wait;

    sim->config.suspect_after_ms = sim->config.dead_after_ms;
    sim->config.heartbeat_ms = HEARTBEAT_NEVER_MS;
    sim_cluster(sim, 2);
    create(sim->nodes[0], "replicas=1");
    post(sim->nodes[0], "lines", "one\n");
    sim_run(sim, 1000);
    sim->nodes[0]->extra_delay_us = sim->config.ack_timeout_ms * US_PER_MS / 3;
    logs_survey(sim->nodes[1]->node, sim_completion(&wait));
    sim_succeed(sim, &wait);
    assert_read(sim->nodes[1], read_file, "lines", "one\n", 0);
}

SCENARIO(a_checkpoint_chooses_between_branches_that_each_have_a_lasting_hole, 1)
{
    struct buffer parcel = {0};
    struct forge forge;

    sim_cluster(sim, 1);
    forge_open(&forge, &sim->nodes[0]->seed, "log", 3);
    forge_parcel(&forge, &parcel);
    for (uint64_t strand = 1; strand <= 2; strand++) {
        struct tip tip = forge_root(&forge, strand);
        for (uint64_t height = 1; height <= 2 + strand; height++)
            forge_record(&forge, &tip, slice_text(strand == 1 ? "a\n" : "b\n"),
                         height == 1 + strand ? NULL : &parcel);
    }
    give_back(sim->nodes[0], &parcel);
    forge_close(&forge);
    checkpoint(sim->nodes[0], "shorter", side_branch(sim->nodes[0]).name.text);
    assert_stream(sim->nodes[0], "a\na\n");
}

SCENARIO(every_writer_of_a_file_hears_that_its_records_stayed_on_another_branch, 1)
{
    struct buffer parcel = {0};
    struct forge forge;

    sim->config.ack_timeout_ms = 500;
    sim_cluster(sim, 2);
    struct sim_node *node = sim->nodes[0];
    forge_open(&forge, &node->seed, "log", 3);
    forge_parcel(&forge, &parcel);
    sim_deliver(node, buffer_slice(&parcel));
    set(node, "acks=2");
    struct writing writings[] = {start_writing(node), start_writing(node)};
    sim_isolate(node, true);
    for (size_t i = 0; i < COUNT_OF(writings); i++)
        assert_int_equal(try_write(node, &writings[i], "alone\n"), 0);
    sim_run(sim, 100);

    struct tip tip = forge_root(&forge, 1);
    forge_lines(&forge, &tip, 10, &parcel);
    give_back(node, &parcel);
    forge_close(&forge);
    assert_int_equal(try_write(node, &writings[0], ""), 0);
    for (size_t i = 0; i < COUNT_OF(writings); i++)
        assert_int_equal(try_commit(sim, &writings[i]), ETIMEDOUT);
    for (size_t i = 0; i < COUNT_OF(writings); i++)
        appender_close(writings[i].appender);
}

struct patient_write {
    struct attempt attempt;
    struct writing writing;
    struct sim_wait wait;
};

static int write_patiently(struct attempt *attempt, struct error *err)
{
    return write_text(&CONTAINER_OF(attempt, struct patient_write, attempt)->writing,
                      &attempt->need, err);
}

static void written(struct attempt *attempt, const struct error *err)
{
    complete(sim_completion(&CONTAINER_OF(attempt, struct patient_write, attempt)->wait), err);
}

SCENARIO(a_write_that_waits_its_turn_outlasts_the_commits_of_many_other_logs, 1)
{
    sim_cluster(sim, 1);
    create(sim->nodes[0], "acks=1");
    struct patient_write write = {.writing = start_writing(sim->nodes[0])};
    struct log *log = write.writing.log;
    write.writing.text = "line\n";
    write.attempt = (struct attempt){.run = write_patiently, .done = written, .log = log};

    log->writer->paused = true;
    log_attempt(&write.attempt);
    for (size_t commits = 0; commits < LOGS_MAX; commits++)
        writers_wake(log->node->logs, NULL);
    log->writer->paused = false;
    sim_succeed(sim, &write.wait);
    appender_close(write.writing.appender);
    assert_stream(sim->nodes[0], "line\n");
}

SCENARIO(lost_records_are_named_in_whole_ranges, 1)
{
    json_t *sentences = json_array();
    struct error err;

    sim_cluster(sim, 1);
    struct sim_node *node = sim->nodes[0];
    create(node, "acks=1");
    uint64_t heights[6];
    for (size_t i = 0; i < COUNT_OF(heights); i++) {
        post(node, "lines", "line\n");
        heights[i] = sim_log(node, "log")->writer->height;
        set(node, "acks=1");
    }
    delete_batch(node, heights[4]);
    delete_batch(node, heights[2]);
    delete_batch(node, heights[1]);

    assert_int_equal(log_list_missing(sim_log(node, "log"), sentences, &err), 0);
    assert_int_equal(json_array_size(sentences), 2);
    assert_string_equal(json_string_value(json_array_get(sentences, 0)),
                        "lost records 2 to 3: no replica in reach has a copy");
    assert_string_equal(json_string_value(json_array_get(sentences, 1)),
                        "lost record 5: no replica in reach has a copy");
    json_decref(sentences);
}

/* Returns the node that is no holder, and now alone knows of the newest batch. */
static struct sim_node *lose_newest_on_holders(struct sim *sim)
{
    struct sim_node *reader = NULL;

    sim_run(sim, 2000);
    const uint64_t height = sim_log(sim->nodes[0], "log")->writer->height;
    for (size_t i = 1; i < sim->node_count; i++)
        reader = log_placement(sim_log(sim->nodes[i], "log"))->held ? reader : sim->nodes[i];
    assert_read(reader, read_holes, NULL, "", 0);
    assert_int_equal(sim_log(reader, "log")->main.tip.height, height);

    for (size_t i = 0; i < sim->node_count; i++) {
        sim_isolate(sim->nodes[i], true);
        if (sim->nodes[i] != reader)
            delete_batch(sim->nodes[i], height);
    }
    sim_unblock_all(sim);
    sim_run(sim, 10000);
    return reader;
}

SCENARIO(a_reader_forgets_a_batch_that_every_holder_has_lost, 3)
{
    sim_cluster(sim, 3);
    create(sim->nodes[0], "replicas=2");
    post(sim->nodes[0], "lines", "kept\n");
    post(sim->nodes[0], "lines", "lost\n");
    struct sim_node *reader = lose_newest_on_holders(sim);
    struct buffer stream = {0};
    struct error err;
    assert_int_equal(sim_stream(reader, sim_log(reader, "log"), &stream, &err), ESTALE);
    buffer_free(&stream);
    assert_stream(reader, "kept\n");
}

SCENARIO(a_new_holder_forgets_a_checkpoint_that_every_holder_has_lost, 3)
{
    sim_cluster(sim, 3);
    create(sim->nodes[0], "replicas=2");
    post(sim->nodes[0], "lines", "kept\n");
    checkpoint(sim->nodes[0], "lost", NULL);
    struct sim_node *reader = lose_newest_on_holders(sim);
    post(sim->nodes[0], "lines", "later\n");
    set(sim->nodes[0], "replicas=3");
    sim_run(sim, 10000);
    assert_stream(reader, "kept\nlater\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_file_keeps_its_bytes_when_an_open_hole_that_held_its_end_is_filled),
        cmocka_unit_test(a_file_keeps_its_bytes_when_a_closed_hole_that_held_its_end_is_filled),
        cmocka_unit_test(an_open_file_takes_nothing_while_its_end_may_be_in_a_hole),
        cmocka_unit_test(a_follower_repeats_nothing_when_the_newest_batch_is_lost_and_repaired),
        cmocka_unit_test(a_follower_gets_from_a_stand_in_what_every_holder_lacks),
        cmocka_unit_test(a_wiped_holder_does_not_pass_for_an_empty_log),
        cmocka_unit_test(status_has_the_counts_of_a_log_that_the_node_does_not_hold),
        cmocka_unit_test(a_slow_holder_is_waited_for_and_a_status_does_not_count_against_it),
        cmocka_unit_test(a_checkpoint_chooses_between_branches_that_each_have_a_lasting_hole),
        cmocka_unit_test(every_writer_of_a_file_hears_that_its_records_stayed_on_another_branch),
        cmocka_unit_test(a_write_that_waits_its_turn_outlasts_the_commits_of_many_other_logs),
        cmocka_unit_test(lost_records_are_named_in_whole_ranges),
        cmocka_unit_test(a_reader_forgets_a_batch_that_every_holder_has_lost),
        cmocka_unit_test(a_new_holder_forgets_a_checkpoint_that_every_holder_has_lost),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

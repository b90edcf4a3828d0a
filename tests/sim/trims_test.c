/* Retention where it meets archives, forks, checkpoints and wrong clocks. */
#include "src/log/recovery.h"
#include "tests/sim/views.h"

static void assert_nothing_missing(struct sim_node *node)
{
    json_t *sentences = json_array();
    struct error err;

    assert_read(node, read_holes, NULL, "", 0);
    assert_int_equal(log_list_missing(sim_log(node, "log"), sentences, &err), 0);
    assert_int_equal(json_array_size(sentences), 0);
    json_decref(sentences);
}

SCENARIO(what_was_trimmed_while_an_archive_was_down_is_no_hole_there, 1)
{
    struct sim_node *archive = sim_add(sim);

    archive->config.keep_all = true;
    sim_start(archive);
    sim_cluster(sim, 1);
    struct sim_node *writer = sim->nodes[1];
    create(writer, "acks=1");
    post(writer, "lines", "one\n");
    sim_run(sim, 1000);
    sim_stop(archive);
    post(writer, "lines", "two\n");
    post(writer, "lines", "three\n");
    set(writer, "retain-bytes=6");
    sim_run(sim, 5000);
    sim_start(archive);
    sim_run(sim, 10000);

    assert_stream(writer, "three\n");
    assert_nothing_missing(archive);
    assert_stream(archive, "one\nthree\n");
    assert_read(archive, read_file, "lines", "one\nthree\n", 0);
    json_t *status = status_of(archive);
    assert_int_equal(count_in(status, "records"), 2);
    assert_int_equal(count_in(status, "kept"), 2);
    assert_int_equal(count_in(status, "bytes"), 10);
    assert_int_equal(count_in(status, "lag"), 0);
    json_decref(status);
    struct reading follower = follow(archive);
    assert_string_equal(followed(sim, &follower), "one\nthree\n");
    unfollow(&follower);
}

SCENARIO(a_trim_stands_when_the_settings_of_a_fork_outrank_it, 3)
{
    sim_cluster(sim, 2);
    struct sim_node *writer = sim->nodes[0];
    create(writer, "acks=1");
    post(writer, "lines", "one\n");
    post(writer, "lines", "two\n");
    struct sim_node *backup = sim_clone(writer);
    set(writer, "retain-bytes=4");
    sim_run(sim, 5000);
    assert_stream(sim->nodes[1], "two\n");

    sim_stop(writer);
    sim_restore(writer, backup);
    sim_isolate(writer, true);
    sim_start(writer);
    for (int revision = 0; revision < 3; revision++)
        set(writer, "acks=1");
    post(writer, "lines", "new\n");
    sim_isolate(writer, false);
    sim_run(sim, 30000);
    for (size_t i = 0; i < 2; i++) {
        assert_stream(sim->nodes[i], "two\nnew\n");
        assert_nothing_missing(sim->nodes[i]);
    }
}

SCENARIO(an_append_under_a_clock_far_ahead_does_not_stop_trimming_by_age, 1)
{
    sim_cluster(sim, 2);
    struct sim_node *writer = sim->nodes[0];
    create(writer, "retain-age=1m");
    writer->clock_offset_ns = YEAR_NS;
    post(writer, "lines", "ahead\n");
    writer->clock_offset_ns = 0;
    sim_run(sim, 40000);
    post(writer, "lines", "later\n");
    sim_run(sim, 15000);
    assert_stream(sim->nodes[1], "ahead\nlater\n");
    sim_run(sim, 35000);
    assert_stream(sim->nodes[1], "later\n");
    sim_run(sim, 40000);
    assert_stream(sim->nodes[1], "");
}

static void require_main_short(void *context)
{
    struct sim_node *node = context;
    struct log *log = sim_log(node, "log");
    struct error err;

    assert_int_equal(log_arrange(log, &err), 0);
    sim_require(node->sim, log->main.tip.totals.records < 10, "the closed branch became main");
}

SCENARIO(an_append_under_a_clock_far_behind_is_not_trimmed_early, 1)
{
    sim_cluster(sim, 2);
    struct sim_node *writer = sim->nodes[0];
    create(writer, "retain-age=1m");
    post(writer, "lines", "old\n");
    sim_run(sim, 50000);
    writer->clock_offset_ns = -YEAR_NS;
    post(writer, "lines", "behind\n");
    writer->clock_offset_ns = 0;
    sim_run(sim, 40000);
    assert_stream(sim->nodes[1], "behind\n");
    sim_run(sim, 50000);
    assert_stream(sim->nodes[1], "");
}

SCENARIO(a_longer_branch_stays_closed_when_its_checkpoint_is_trimmed, 1)
{
    sim_cluster(sim, 2);
    struct sim_node *writer = sim->nodes[0];
    create(writer, "acks=1");
    post(writer, "lines", "shared\n");
    struct sim_node *backup = sim_clone(writer);
    writer->clock_offset_ns = YEAR_NS;
    post(writer, "lines", "1\n2\n3\n4\n5\n6\n7\n8\n9\n");
    writer->clock_offset_ns = 0;
    sim_run(sim, 1000);

    sim_stop(writer);
    sim_restore(writer, backup);
    sim_isolate(writer, true);
    sim_start(writer);
    post(writer, "lines", "chosen\n");
    sim_isolate(writer, false);
    sim_run(sim, 20000);
    checkpoint(writer, "choice", side_branch(writer).name.text);
    post(writer, "lines", "old\n");
    post(writer, "lines", "new\n");
    sim->hooks = (struct sim_hooks){.context = writer, .stepped = require_main_short};
    set(writer, "retain-bytes=4");
    sim_run(sim, 5000);
    sim->hooks.stepped = NULL;
    assert_stream(writer, "new\n");
    assert_stream(sim->nodes[1], "new\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(what_was_trimmed_while_an_archive_was_down_is_no_hole_there),
        cmocka_unit_test(a_trim_stands_when_the_settings_of_a_fork_outrank_it),
        cmocka_unit_test(an_append_under_a_clock_far_ahead_does_not_stop_trimming_by_age),
        cmocka_unit_test(an_append_under_a_clock_far_behind_is_not_trimmed_early),
        cmocka_unit_test(a_longer_branch_stays_closed_when_its_checkpoint_is_trimmed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

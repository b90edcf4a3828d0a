/* A writer that leaves its cluster takes no acknowledged record with it. */
#include "src/cluster/membership.h"
#include "src/log/ingest.h"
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
        cmocka_unit_test(an_unfinished_line_is_handed_over_too),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

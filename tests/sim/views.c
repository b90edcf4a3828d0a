#include "tests/sim/views.h"

#include "src/log/commit.h"
#include "src/node/directory.h"

void create(struct sim_node *node, const char *setting)
{
    struct policy policy = policy_default(DIRECTORY_LOG);
    struct sim_wait wait;

    assert_int_equal(policy_set(&policy, DIRECTORY_LOG, true, setting, NULL), 0);
    log_directory.create(node->node, "log", &policy, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

void set(struct sim_node *node, const char *setting)
{
    struct policy policy = *log_policy(sim_log(node, "log"));
    struct sim_wait wait;

    assert_int_equal(policy_set(&policy, DIRECTORY_LOG, false, setting, NULL), 0);
    log_directory.set_policy(node->node, "log", &policy, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

int try_post(struct sim_node *node, const char *path, const char *body, struct posted *out)
{
    const struct posting posting = {path, slice_text(body), strchr(body, '\n') != NULL, 0, {0}};
    struct sim_wait wait;

    log_post(sim_log(node, "log"), &posting, out, sim_completion(&wait));
    return sim_await(node->sim, &wait);
}

struct posted post(struct sim_node *node, const char *path, const char *body)
{
    struct posted posted;

    assert_int_equal(try_post(node, path, body, &posted), 0);
    return posted;
}

void checkpoint(struct sim_node *node, const char *name, const char *at)
{
    struct sim_wait wait;

    log_checkpoint(sim_log(node, "log"), name, at, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

int read_file(void *context, struct need *need, struct error *err)
{
    struct reading *reading = context;
    const struct view view = view_main(reading->log);
    struct content *content = NULL;
    struct file_state file;
    int code = view_lookup(&view, FILE_ROOT, reading->name, &file, need, err);

    if (code == 0)
        code = content_open_file(&content, &view, file.id, need, err);
    if (code == 0)
        code = content_read(content, 0, MIB, &reading->bytes, need, err);
    content_close(content);
    return code;
}

int read_holes(void *context, struct need *need, struct error *err)
{
    struct reading *reading = context;

    return log_describe_holes(reading->log, &reading->bytes, need, err);
}

void assert_read(struct sim_node *node, int (*read)(void *, struct need *, struct error *),
                 const char *name, const char *expected, int code)
{
    struct reading reading = {.log = sim_log(node, "log"), .name = name};
    struct error err;

    assert_int_equal(sim_attempt(node, reading.log, 0, read, &reading, &err), code);
    assert_string_equal(buffer_text(&reading.bytes), expected);
    buffer_free(&reading.bytes);
}

void assert_stream(struct sim_node *node, const char *expected)
{
    struct buffer bytes = {0};
    struct error err;

    assert_int_equal(sim_stream(node, sim_log(node, "log"), &bytes, &err), 0);
    assert_string_equal(buffer_text(&bytes), expected);
    buffer_free(&bytes);
}

static int open_follower(void *context, struct need *need, struct error *err)
{
    struct reading *reading = context;

    return follower_open(&reading->follower, reading->log, 1, false, (struct completion){0}, need,
                         err);
}

struct reading follow(struct sim_node *node)
{
    struct reading reading = {.log = sim_log(node, "log")};
    struct error err;

    assert_int_equal(sim_attempt(node, reading.log, 0, open_follower, &reading, &err), 0);
    return reading;
}

const char *followed(struct sim *sim, struct reading *reading)
{
    struct record record;
    struct error err;

    for (int i = 0; i < 20; i++, sim_run(sim, 100)) {
        while (follower_next(reading->follower, &record, &err) == 0)
            buffer_put_slice(&reading->bytes, record.body);
    }
    return buffer_text(&reading->bytes);
}

void unfollow(struct reading *reading)
{
    follower_close(reading->follower);
    buffer_free(&reading->bytes);
}

static int find_side_branch(void *context, struct need *need, struct error *err)
{
    struct reading *reading = context;
    struct branch *branches;
    size_t count;
    const int code = log_branches(reading->log, &branches, &count, need, err);

    if (code == 0) {
        assert_int_equal(count, 2);
        reading->branch = branches[1];
        free(branches);
    }
    return code;
}

struct branch side_branch(struct sim_node *node)
{
    struct reading reading = {.log = sim_log(node, "log")};
    struct error err;

    assert_int_equal(sim_attempt(node, reading.log, 0, find_side_branch, &reading, &err), 0);
    return reading.branch;
}

void delete_batch(struct sim_node *node, uint64_t height)
{
    struct log *log = sim_log(node, "log");
    struct stretch stretch = {0,  vertex_strand(&log->graph.vertices[0]), height, height, false,
                              {0}};
    struct sim_wait wait;

    log_drop(log, &stretch, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

json_t *status_of(struct sim_node *node)
{
    struct report report = {json_array(), json_array()};
    struct sim_wait wait;

    logs_survey(node->node, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
    logs_report(node->node, &report);
    json_t *entry = json_incref(json_array_get(report.entries, 0));
    json_decref(report.entries);
    json_decref(report.warnings);
    return entry;
}

uint64_t count_in(const json_t *object, const char *key)
{
    assert_true(json_is_integer(json_object_get(object, key)));
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

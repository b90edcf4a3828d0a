#include "tests/fuzz/cluster.h"

#include "src/kv/kv.h"
#include "src/log/append.h"
#include "src/log/branch.h"
#include "src/log/describe.h"
#include "src/node/directory.h"
#include "src/queue/queue.h"
#include "tests/fuzz/fuzz.h"

#include <string.h>

enum {
    INPUTS_PER_CLUSTER = 300,
    EXPORT_STEPS_MAX = 20,
};

struct intercepted {
    struct outgoing outgoing;
    struct outgoing *original;
};

static struct {
    struct sim *sim;
    unsigned inputs;
    void (*send)(struct env *env, struct outgoing *outgoing);
    void (*intercept)(const struct outgoing *call, struct slice *answer);
    struct posted posted;
} cluster;

static void on_answer(struct outgoing *outgoing, bool answered, const struct error *err,
                      struct slice answer)
{
    struct intercepted *call = CONTAINER_OF(outgoing, struct intercepted, outgoing);

    if (err == NULL && cluster.intercept != NULL)
        cluster.intercept(outgoing, &answer);
    call->original->done(call->original, answered, err, answer);
    free(call);
}

static void send_through(struct env *env, struct outgoing *outgoing)
{
    struct intercepted *call = allocate(sizeof *call);

    *call = (struct intercepted){*outgoing, outgoing};
    call->outgoing.done = on_answer;
    cluster.send(env, &call->outgoing);
}

void cluster_intercept(void (*intercept)(const struct outgoing *call, struct slice *answer))
{
    cluster.intercept = intercept;
}

static void create(struct sim *sim, const char *name, const char *setting)
{
    const struct directory_type *type = directory_type_of(name);
    struct policy policy = policy_default(type->kind);
    struct sim_wait wait;

    fuzz_require(policy_set(&policy, type->kind, true, setting, NULL) == 0);
    type->create(sim->nodes[0]->node, name, &policy, sim_completion(&wait));
    sim_succeed(sim, &wait);
}

static void post(struct node *node, const char *name, const char *path, bool by_line)
{
    const struct posting posting = {
        .path = path,
        .body = slice_text("opened\nclosed\nopened opened opened opened opened opened opened\n"),
        .by_line = by_line,
        .idempotency_key = slice_text(by_line ? "" : "key"),
    };
    struct log *log = log_find(node, name);

    if (log != NULL)
        log_post(log, &posting, &cluster.posted, NO_COMPLETION);
}

static void on_stored(void *context UNUSED, const struct error *err UNUSED,
                      const struct kv_receipt *receipt UNUSED)
{
}

static void on_got(void *context UNUSED, const struct error *err UNUSED,
                   struct kv_record *record UNUSED)
{
}

static void on_paged(void *context UNUSED, const struct error *err UNUSED, struct kv_page *page)
{
    if (page != NULL)
        kv_page_free(page);
}

static void use_collections(struct node *node)
{
    const struct slice value = slice_text("one\ntwo\n");
    struct kv_store *store = kv_find(node, "keys.kv");
    struct queue *queue = queue_find(node, "jobs.queue", NULL);
    struct kv_key key;

    if (store != NULL && kv_key_make(&key, store, slice_text("key"), NULL) == 0) {
        kv_put(&key, &(struct kv_put_options){.value = &value}, on_stored, NULL);
        kv_get(&key, &(struct kv_get_options){0}, on_got, NULL);
        kv_list(store, "", on_paged, NULL);
    }
    if (queue != NULL)
        queue_put(queue, value, PUT_LINES, NULL, NO_COMPLETION);
}

static bool visit_file(void *context, const struct file_state *file)
{
    *(uint64_t *)context = file->id;
    return true;
}

/* Reads a content, and ends with EAGAIN only. */
static int read_content(int opened, struct content *content, struct need *need, struct error *err)
{
    struct buffer bytes = {0};
    const int code = opened != 0 ? opened : content_read(content, 0, 4096, &bytes, need, err);

    if (opened == 0)
        content_close(content);
    buffer_free(&bytes);
    return code == EAGAIN ? EAGAIN : 0;
}

static int read_view(const struct view *view, struct need *need, struct error *err)
{
    struct content *content = NULL;
    struct record record;
    uint64_t file = FILE_ROOT;

    if (view_record(view, &(struct address){.number = 2}, true, &record, need, err) == EAGAIN ||
        view_list(view, FILE_ROOT, "", visit_file, &file, need, err) == EAGAIN)
        return EAGAIN;
    int code = content_open_stream(&content, view, need, err);
    if (read_content(code, content, need, err) != 0)
        return EAGAIN;
    code = content_open_tail(&content, view, 2, need, err);
    if (read_content(code, content, need, err) != 0)
        return EAGAIN;
    code = content_open_file(&content, view, file, need, err);
    return read_content(code, content, need, err);
}

static int read_all(struct attempt *attempt, struct error *err)
{
    struct need *need = &attempt->need;
    struct buffer text = {0};
    struct branch *branches = NULL;
    size_t count = 0;
    int code = log_describe_status(attempt->log, &text, need, err);

    if (code == 0)
        code = log_branches(attempt->log, &branches, &count, need, err);
    for (size_t i = 0; code == 0 && i < MIN(count, 3); i++)
        code = read_view(&branches[i].view, need, err);
    free(branches);
    buffer_free(&text);
    return code;
}

static void on_read(struct attempt *attempt, const struct error *err UNUSED)
{
    free(attempt);
}

static void start_reading(struct log *log)
{
    if (log == NULL)
        return;
    struct attempt *attempt = allocate(sizeof *attempt);
    *attempt = (struct attempt){.run = read_all, .done = on_read, .log = log};
    log_attempt(attempt);
}

void cluster_read_log(struct sim *sim, struct log *log)
{
    start_reading(log);
    sim_run(sim, 5);
}

void cluster_export(struct sim *sim, size_t node, const char *name, struct buffer *pages)
{
    struct buffer cursor = {0};
    struct sim_wait wait;
    int code;
    int steps = 0;

    do {
        struct buffer page = {0};
        directory_type_of(name)->export_step(sim->nodes[node]->node, name, &cursor, &page,
                                             sim_completion(&wait));
        code = sim_await(sim, &wait);
        buffer_put_sized(pages, buffer_slice(&page));
        buffer_free(&page);
    } while (code == 0 && cursor.size > 0 && ++steps < EXPORT_STEPS_MAX);
    buffer_free(&cursor);
}

void cluster_exercise(struct sim *sim)
{
    struct node *writer = sim->nodes[0]->node;
    struct buffer pages = {0};

    /* The second node misses the writes, so that repair has work too. */
    sim_isolate(sim->nodes[1], true);
    post(writer, "door", "events", true);
    post(writer, "door", "folder/frame", false);
    post(writer, "vault", "events", true);
    post(writer, "solo", "events", true);
    use_collections(sim->nodes[sim_random(sim, CLUSTER_NODES)]->node);
    sim_run(sim, 30);
    sim_isolate(sim->nodes[1], false);
    start_reading(log_find(sim->nodes[2]->node, "solo"));
    cluster_export(sim, 2, "solo", &pages);
    sim_run(sim, sim->config.heartbeat_ms);
    buffer_free(&pages);
}

static struct sim *build(void)
{
    struct sim *sim = sim_new(1);
    struct sim_wait wait;

    sim->config.ack_timeout_ms = 200;
    for (size_t i = 0; i < CLUSTER_NODES; i++) {
        struct sim_node *node = sim_add(sim);
        cluster.send = node->env.send;
        node->env.send = send_through;
        if (i == CLUSTER_NODES - 1)
            node->config.address[0] = '\0';
        sim_start(node);
        fuzz_require(i == 0 || sim_join(node, sim->nodes[0]) == 0);
    }
    sim_run(sim, 2000);
    create(sim, "door", "replicas=all");
    create(sim, "vault", "encrypt=yes");
    create(sim, "solo", "replicas=1");
    create(sim, "keys.kv", "replicas=3");
    create(sim, "jobs.queue", "failures=1");
    cluster_exercise(sim);
    log_checkpoint(log_find(sim->nodes[0]->node, "door"), "monday", NULL, sim_completion(&wait));
    sim_succeed(sim, &wait);
    cluster_exercise(sim);
    sim_run(sim, 2000);
    return sim;
}

struct sim *cluster_get(void)
{
    if (++cluster.inputs > INPUTS_PER_CLUSTER)
        cluster_discard();
    if (cluster.sim == NULL)
        cluster.sim = build();
    return cluster.sim;
}

void cluster_discard(void)
{
    if (cluster.sim != NULL)
        sim_free(cluster.sim);
    cluster.sim = NULL;
    cluster.inputs = 0;
}

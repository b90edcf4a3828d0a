#include "tests/sim/logs.h"

#include "src/log/ingest.h"
#include "src/store/log_table.h"
#include "src/store/store.h"

#define STREAM_SIZE_MAX (16 * MIB)

void sim_deliver(struct sim_node *node, struct slice parcel)
{
    struct sim_wait wait;

    log_ingest(node->node, parcel, INGEST_REPAIR, sim_completion(&wait));
    sim_succeed(node->sim, &wait);
}

struct log *sim_log(const struct sim_node *node, const char *name)
{
    struct log *log = log_find(node->node, name);

    sim_require(node->sim, log != NULL, "n%zu knows no log %s", node->index, name);
    return log;
}

int sim_attempt(struct sim_node *node, struct log *log, uint64_t reads,
                int (*run)(void *context, struct need *need, struct error *err), void *context,
                struct error *err)
{
    struct need need = {.reads = reads};
    struct sim_wait wait;
    int code;

    while ((code = run(context, &need, err)) == EAGAIN) {
        log_await(log, &need, sim_completion(&wait));
        if (sim_await(node->sim, &wait) != 0) {
            *err = wait.err;
            return err->code;
        }
    }
    return code;
}

struct heads_call {
    struct log *log;
    struct head **heads;
    size_t *count;
};

static int run_heads(void *context, struct need *need, struct error *err)
{
    const struct heads_call *call = context;

    return log_heads(call->log, call->heads, call->count, need, err);
}

int sim_heads(struct sim_node *node, struct log *log, uint64_t reads, struct head **heads,
              size_t *count, struct error *err)
{
    return sim_attempt(node, log, reads, run_heads, &(struct heads_call){log, heads, count}, err);
}

struct record_call {
    struct view view;
    struct address address;
    struct buffer *body;
};

static int run_record(void *context, struct need *need, struct error *err)
{
    const struct record_call *call = context;
    struct record record;
    const int code = view_record(&call->view, &call->address, false, &record, need, err);

    if (code == 0)
        buffer_put_slice(call->body, record.body);
    return code;
}

int sim_record(struct sim_node *node, struct view view, struct address address, struct buffer *body,
               struct error *err)
{
    return sim_attempt(node, view.log, 0, run_record, &(struct record_call){view, address, body},
                       err);
}

struct stream_call {
    struct view view;
    struct content *content;
    struct buffer *out;
};

static int run_stream(void *context, struct need *need, struct error *err)
{
    struct stream_call *call = context;
    const int code =
        call->content != NULL ? 0 : content_open_stream(&call->content, &call->view, need, err);

    return code != 0 ? code : content_read(call->content, 0, STREAM_SIZE_MAX, call->out, need, err);
}

int sim_stream(struct sim_node *node, struct log *log, struct buffer *out, struct error *err)
{
    struct stream_call call = {.view = view_main(log), .out = out};
    const int code = sim_attempt(node, log, 0, run_stream, &call, err);

    if (call.content != NULL)
        content_close(call.content);
    return code;
}

struct tally {
    struct sql *sql;
    const struct hash *log;
    uint64_t batches;
    struct error err;
};

static void count_run(void *context, const struct run *run)
{
    if (run->keeping == KEEPING_WHOLE)
        ((struct tally *)context)->batches += run->tip.height - run->first + 1;
}

static void count_log(void *context, const struct catalogue_row *row)
{
    struct tally *tally = context;
    const struct hash id = charter_id(row->charter);

    if (hash_equal(&id, tally->log))
        log_runs_each(&(struct log_rows){.sql = tally->sql, .slot = row->slot}, count_run, tally,
                      &tally->err);
}

uint64_t sim_batches_held(const struct sim_node *node, const struct hash *log)
{
    struct tally tally = {.sql = store_reader(node->data), .log = log};

    log_table_each(tally.sql, count_log, &tally, &tally.err);
    sim_require(node->sim, tally.err.code == 0, "%s", tally.err.text);
    return tally.batches;
}

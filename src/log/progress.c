/* How far each replica is. Pushes and equal fingerprints tell most of it; the rest is asked for. */
#include "src/cluster/net.h"
#include "src/log/internal.h"

static const char progress_route[] = "log-progress";

enum {
    ASKED_LOGS_MAX = 4096,
    CALLS_MAX = 4
};

struct question {
    struct logs *logs;
    struct log **asked;
    size_t count;
};

uint64_t log_records_held(struct log *log)
{
    const struct history *main = &log->main;
    struct error err;

    if (log_arrange(log, &err) != 0)
        return 0;
    uint64_t held = main->tip.totals.records - main->missing.records;
    for (size_t i = 0; i < main->count; i++) {
        if (main->segments[i].run->keeping != KEEPING_WHOLE)
            held -= main->segments[i].after.records - main->segments[i].run->before.records;
    }
    return held;
}

struct progress *log_progress(struct log *log, struct peer *peer)
{
    for (size_t i = 0; i < log->progress_count; i++) {
        if (log->progress[i].peer == peer)
            return &log->progress[i];
    }
    log->progress = grow(log->progress, log->progress_count, sizeof *log->progress);
    log->progress[log->progress_count] = (struct progress){.peer = peer};
    return &log->progress[log->progress_count++];
}

static void on_question(void *context, struct request *request)
{
    struct logs *logs = context;
    struct reader reader = reader_of(request->body);
    struct buffer answer = {0};

    buffer_put_u64(&answer, (uint64_t)logs->node->env->wall_ns(logs->node->env));
    for (size_t i = 0; i < ASKED_LOGS_MAX && reader_more(&reader); i++) {
        struct log *log = log_by_tag(logs, read_u64(&reader));
        buffer_put_varint(&answer, log != NULL ? log_records_held(log) : 0);
    }
    if (reader_done(&reader))
        request_answer(request, &answer);
    else
        request_refuse_malformed(request);
    buffer_free(&answer);
}

void progress_open(struct logs *logs)
{
    net_handle(logs->node, progress_route, on_question, logs);
}

void progress_ask_clock(struct node *node, struct peer *peer, net_answered *answered, void *context)
{
    net_call(node, peer, progress_route, &(struct buffer){0}, node->config.ack_timeout_ms, answered,
             context);
}

bool progress_read_clock(struct slice answer, int64_t *wall_ns)
{
    struct reader reader = reader_of(answer);

    *wall_ns = (int64_t)read_u64(&reader);
    return !reader.failed;
}

static void on_answer(void *context, struct peer *peer, const struct error *err,
                      struct slice answer)
{
    struct question *question = context;
    struct reader reader = reader_of(answer);

    read_u64(&reader);
    for (size_t i = 0; err == NULL && i < question->count && reader_more(&reader); i++)
        log_progress(question->asked[i], peer)->records = read_bounded(&reader, INT64_MAX);
    question->logs->progress_calls--;
    free(question->asked);
    free(question);
}

static bool ask(struct logs *logs, struct peer *peer)
{
    struct question question = {.logs = logs};
    struct buffer body = {0};
    struct error err;

    for (size_t i = 0; i < logs->count && question.count < ASKED_LOGS_MAX; i++) {
        struct log *log = logs->all[i];
        if (log->graph.count == 0 || !peer_set_has(&log_placement(log)->holders, peer) ||
            log_arrange(log, &err) != 0 ||
            log_progress(log, peer)->records == log->main.tip.totals.records)
            continue;
        question.asked = grow(question.asked, question.count, sizeof(struct log *));
        question.asked[question.count++] = log;
        buffer_put_u64(&body, hash_tag(&log->charter.id));
    }
    if (question.count == 0)
        return false;
    logs->progress_calls++;
    net_call(logs->node, peer, progress_route, &body, logs->node->config.ack_timeout_ms, on_answer,
             duplicate(&question, sizeof question));
    return true;
}

void progress_refresh(struct logs *logs)
{
    const struct peer_set *members = cluster_members(logs->node);

    if (logs->progress_stamp != logs_stamp(logs))
        logs->progress_level = 0;
    logs->progress_stamp = logs_stamp(logs);
    /* Once a whole round of the members has found nothing to ask, only a change can give more. */
    for (size_t i = 0;
         logs->progress_level < members->count && i < MIN(members->count, 2 * (size_t)CALLS_MAX) &&
         logs->progress_calls < CALLS_MAX;
         i++) {
        struct peer *peer = members->peers[logs->progress_turn++ % members->count];
        const bool asked = !peer->self && peer_usable(peer) && ask(logs, peer);
        logs->progress_level = asked ? 0 : logs->progress_level + 1;
    }
}

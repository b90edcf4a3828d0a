/* The logs as a service of the node: opening, background work and ending. */
#include "src/log/cache.h"
#include "src/log/pull.h"
#include "src/log/push.h"
#include "src/log/recovery.h"
#include "src/log/writer.h"
#include "src/util/wait_group.h"

enum {
    UPKEEP_MS = 1000,
    CACHE_AGE_TICKS = 5
};

struct restoration {
    struct buffer stub;
    struct batch control;
    struct delivery delivery;
};

static void restored(void *context, const struct error *err UNUSED)
{
    struct restoration *restoration = context;

    buffer_free(&restoration->stub);
    free(restoration);
}

/* Writes the charter and the control, which memory still has, to a new store. */
static void restore_catalogue(struct log *log)
{
    struct restoration *restoration = allocate(sizeof *restoration);

    buffer_put_slice(&restoration->stub, buffer_slice(&log->control_stub));
    if (batch_parse(&restoration->control, buffer_slice(&restoration->stub), NULL) == 0)
        restoration->delivery.control = &restoration->control;
    log_store(log, &restoration->delivery, (struct completion){restored, restoration});
}

static void upkeep(void *context)
{
    struct logs *logs = context;

    timer_start(logs->node->env, &logs->upkeep_timer, UPKEEP_MS, upkeep, logs);
    for (size_t i = 0; i < logs->count; i++) {
        struct log *log = logs->all[i];
        if (log->known && !log->stored && log->writes == 0)
            restore_catalogue(log);
        if (!log->stored)
            continue;
        log_sweep(log);
        log_question_stubs(log);
        log_retain(log);
        log_hand_over(log);
        writer_listen(log);
        if (!log->indexed && log->secrets.can_read && !log->indexing)
            log_index_files(log, (struct completion){0});
    }
    progress_refresh(logs);
    writers_wake(logs, NULL);
    if (++logs->upkeep_ticks % CACHE_AGE_TICKS == 0)
        cache_age(logs->cache);
}

static void redirect_pushes(void *context)
{
    const struct logs *logs = context;

    for (size_t i = 0; i < logs->count; i++) {
        struct writer *writer = logs->all[i]->writer;
        if (writer != NULL && writer->started) {
            push_kick(writer);
            quorum_update(writer);
        }
    }
}

static void on_cluster_change(struct cluster_observer *observer, struct peer *peer UNUSED)
{
    struct logs *logs = CONTAINER_OF(observer, struct logs, cluster_observer);

    logs->cluster_changes++;
    if (!logs->node->closing)
        timer_start(logs->node->env, &logs->redirect_timer, 0, redirect_pushes, logs);
}

static void logs_free(struct logs *logs)
{
    catalogue_free(logs);
    cache_free(logs->cache);
    codec_free(&logs->codec);
    codec_free(&logs->worker_codec);
    buffer_free(&logs->stub);
    peer_set_free(&logs->eligible);
    logs->node->logs = NULL;
    free(logs);
}

static int logs_open(struct node *node, struct error *err)
{
    struct logs *logs = allocate(sizeof *logs);

    node->logs = logs;
    logs->node = node;
    logs->cache = cache_new(node->env);
    logs->cluster_changes = 1;
    logs->next_file_id = env_random_u64(node->env) / 4 + 1;
    const int code = catalogue_load(logs, err);
    if (code != 0) {
        logs_free(logs);
        return code;
    }
    logs->catalogue_unsure = logs->count == 0;
    push_open(logs);
    log_pull_open(logs);
    progress_open(logs);
    survey_open(logs);
    handoff_open(logs);
    export_open(logs);
    topics_open(logs);
    logs->cluster_observer.changed = on_cluster_change;
    cluster_observe(node, &logs->cluster_observer);
    timer_start(node->env, &logs->upkeep_timer, UPKEEP_MS, upkeep, logs);
    return 0;
}

static void logs_stop(struct node *node)
{
    struct logs *logs = node->logs;
    struct error err;

    timer_stop(node->env, &logs->upkeep_timer);
    timer_stop(node->env, &logs->redirect_timer);
    error_set(&err, ECANCELED, "the daemon is stopping");
    writers_wake(logs, &err);
    for (size_t i = 0; i < logs->count; i++)
        writer_stop(logs->all[i]);
}

static void logs_close(struct node *node)
{
    struct logs *logs = node->logs;

    cluster_unobserve(node, &logs->cluster_observer);
    for (size_t i = 0; i < logs->count; i++)
        writer_free(logs->all[i]);
    push_close(logs);
    topics_close(logs);
    logs_free(logs);
}

static void logs_reload(struct node *node)
{
    for (size_t i = 0; i < node->logs->count; i++) {
        struct log *log = node->logs->all[i];
        log->stored = log->caught_up = log->marks_loaded = false;
        log->indexed = !log->charter.policy.encrypt || log->secrets.can_read;
        log->fetching.fresh_until_ms = log->fetching.gap_until_ms = 0;
        graph_free(&log->graph);
        log_rearrange(log, NULL);
        cache_forget(log, NULL);
        writer_doubt(log);
        if (log->known)
            restore_catalogue(log);
    }
}

static void logs_flush(struct node *node, struct completion completion)
{
    struct wait_group *group = wait_group_new(completion);

    for (size_t i = node->logs->count; i > 0; i--)
        writer_flush(node->logs->all[i - 1], wait_group_share(group));
    wait_group_end(group, NULL);
}

static uint64_t logs_to_hand_over(struct node *node)
{
    const bool leaving = cluster_self(node)->standing == STANDING_LEAVING;
    /* Unfinished lines become records within a second, and a close would then acknowledge them. */
    uint64_t count = leaving && node->logs->unfinished_bytes > 0;

    for (size_t i = 0; i < node->logs->count; i++) {
        struct log *log = node->logs->all[i];
        count += log_has_surplus(log) || (writer_has_drafts(log) && !log_placement(log)->held) ||
                 (leaving && log->writes > 0);
    }
    return count;
}

const struct service logs_service = {
    .open = logs_open,
    .stop = logs_stop,
    .close = logs_close,
    .reload = logs_reload,
    .salvage = logs_salvage,
    .flush = logs_flush,
    .to_hand_over = logs_to_hand_over,
};

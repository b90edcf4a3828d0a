/* Sealing and committing drafts. */
#include "src/log/writer.h"

#include "src/log/push.h"

#include <string.h>

enum {
    /* For lingering and a commit together, of the 10 ms that a finished line may wait. */
    LINE_BUDGET_MS = 8,
    LINGER_MS_MIN = 2,
    RETRY_MS = 250,
    INLINE_RECORDS_MAX = 128,
};

/* Less than this is sealed sooner than a worker could wake, unless more writes are waiting. */
#define INLINE_SIZE_MAX (32 * KIB)

bool log_is_writer(const struct log *log)
{
    return log->secrets.can_sign && public_key_equal(&log->control.writer, &log->node->id);
}

struct writer *writer_of(struct log *log)
{
    if (log->writer == NULL) {
        log->writer = allocate(sizeof *log->writer);
        log->writer->log = log;
    }
    return log->writer;
}

void writer_free(struct log *log)
{
    struct writer *writer = log->writer;

    if (writer == NULL)
        return;
    while (writer->drafts.first != NULL)
        draft_retire(writer);
    push_forget(writer);
    timer_stop(log->node->env, &writer->timer);
    timer_stop(log->node->env, &writer->linger_timer);
    timer_stop(log->node->env, &writer->retry_timer);
    timer_stop(log->node->env, &writer->waiter_timer);
    map_clear(&writer->names, NULL);
    map_clear(&writer->dirty, free);
    map_clear(&writer->open_files, NULL);
    control_free(&writer->control);
    signer_free(writer->signer);
    free(writer->batches);
    free(writer);
    log->writer = NULL;
}

bool writer_has_drafts(const struct log *log)
{
    return log->writer != NULL && log->writer->drafts.count > 0;
}

bool writer_pin(const struct log *log, struct point *out)
{
    const struct writer *writer = log->writer;

    if (writer == NULL || (writer->drafts.count == 0 && writer->waiters.count == 0))
        return false;
    *out = (struct point){tip_strand(&writer->committed), writer->committed.height, writer->lane};
    return true;
}

/* Strands begin with the time so that later ones mostly sort later, which lets retention forget the
 * oldest. Nothing else rests on that order. */
static uint64_t new_strand(const struct log *log, const struct tip *tip)
{
    struct env *env = log->node->env;
    const uint64_t seconds = (uint64_t)MAX(env->wall_ns(env) / NS_PER_SECOND, 0);
    const uint64_t before = MAX(tip_strand(tip), log->control.old.strand) >> 32;

    return MIN(MAX(seconds, before + 1), UINT32_MAX) << 32 | (env_random_u64(env) & UINT32_MAX);
}

void writer_move(struct writer *writer, const struct tip *tip, uint32_t lane)
{
    struct map_cursor cursor = {0};

    for (struct open_file *file; (file = map_next(&writer->open_files, &cursor)) != NULL;) {
        file->abandonments += file->height > writer->settled;
        file->height = 0;
        file->committed.id = 0;
    }
    writer->started = true;
    writer->committed = writer->sealed = *tip;
    writer->lane = lane;
    writer->height = writer->settled = writer->urgent_height = writer->overdue_height = tip->height;
    writer->records = tip->totals.records;
    tip_start_strand(&writer->sealed, new_strand(writer->log, tip));
    push_restart(writer);
}

int writer_follow_main(struct writer *writer, struct error *err)
{
    struct log *log = writer->log;
    struct point pin;
    const int code = log_arrange(log, err);

    if (code == 0 && !writer_pin(log, &pin) &&
        (!writer->started || !hash_equal(&log->main.tip.hash, &writer->committed.hash)))
        writer_move(writer, &log->main.tip, history_end(&log->main).lane);
    return code;
}

static struct draft *draft_of(struct link *link)
{
    return link != NULL ? CONTAINER_OF(link, struct draft, link) : NULL;
}

const struct draft *writer_sealed(const struct writer *writer, uint64_t height)
{
    list_each (at, &writer->drafts) {
        if (draft_of(at)->height == height)
            return draft_of(at)->state == DRAFT_SEALED ? draft_of(at) : NULL;
    }
    return NULL;
}

static void retry(void *writer)
{
    writer_pump(writer);
}

static void fail_commit(struct writer *writer, const struct error *err)
{
    struct log *log = writer->log;

    log->node->logs->counters.commit_failures++;
    const bool first = writer->failure.code == 0;
    log_fail(log, &writer->failure, err->code == ENOSPC || err->code == ECANCELED ? err->code : EIO,
             "cannot commit: %s", err->text);
    if (first && err->code != ECANCELED)
        env_note(log->node->env, LEVEL_ERROR, "%s", writer->failure.text);
    timer_start(log->node->env, &writer->retry_timer, RETRY_MS, retry, writer);
    quorum_fail(writer, writer->committed.height, &writer->failure);
}

static void committed(void *context, const struct error *err)
{
    struct writer *writer = context;
    struct log *log = writer->log;
    const size_t count = writer->delivery.count;

    writer->delivery.count = 0;
    writer->commit_us = log->node->env->now_us(log->node->env) - writer->commit_started_us;
    if (err != NULL) {
        fail_commit(writer, err);
    } else {
        if (writer->failure.code != 0)
            env_note(log->node->env, LEVEL_INFO, "log '%s' commits again",
                     shown(log_name(log)).text);
        writer->failure.code = 0;
        writer->committed = writer->batches[count - 1].tip;
        writer->lane = writer->delivery.last.lane;
        for (size_t i = 0; i < count; i++)
            draft_retire(writer);
        quorum_update(writer);
        log_retain(log);
        log_hand_over(log);
    }
    writers_wake(log->node->logs, NULL);
}

static void commit_sealed(struct writer *writer)
{
    size_t count = 0;

    if (writer->delivery.count > 0 || timer_running(&writer->retry_timer))
        return;
    list_each (at, &writer->drafts) {
        if (draft_of(at)->state != DRAFT_SEALED)
            break;
        writer->batches = grow(writer->batches, count, sizeof *writer->batches);
        batch_parse(&writer->batches[count++], buffer_slice(&draft_of(at)->wire), NULL);
    }
    if (count == 0)
        return;
    writer->delivery =
        (struct delivery){.batches = writer->batches, .count = count, .sealed_here = true};
    writer->commit_started_us = writer->log->node->env->now_us(writer->log->node->env);
    log_store(writer->log, &writer->delivery, (struct completion){committed, writer});
}

static void seal(struct job *job)
{
    struct writer *writer = CONTAINER_OF(job, struct writer, seal_job);

    batch_seal(writer->codec, &writer->seal, &writer->sealing->payload, &writer->seal_tip,
               &writer->sealing->wire);
}

static void take_sealed(struct writer *writer)
{
    writer->log->node->logs->counters.batches_sealed++;
    writer->sealing->state = DRAFT_SEALED;
    writer->sealing = NULL;
    writer->sealed = writer->seal_tip;
}

static void sealed(struct job *job)
{
    struct writer *writer = CONTAINER_OF(job, struct writer, seal_job);

    take_sealed(writer);
    writer_pump(writer);
}

static void start_sealing(struct writer *writer, struct draft *draft)
{
    struct log *log = writer->log;
    struct env *env = log->node->env;
    const struct payload *payload = &draft->payload;

    if (writer->signer == NULL)
        writer->signer = signer_new(&log->secrets.signing);
    writer->reading = log->secrets.reading;
    writer->seal = (struct seal){
        .log = log->charter.id,
        .signer = writer->signer,
        .reading = log->charter.policy.encrypt ? &writer->reading : NULL,
        .time_ns = env->wall_ns(env),
        .entries = buffer_slice(&draft->entries),
    };
    if (writer->seal.reading != NULL)
        env->random(env, writer->seal.random, sizeof writer->seal.random);
    writer->seal_tip = writer->sealed;
    writer->sealing = draft;
    writer->seal_job = (struct job){.run = seal, .done = sealed};
    if (payload->body.size > INLINE_SIZE_MAX || payload->size.records > INLINE_RECORDS_MAX ||
        writer->streaming) {
        writer->codec = &log->node->logs->worker_codec;
        env->work(env, WORKER_CPU, &writer->seal_job);
    } else {
        writer->codec = &log->node->logs->codec;
        seal(&writer->seal_job);
        take_sealed(writer);
    }
}

static void hurry(void *context)
{
    struct writer *writer = context;

    writer->overdue_height = writer->height;
    writer_pump(writer);
}

/* A draft that nobody waits for lingers if more is likely to follow at once: a file that was just
 * created is about to be written, and a stream of writes would keep a core busy with tiny commits.
 */
static bool should_linger(const struct writer *writer, const struct draft *draft)
{
    if (writer->overdue_height >= draft->height)
        return false;
    /* Replicas take one page at a time, so until they answer, even a draft that is awaited grows.
     */
    if (writer->settled < writer->committed.height)
        return true;
    return writer->urgent_height < draft->height &&
           (writer->streaming || draft->payload.size.records == 0);
}

static uint64_t linger_ms(const struct writer *writer)
{
    return LINE_BUDGET_MS - MIN(writer->commit_us / US_PER_MS + 1, LINE_BUDGET_MS - LINGER_MS_MIN);
}

void writer_schedule(struct writer *writer)
{
    const struct draft *draft = draft_of(writer->drafts.last);

    if (draft == NULL)
        return;
    if (draft->state == DRAFT_OPEN && !timer_running(&writer->linger_timer))
        timer_start(writer->log->node->env, &writer->linger_timer, linger_ms(writer), hurry,
                    writer);
    if (draft->state != DRAFT_OPEN || (writer->drafts.count == 1 && !should_linger(writer, draft)))
        timer_start(writer->log->node->env, &writer->timer, 0, retry, writer);
}

static void close_if_due(struct writer *writer)
{
    const struct draft *draft = draft_of(writer->drafts.first);

    if (draft == NULL || draft->state != DRAFT_OPEN)
        return;
    if (should_linger(writer, draft)) {
        writer_schedule(writer);
        return;
    }
    writer->streaming = draft->payload.piece_count > 1 && writer->waiters.count == 0;
    timer_stop(writer->log->node->env, &writer->linger_timer);
    draft_close(writer);
}

void writer_pump(struct writer *writer)
{
    close_if_due(writer);
    list_each (at, &writer->drafts) {
        if (writer->sealing == NULL && draft_of(at)->state == DRAFT_CLOSED)
            start_sealing(writer, draft_of(at));
    }
    commit_sealed(writer);
    push_kick(writer);
}

static void disk_wait_over(void *context, const struct error *err UNUSED)
{
    const struct completion completion = *(struct completion *)context;

    free(context);
    complete(completion, NULL);
}

void writer_await_disk(struct log *log, struct completion completion)
{
    struct writer *writer = log->writer;

    if (writer == NULL) {
        complete(completion, NULL);
        return;
    }
    quorum_wait(writer, (struct height_range){writer->height, writer->height}, ACKS_LOCAL,
                (struct completion){disk_wait_over, duplicate(&completion, sizeof completion)});
}

void writer_flush(struct log *log, struct completion completion)
{
    struct writer *writer = log->writer;

    if (writer == NULL) {
        complete(completion, NULL);
        return;
    }
    appenders_finish(writer);
    quorum_wait(writer, (struct height_range){writer->height, writer->height}, ACKS_LOCAL,
                completion);
}

void log_commit(struct log *log, struct completion completion)
{
    struct writer *writer = log->writer;

    if (writer == NULL)
        complete(completion, NULL);
    else
        quorum_wait(writer, (struct height_range){writer->settled + 1, writer->height}, 0,
                    completion);
}

void writer_stop(struct log *log)
{
    struct error err;

    if (log->writer == NULL)
        return;
    log_fail(log, &err, ECANCELED, "was not acknowledged before the daemon stopped");
    quorum_fail(log->writer, 0, &err);
}

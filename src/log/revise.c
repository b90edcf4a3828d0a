/* Logging a new control: settings, a trim, a new writer or the end of the log. */
#include "src/log/commit.h"
#include "src/log/push.h"
#include "src/log/writer.h"

static int run(struct attempt *attempt, struct error *err)
{
    struct revision *revision = CONTAINER_OF(attempt, struct revision, attempt);
    struct control control;
    int code = writer_enter_for_control(attempt->log, revision->taking_over, &attempt->need, err);

    if (code != 0)
        return code;
    control_copy(&control, writer_control(attempt->log->writer));
    code = revision->edit(revision, &control, err);
    if (code == 0)
        draft_put_control(attempt->log->writer, &control);
    control_free(&control);
    err->code = code;
    return code;
}

/* On a full disk the control's batch is stuck behind records that do not fit, while a trim or a
 * `destroy` is the very thing that would make room. So its stub goes into the catalogue first. */
struct shortcut {
    struct job job;
    struct revision *revision;
    uint64_t height;
    struct buffer stub;
    struct batch control;
    struct delivery delivery;
};

static void finish(struct revision *revision, const struct error *err)
{
    if (err == NULL && !revision->attempt.log->node->closing)
        push_announce(revision->attempt.log);
    complete(revision->completion, err);
}

static void shortcut_done(void *context, const struct error *err)
{
    struct shortcut *shortcut = context;

    finish(shortcut->revision, err);
    buffer_free(&shortcut->stub);
    free(shortcut);
}

static void take_shortcut(struct job *job)
{
    struct shortcut *shortcut = CONTAINER_OF(job, struct shortcut, job);
    struct log *log = shortcut->revision->attempt.log;

    draft_close(log->writer);
    writer_pump(log->writer);
    const struct draft *draft = writer_sealed(log->writer, shortcut->height);
    if (draft != NULL) {
        buffer_put_slice(&shortcut->stub, buffer_slice(&draft->wire));
        batch_parse(&shortcut->control, buffer_slice(&shortcut->stub), NULL);
        shortcut->delivery.control = &shortcut->control;
        log_store(log, &shortcut->delivery, (struct completion){shortcut_done, shortcut});
    } else if (log->writer->sealing != NULL) {
        /* In line behind the draft that the worker is sealing. */
        log->node->env->work(log->node->env, WORKER_CPU, job);
    } else {
        /* It has been committed meanwhile. */
        shortcut_done(shortcut, NULL);
    }
}

static void committed(void *context, const struct error *err)
{
    struct shortcut *shortcut = context;

    if (err != NULL && err->code == ENOSPC)
        take_shortcut(&shortcut->job);
    else
        shortcut_done(shortcut, err);
}

static void drafted(struct attempt *attempt, const struct error *err)
{
    struct revision *revision = CONTAINER_OF(attempt, struct revision, attempt);
    struct writer *writer = attempt->log->writer;

    if (err != NULL) {
        complete(revision->completion, err->code == EALREADY ? NULL : err);
        return;
    }
    struct shortcut *shortcut = allocate(sizeof *shortcut);
    shortcut->job = (struct job){.run = job_do_nothing, .done = take_shortcut};
    shortcut->revision = revision;
    shortcut->height = writer->height;
    quorum_wait(writer, (struct height_range){writer->height, writer->height}, ACKS_LOCAL,
                (struct completion){committed, shortcut});
}

void log_revise(struct log *log, struct revision *revision)
{
    revision->attempt = (struct attempt){.run = run, .done = drafted, .log = log};
    log_attempt(&revision->attempt);
}

/* Logging a new control: settings, a trim, a new writer or the end of the log. */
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

static void committed(void *context, const struct error *err)
{
    struct revision *revision = context;

    if (err == NULL && !revision->attempt.log->node->closing)
        push_announce(revision->attempt.log);
    complete(revision->completion, err);
}

static void drafted(struct attempt *attempt, const struct error *err)
{
    struct revision *revision = CONTAINER_OF(attempt, struct revision, attempt);
    struct writer *writer = attempt->log->writer;

    if (err != NULL)
        complete(revision->completion, err->code == EALREADY ? NULL : err);
    else
        quorum_wait(writer, (struct height_range){writer->height, writer->height}, ACKS_LOCAL,
                    (struct completion){committed, revision});
}

void log_revise(struct log *log, struct revision *revision)
{
    revision->attempt = (struct attempt){.run = run, .done = drafted, .log = log};
    log_attempt(&revision->attempt);
}

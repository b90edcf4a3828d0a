/* Bringing logs back from a ruined database. Nothing in it is trusted: all goes through ingest. */
#include "src/log/recovery.h"

#include "src/cluster/net.h"
#include "src/log/ingest.h"

enum {
    PARCEL_BATCHES = 1024
};

struct salvage {
    struct job turn;
    struct node *node;
    struct completion completion;
    struct error err;

    /* The log at hand. */
    struct log_rows ruin;
    bool entered;
    bool exhausted;
    struct hash id;
    struct buffer charter;
    struct buffer control;
    struct place place; /* Of the last batch sent. */

    /* The parcel under way. */
    struct place parcel_start;
    size_t parcel_batches;
    size_t
        singles; /* After a refusal, this many go one by one, so that only the bad one is lost. */
};

static void on_step_done(void *context, const struct error *err)
{
    struct salvage *salvage = context;

    if (err != NULL)
        salvage->err = *err;
    /* Through a job, since a step may end before it returns, and a stop must see it through. */
    salvage->node->env->work(salvage->node->env, WORKER_CPU, &salvage->turn);
}

static void on_ingested(void *context, const struct error *err)
{
    struct salvage *salvage = context;
    const int code = err != NULL ? err->code : 0;
    const bool refused = code == EBADMSG || code == EKEYREJECTED || code == EPROTONOSUPPORT ||
                         code == EMLINK || code == EEXIST || code == ENOENT;

    if (refused && salvage->parcel_batches > 1) {
        salvage->singles = salvage->parcel_batches;
        salvage->place = salvage->parcel_start;
        salvage->exhausted = false;
    }
    on_step_done(salvage, refused ? NULL : err);
}

static int fill_parcel(struct salvage *salvage, struct buffer *parcel)
{
    const size_t most = salvage->singles > 0 ? 1 : PARCEL_BATCHES;
    struct buffer wire = {0};
    struct batch batch;
    struct error err;
    int code = 0;

    salvage->singles -= salvage->singles > 0;
    while (code == 0 && salvage->parcel_batches < most && parcel->size < PAGE_SIZE_TARGET) {
        code = log_ruin_next_batch(&salvage->ruin, &salvage->place, &err);
        if (code == 0)
            code = log_batches_read(&salvage->ruin, salvage->place, true, &wire, &batch, &err);
        if (code == 0) {
            buffer_put_sized(parcel, buffer_slice(&wire));
            salvage->parcel_batches++;
        }
        code = code == EBADMSG ? 0 : code;
    }
    buffer_free(&wire);
    salvage->exhausted = code == ENOENT;
    if (code == 0 || code == ENOENT)
        return 0;
    salvage->err = err;
    return code;
}

/* The control goes first and alone, so that nothing trimmed comes back. */
static void send_parcel(struct salvage *salvage, bool with_batches)
{
    struct buffer parcel = {0};

    salvage->parcel_start = salvage->place;
    salvage->parcel_batches = 0;
    parcel_put(&parcel, &salvage->id, buffer_slice(&salvage->charter),
               with_batches ? (struct slice){0} : buffer_slice(&salvage->control));
    if (with_batches && fill_parcel(salvage, &parcel) != 0)
        on_step_done(salvage, NULL);
    else
        log_ingest(salvage->node, buffer_slice(&parcel), INGEST_REPAIR,
                   (struct completion){on_ingested, salvage});
    buffer_free(&parcel);
}

/* Notes how far the log went, and the losses that the ruin itself remembered. The writes complete
 * in order, so the last speaks for all. */
static void leave_log(struct salvage *salvage)
{
    struct log *log = log_by_id(salvage->node, &salvage->id);
    struct loss *losses = NULL;
    size_t count = 0;
    struct tip tip;
    struct error err;

    if (log != NULL && log_exists(log)) {
        log_arrange(log, &err);
        log_losses_load(&salvage->ruin, &losses, &count, NULL);
        for (size_t i = 0; i < count; i++)
            log_keep_loss(log, &losses[i], (struct completion){0});
        free(losses);
    }
    const bool has_tip = log_ruin_tip(&salvage->ruin, &tip, NULL) == 0;
    salvage->entered = false;
    salvage->ruin.slot++;
    if (log != NULL && log_exists(log) && has_tip)
        log_note_loss(log, &tip, (struct completion){on_step_done, salvage});
    else
        on_step_done(salvage, NULL);
}

static void finish(struct salvage *salvage, const struct error *err)
{
    complete(salvage->completion, err);
    buffer_free(&salvage->charter);
    buffer_free(&salvage->control);
    free(salvage);
}

static void enter_next_log(struct salvage *salvage)
{
    struct error err;
    const int code = log_ruin_next(salvage->ruin.sql, &salvage->ruin.slot, &salvage->charter,
                                   &salvage->control, &err);

    if (code != 0) {
        finish(salvage, code == ENOENT ? NULL : &err);
        return;
    }
    salvage->id = charter_id(buffer_slice(&salvage->charter));
    salvage->entered = true;
    salvage->exhausted = false;
    salvage->place = (struct place){0};
    salvage->singles = 0;
    send_parcel(salvage, false);
}

static void take_turn(struct job *job)
{
    struct salvage *salvage = CONTAINER_OF(job, struct salvage, turn);

    if (salvage->err.code == 0 && salvage->node->closing)
        error_set(&salvage->err, ECANCELED, "the node is stopping");
    if (salvage->err.code != 0)
        finish(salvage, &salvage->err);
    else if (!salvage->entered)
        enter_next_log(salvage);
    else if (salvage->exhausted)
        leave_log(salvage);
    else
        send_parcel(salvage, true);
}

void logs_salvage(struct node *node, struct sql *ruin, struct completion completion)
{
    struct salvage *salvage = allocate(sizeof *salvage);

    salvage->turn = (struct job){.run = job_do_nothing, .done = take_turn};
    salvage->node = node;
    salvage->completion = completion;
    salvage->ruin.sql = ruin;
    on_step_done(salvage, NULL);
}

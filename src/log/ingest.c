#include "src/log/ingest.h"

#include "src/log/commit.h"

#include <string.h>

/* Less than this is verified sooner than a worker could wake. */
#define INLINE_SIZE_MAX (32 * KIB)
enum {
    INLINE_BATCHES_MAX = 16,
    PUSH_PAUSE_MS = 250, /* A longer pause between pushes means that they have ended. */
};

struct ingestion {
    struct job job;
    struct node *node;
    enum ingest_source source;
    struct completion completion;

    uint8_t *bytes;
    struct parcel parcel;
    struct charter charter;
    bool new_charter;
    struct batch control;
    struct batch *batches;
    struct delivery delivery;
    struct error err;
};

void parcel_put(struct buffer *out, const struct hash *log, struct slice charter,
                struct slice control)
{
    buffer_put_slice(out, BYTES_OF(*log));
    buffer_put_sized(out, charter);
    buffer_put_sized(out, control);
}

void parcel_start(struct buffer *out, const struct log *log, bool introduce)
{
    const struct slice none = {0};

    parcel_put(out, &log->charter.id, introduce ? buffer_slice(&log->charter_wire) : none,
               introduce ? buffer_slice(&log->control_stub) : none);
}

bool parcel_parse(struct parcel *parcel, struct slice wire)
{
    parcel->batches = reader_of(wire);
    read_into(&parcel->batches, &parcel->log, sizeof parcel->log);
    parcel->charter = read_sized(&parcel->batches, CHARTER_SIZE_MAX);
    parcel->control = read_sized(&parcel->batches, BATCH_SIZE_MAX);
    return !parcel->batches.failed;
}

static void note_push(const struct ingestion *ingestion)
{
    struct log *log = log_by_id(ingestion->node, &ingestion->charter.id);

    if (ingestion->source == INGEST_PUSH && ingestion->delivery.count > 0 && log != NULL) {
        log->pushed_strand = tip_strand(&ingestion->batches[0].tip);
        log->pushed_until_ms = env_now_ms(log->node->env) + PUSH_PAUSE_MS;
    }
}

static void finish(void *context, const struct error *err)
{
    struct ingestion *ingestion = context;
    struct log_counters *counters = &ingestion->node->logs->counters;
    const struct delivery *delivery = &ingestion->delivery;

    if (err == NULL) {
        note_push(ingestion);
        counters->batches_received += delivery->count;
        counters->batches_repeated += delivery->count - delivery->stored;
        counters->batches_repaired += ingestion->source != INGEST_PUSH ? delivery->stored : 0;
    } else if (err->code == EBADMSG || err->code == EKEYREJECTED || err->code == EMLINK) {
        counters->batches_refused++;
    }
    complete(ingestion->completion, err);
    free(ingestion->batches);
    free(ingestion->bytes);
    free(ingestion);
}

static int malformed(struct error *err)
{
    return error_set(err, EBADMSG, "a parcel of batches is malformed");
}

static int find_charter(struct ingestion *ingestion, const struct log *log)
{
    const struct parcel *parcel = &ingestion->parcel;

    if (log != NULL) {
        ingestion->charter = log->charter;
        return 0;
    }
    if (parcel->charter.size == 0)
        return error_set(&ingestion->err, ENOENT, "log %s is not known here",
                         hex_of(BYTES_OF(parcel->log)).text);
    const int code = charter_parse(&ingestion->charter, parcel->charter, &ingestion->err);
    ingestion->new_charter = true;
    return code != 0 || hash_equal(&ingestion->charter.id, &parcel->log)
               ? code
               : malformed(&ingestion->err);
}

static int parse_control(struct ingestion *ingestion, const struct log *log)
{
    const struct slice stub = ingestion->parcel.control;

    if (stub.size == 0 || (log != NULL && slice_equal(stub, buffer_slice(&log->control_stub))))
        return 0;
    ingestion->delivery.control = &ingestion->control;
    return batch_parse(&ingestion->control, stub, &ingestion->err);
}

static int parse_batches(struct ingestion *ingestion)
{
    struct reader *reader = &ingestion->parcel.batches;
    size_t count = 0;

    for (; reader_more(reader) && count < PARCEL_BATCHES_MAX; count++) {
        ingestion->batches = grow(ingestion->batches, count, sizeof *ingestion->batches);
        struct batch *batch = &ingestion->batches[count];
        const int code = batch_parse(batch, read_sized(reader, BATCH_SIZE_MAX), &ingestion->err);
        if (code != 0)
            return code;
        reader_require(reader, batch->whole || ingestion->source == INGEST_STUBS);
    }
    ingestion->delivery.batches = ingestion->batches;
    ingestion->delivery.count = count;
    return reader_done(reader) ? 0 : malformed(&ingestion->err);
}

static int parse(struct ingestion *ingestion, struct slice wire)
{
    if (!parcel_parse(&ingestion->parcel, wire))
        return malformed(&ingestion->err);

    const struct log *log = log_by_id(ingestion->node, &ingestion->parcel.log);
    int code = find_charter(ingestion, log);
    if (code == 0)
        code = parse_control(ingestion, log);
    return code != 0 ? code : parse_batches(ingestion);
}

/* Newest first, so that one signature vouches for a whole chain. */
static void verify(struct job *job)
{
    struct ingestion *ingestion = CONTAINER_OF(job, struct ingestion, job);
    const struct delivery *delivery = &ingestion->delivery;
    struct charter *charter = &ingestion->charter;
    struct error *err = &ingestion->err;
    int code = ingestion->new_charter ? charter_open(charter, ingestion->parcel.charter, err) : 0;

    if (code == 0 && delivery->control != NULL)
        code = batch_verify(delivery->control, charter, NULL, err);
    for (size_t i = delivery->count; code == 0 && i > 0; i--)
        code = batch_verify(&delivery->batches[i - 1], charter,
                            i < delivery->count ? &delivery->batches[i] : NULL, err);
}

static void pass_over_trimmed(struct ingestion *ingestion, const struct log *log)
{
    size_t count = 0;

    for (size_t i = 0; i < ingestion->delivery.count; i++) {
        const struct tip *tip = &ingestion->batches[i].tip;
        if (tip->height >= log_own_cut(log, tip_strand(tip)))
            ingestion->batches[count++] = ingestion->batches[i];
    }
    ingestion->delivery.count = count;
}

/* A batch without records is all stub. On a node that is no holder it must not count as a copy, or
 * it would be handed over and dropped, leaving a hole among the stubs. */
static void take_as_stubs(struct ingestion *ingestion, struct log *log)
{
    log->fetched_ms = env_now_ms(log->node->env);
    for (size_t i = 0; i < ingestion->delivery.count && !log_placement(log)->held; i++)
        ingestion->batches[i].whole &= ingestion->batches[i].body_size > 0;
}

static void store(struct job *job)
{
    struct ingestion *ingestion = CONTAINER_OF(job, struct ingestion, job);
    struct error *err = &ingestion->err;
    struct log *log = NULL;

    if (err->code != 0) {
        error_wrap(err, "refused data for log '%s'", shown(ingestion->charter.name).text);
        finish(ingestion, err);
        return;
    }
    if ((ingestion->source == INGEST_PUSH && ingestion->delivery.count > 0 &&
         cluster_check_staying(ingestion->node, err) != 0) ||
        log_admit(ingestion->node->logs, &ingestion->charter, ingestion->parcel.charter, &log,
                  err) != 0) {
        finish(ingestion, err);
        return;
    }
    pass_over_trimmed(ingestion, log);
    note_push(ingestion);
    if (ingestion->source == INGEST_STUBS && ingestion->delivery.count > 0)
        take_as_stubs(ingestion, log);
    if (log->stored && ingestion->delivery.count == 0 && ingestion->delivery.control == NULL)
        finish(ingestion, NULL);
    else
        log_store(log, &ingestion->delivery, (struct completion){finish, ingestion});
}

void log_ingest(struct node *node, struct slice parcel, enum ingest_source source,
                struct completion completion)
{
    struct ingestion *ingestion = allocate(sizeof *ingestion);

    ingestion->job = (struct job){.run = verify, .done = store};
    ingestion->node = node;
    ingestion->source = source;
    ingestion->completion = completion;
    ingestion->bytes = duplicate(parcel.data, parcel.size);
    if (parse(ingestion, slice_of(ingestion->bytes, parcel.size)) != 0) {
        finish(ingestion, &ingestion->err);
    } else if (parcel.size > INLINE_SIZE_MAX || ingestion->delivery.count > INLINE_BATCHES_MAX) {
        node->env->work(node->env, WORKER_CPU, &ingestion->job);
    } else {
        verify(&ingestion->job);
        store(&ingestion->job);
    }
}

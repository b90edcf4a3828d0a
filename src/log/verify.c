/* Rechecking a log: a bounded stretch of batches in each step, then what it lacks. */
#include "src/log/recovery.h"

#include "src/cluster/net.h"
#include "src/log/commit.h"
#include "src/log/pull.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    STEP_BATCHES = 256,
    SENTENCES_MAX = 1000,
};

/* The cursor. It never leaves the process. */
struct course {
    struct hash log;
    struct place place; /* Of the next batch; height 0 once all are checked. */
    uint64_t dropped;
    uint64_t generation;
    uint64_t patient_until_ms;
};

struct item {
    struct buffer wire;
    struct batch batch;
    struct error fault;
};

struct step {
    struct job job;
    struct log *log;
    bool repair;
    struct course course;
    struct buffer *cursor;
    json_t *result;
    struct completion completion;

    /* Consecutive batches of one run, and the worker's copies of what checks them. */
    struct item *items;
    size_t count;
    struct run run;
    uint64_t first;
    struct totals before; /* What precedes the first, and the tag of the batch there. */
    uint64_t previous_tag;
    struct charter charter;
    struct log_secrets secrets;
    struct codec *codec;

    struct pull pull;
};

static json_t *damage_of(const struct step *step)
{
    if (json_object_get(step->result, "damage") == NULL)
        json_object_set_new(step->result, "damage", json_array());
    return json_object_get(step->result, "damage");
}

static void end_step(struct step *step, bool more, const struct error *err)
{
    step->cursor->size = 0;
    if (more && err == NULL)
        buffer_put(step->cursor, &step->course, sizeof step->course);
    complete(step->completion, err);
    for (size_t i = 0; i < step->count; i++)
        buffer_free(&step->items[i].wire);
    explicit_bzero(&step->secrets, sizeof step->secrets);
    free(step->items);
    free(step);
}

static void go_on(void *context, const struct error *err)
{
    end_step(context, true, err);
}

static int check_records(const struct step *step, const struct batch *batch, struct error *err)
{
    const struct secret *reading = step->charter.policy.encrypt ? &step->secrets.reading : NULL;
    struct payload payload = {0};

    if (!batch->whole || (reading != NULL && !step->secrets.can_read))
        return 0;
    int code = batch_decode(batch, step->codec, reading, &payload, err);
    if (code == 0)
        code = batch_hash_records(batch, &payload, reading, NULL, err);
    payload_free(&payload);
    return code;
}

static void check_items(struct job *job)
{
    struct step *step = CONTAINER_OF(job, struct step, job);
    uint64_t previous_tag = step->previous_tag;

    for (size_t i = 0; i < step->count; i++) {
        struct item *item = &step->items[i];
        int code = item->fault.code;
        if (code == 0)
            code = batch_verify(&item->batch, &step->charter, NULL, &item->fault);
        if (code == 0 && previous_tag != 0 && hash_tag(&item->batch.previous) != previous_tag)
            code = error_set(&item->fault, EBADMSG, "it does not follow the batch before it");
        if (code == 0)
            code = check_records(step, &item->batch, &item->fault);
        item->fault.code = code;
        previous_tag = code == 0 ? hash_tag(&item->batch.tip.hash) : 0;
    }
}

/* How many records precede `height`, going by the first sound batch from there on. */
static uint64_t records_before(const struct step *step, uint64_t height)
{
    const struct log_rows rows = log_reader(step->log);
    uint64_t records = step->run.tip.totals.records;
    struct buffer wire = {0};
    struct batch batch;

    for (; height <= step->run.tip.height; height++) {
        if (log_batches_read(&rows, (struct place){step->run.lane, height}, false, &wire, &batch,
                             NULL) == 0) {
            records = batch.before.records;
            break;
        }
    }
    buffer_free(&wire);
    return records;
}

static void drop_item(struct step *step, size_t index, uint64_t before)
{
    struct log *log = step->log;
    const uint64_t height = step->first + index;
    struct stretch stretch = {
        step->run.lane, tip_strand(&step->run.tip), height, height, false, {0}};
    struct buffer text = {0};

    buffer_print(&text, "damage in %s: %s",
                 records_between(before, records_before(step, height + 1)).text,
                 step->items[index].fault.text);
    env_note(log->node->env, LEVEL_ERROR, "log '%s' has %s", shown(log_name(log)).text,
             buffer_text(&text));
    if (!step->repair && json_array_size(damage_of(step)) < SENTENCES_MAX)
        json_array_append_new(damage_of(step), json_sentence(buffer_text(&text)));
    buffer_free(&text);
    log->node->logs->counters.batches_damaged++;
    step->course.dropped++;
    writer_doubt(log);
    log_note_loss(log, &step->run.tip, (struct completion){0});
    log_drop(log, &stretch, (struct completion){0});
}

static void on_items_checked(struct job *job)
{
    struct step *step = CONTAINER_OF(job, struct step, job);
    uint64_t records = step->before.records;
    bool dropped = false;

    for (size_t i = 0; i < step->count; i++) {
        const struct item *item = &step->items[i];
        if (item->fault.code != 0) {
            drop_item(step, i, records);
            dropped = true;
        } else {
            records = item->batch.tip.totals.records;
            json_add_count(step->result, "checked", records - item->batch.before.records);
        }
    }
    if (dropped)
        log_barrier(step->log, (struct completion){go_on, step});
    else
        go_on(step, NULL);
}

/* Finds what the first batch of the step must follow. If that is damaged, it has been dealt with.
 */
static void read_predecessor(struct step *step, const struct log_rows *rows)
{
    struct buffer wire = {0};
    struct batch batch;

    step->before = step->run.before;
    step->previous_tag = step->first == step->run.first ? step->run.previous_tag : 0;
    if (step->first > step->run.first &&
        log_batches_read(rows, (struct place){step->run.lane, step->first - 1}, false, &wire,
                         &batch, NULL) == 0) {
        step->before = batch.tip.totals;
        step->previous_tag = hash_tag(&batch.tip.hash);
    }
    buffer_free(&wire);
}

static void check_stretch(struct step *step, const struct run *run)
{
    struct log *log = step->log;
    const struct log_rows rows = log_reader(log);
    struct place *place = &step->course.place;
    size_t size = 0;

    step->run = *run;
    step->first = place->height;
    step->items = allocate(STEP_BATCHES * sizeof *step->items);
    read_predecessor(step, &rows);
    while (step->count < STEP_BATCHES && size < PAGE_SIZE_TARGET &&
           place->height <= run->tip.height) {
        struct item *item = &step->items[step->count];
        const int code = log_batches_read(&rows, *place, run->keeping == KEEPING_WHOLE, &item->wire,
                                          &item->batch, &item->fault);
        /* A batch that is being trimmed leaves the disk a moment before it leaves the graph. */
        if (code == ENOENT && log->drops > 0) {
            buffer_free(&item->wire);
            break;
        }
        step->count++;
        if (code != 0 && code != ENOENT && code != EBADMSG) {
            end_step(step, false, &item->fault);
            return;
        }
        size += item->wire.size + (code == 0 ? item->batch.plain_size : 0);
        place->height++;
    }
    step->charter = log->charter;
    step->secrets = log->secrets;
    step->codec = &log->node->logs->worker_codec;
    step->job = (struct job){.run = check_items, .done = on_items_checked};
    log->node->env->work(log->node->env, WORKER_CPU, &step->job);
}

/* A long pull brings stubs, and leaves their bodies to gossip. */
static bool awaits_bodies(const struct log *log)
{
    for (size_t i = 0; i < log->graph.count; i++)
        if (log->graph.vertices[i].run.keeping == KEEPING_STUBS)
            return true;
    return false;
}

static void on_pulled(void *context, const struct error *err)
{
    struct step *step = context;
    struct log *log = step->log;
    const struct node_config *config = &log->node->config;
    const uint64_t now_ms = env_now_ms(log->node->env);
    json_t *damage = damage_of(step);
    struct error failure;

    if (step->course.patient_until_ms == 0 || step->course.generation != log->generation) {
        step->course.generation = log->generation;
        step->course.patient_until_ms = now_ms + 4 * config->heartbeat_ms + config->ack_timeout_ms;
    }
    if (err != NULL || (step->repair && step->pull.answers > 0 && awaits_bodies(log) &&
                        now_ms < step->course.patient_until_ms)) {
        go_on(step, err);
        return;
    }
    const size_t known = json_array_size(damage);
    const int code = log_list_missing(log, damage, &failure);
    if (step->repair && json_array_size(damage) == known)
        json_add_count(step->result, "repaired", step->course.dropped);
    end_step(step, false, code != 0 ? &failure : NULL);
}

void log_verify_step(struct node *node, const char *name, bool repair, struct buffer *cursor,
                     json_t *result, struct completion completion)
{
    struct course course = {.place.height = 1};

    if (cursor->size == sizeof course)
        memcpy(&course, cursor->data, sizeof course);
    struct log *log = cursor->size == 0 ? log_find(node, name) : log_by_id(node, &course.log);
    if (log == NULL || !log_exists(log)) {
        complete_with(completion, ENOENT, "there is no log '%s'", shown(name).text);
        return;
    }
    struct step *step = allocate(sizeof *step);
    course.log = *log_id(log);
    *step = (struct step){.log = log,
                          .repair = repair,
                          .course = course,
                          .cursor = cursor,
                          .result = result,
                          .completion = completion};
    json_add_count(result, "checked", 0);

    const struct run *run =
        course.place.height != 0 ? log_next_run(log, KEEPING_STUBS, &step->course.place) : NULL;
    if (run != NULL) {
        check_stretch(step, run);
        return;
    }
    /* A hole is a loss only if the replicas cannot fill it. */
    json_t *missing = must_exist(json_array());
    struct error err;
    const bool whole = log_list_missing(log, missing, &err) == 0 && json_array_size(missing) == 0 &&
                       !(repair && log_placement(log)->held && awaits_bodies(log));
    json_decref(missing);
    step->course.place.height = 0;
    step->pull = (struct pull){.kind = PULL_NEWS, .wanted = MEMBERS_MAX};
    if (whole)
        on_pulled(step, NULL);
    else
        log_pull(log, &step->pull, (struct completion){on_pulled, step});
}

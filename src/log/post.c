/* One append from an HTTP client, with its address and its idempotency key. */
#include "src/log/files.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    POST_MODE = 0644
};

struct post {
    struct attempt attempt;
    struct completion completion;
    struct posted *out;
    char *path;
    struct buffer body;
    bool by_line;
    uint64_t acks;
    bool keyed;
    struct receipt receipt;
    struct height_range heights;
    struct view view; /* Ends at its last batch, wherever main goes. */
    struct error outcome;
};

static void finish(struct attempt *attempt, const struct error *err)
{
    struct post *post = CONTAINER_OF(attempt, struct post, attempt);

    complete(post->completion, post->outcome.code != 0 ? &post->outcome : err);
    buffer_free(&post->body);
    free(post->path);
    free(post);
}

static int read_addresses(struct attempt *attempt, struct error *err)
{
    struct post *post = CONTAINER_OF(attempt, struct post, attempt);
    struct address *addresses[] = {&post->out->first, &post->out->last};

    for (size_t i = 0; i < COUNT_OF(addresses); i++) {
        struct record record;
        if (addresses[i]->hash_size > 0)
            continue;
        const int code = view_record(&post->view, addresses[i], true, &record, &attempt->need, err);
        /* The records are stored. If they are trimmed already, their numbers must do. */
        if (code != 0)
            return code == EAGAIN ? code : 0;
        *addresses[i] = record.address;
    }
    return 0;
}

static void acknowledged(void *context, const struct error *err)
{
    struct post *post = context;

    if (err != NULL)
        post->outcome = *err;
    post->attempt.run = read_addresses;
    post->attempt.done = finish;
    post->attempt.need = (struct need){.asked_replicas = true};
    log_attempt(&post->attempt);
}

static int find_receipt(struct writer *writer, struct receipt *receipt, uint64_t *height,
                        struct error *err)
{
    const struct log_rows rows = log_reader(writer->log);

    list_each (at, &writer->drafts) {
        const struct draft *draft = CONTAINER_OF(at, struct draft, link);
        for (size_t i = 0; i < draft->payload.receipt_count; i++) {
            if (memcmp(draft->payload.receipts[i].key, receipt->key, RECEIPT_KEY_SIZE) == 0) {
                *receipt = draft->payload.receipts[i];
                *height = draft->height;
                return 0;
            }
        }
    }
    return log_receipts_find(&rows, history_filter(&writer->log->main), receipt, height, err);
}

/* ENOENT if the key is new. */
static int repeat(struct post *post, struct writer *writer, struct error *err)
{
    struct receipt earlier = post->receipt;
    uint64_t height = 0;
    const int code = find_receipt(writer, &earlier, &height, err);

    if (code != 0)
        return code;
    if (earlier.request != post->receipt.request)
        return log_fail(writer->log, err, EEXIST,
                        "has had that Idempotency-Key with another request");
    const uint64_t more_batches = (earlier.last - earlier.first) / BATCH_RECORDS_MAX;
    post->receipt = earlier;
    post->out->repeated = true;
    post->heights = (struct height_range){height - MIN(more_batches, height - 1), height};
    post->view = view_main(writer->log);
    /* The first try may have timed out before a restart, so the replicas confirm it again. */
    post->acks = post->acks != 0 ? post->acks : writer->log->control.policy.acks;
    return 0;
}

static int append(struct post *post, struct writer *writer, struct error *err)
{
    struct log *log = writer->log;
    const int64_t now_ns = log->node->env->wall_ns(log->node->env);
    const struct addition addition = {
        .data = buffer_slice(&post->body),
        .by_line = post->by_line,
        .together = true,
        .time_ns = now_ns,
        .modified_ns = now_ns,
    };
    struct file_state file;
    struct file_row row;
    int code = writer_file_at_path(writer, post->path, POST_MODE, &file, err);

    if (code == 0)
        code = file_finish(log, file.id, err);
    if (code == 0)
        code = files_main_state(log, file.id, &row, err);
    if (code == 0)
        code = writer_check_end_known(log, file.id, &post->attempt.need, err);
    if (code != 0)
        return code;
    post->heights.first = MAX(writer->height + (writer->drafts.count == 0), 1);
    post->receipt.first = writer->records + 1;
    draft_append(writer, &row.entry.state, &addition);
    post->receipt.last = writer->records;
    post->heights.last = writer->height;
    post->view =
        (struct view){log, tip_strand(&writer->sealed), writer->height, 0, VIEW_CHECKPOINT};
    if (post->keyed) {
        struct draft *draft = CONTAINER_OF(writer->drafts.last, struct draft, link);
        payload_add_receipt(&draft->payload, &post->receipt);
        draft->index_size += sizeof post->receipt + sizeof(uint64_t);
    }
    return 0;
}

static int accept_post(struct attempt *attempt, struct error *err)
{
    struct post *post = CONTAINER_OF(attempt, struct post, attempt);
    struct log *log = attempt->log;
    int code = writer_enter(log, post->acks, &attempt->need, err);

    if (code != 0)
        return code;
    code = post->keyed ? repeat(post, log->writer, err) : ENOENT;
    return code == ENOENT ? append(post, log->writer, err) : code;
}

static void accepted(struct attempt *attempt, const struct error *err)
{
    struct post *post = CONTAINER_OF(attempt, struct post, attempt);

    if (err != NULL) {
        finish(attempt, err);
        return;
    }
    buffer_free(&post->body);
    post->out->first.number = post->receipt.first;
    post->out->last.number = post->receipt.last;
    quorum_wait(attempt->log->writer, post->heights, post->acks,
                (struct completion){acknowledged, post});
}

void log_post(struct log *log, const struct posting *posting, struct posted *out,
              struct completion completion)
{
    struct post *post = allocate(sizeof *post);

    *out = (struct posted){0};
    post->attempt = (struct attempt){.run = accept_post, .done = accepted, .log = log};
    post->completion = completion;
    post->out = out;
    post->path = duplicate(posting->path, strlen(posting->path));
    buffer_put_slice(&post->body, posting->body);
    post->by_line = posting->by_line;
    post->acks = posting->acks;
    post->keyed = posting->idempotency_key.size > 0;
    if (post->keyed) {
        const uint8_t by_line = posting->by_line;
        const struct slice request[] = {slice_of(post->path, strlen(post->path) + 1),
                                        KEY_OF(by_line), posting->body};
        const struct hash key = hash_parts("replfs idempotency key", &posting->idempotency_key, 1);
        const struct hash digest = hash_parts("replfs request", request, COUNT_OF(request));
        memcpy(post->receipt.key, key.bytes, RECEIPT_KEY_SIZE);
        post->receipt.request = hash_tag(&digest);
    }
    if (posting->body.size > 0) {
        log_attempt(&post->attempt);
        return;
    }
    error_set(&post->outcome, EINVAL, "a record cannot be empty");
    finish(&post->attempt, NULL);
}

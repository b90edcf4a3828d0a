#include "src/log/keys.h"

#include "src/log/key_text.h"
#include "src/log/writer.h"

#include <string.h>

enum {
    INDEX_STEP_BATCHES = 512
};

struct indexing {
    struct log *log;
    struct completion completion;
    struct stretch *stretches;
    size_t count;
    bool listed;
    bool ending;
};

struct import {
    struct store_write write;
    struct revision revision;
    struct log *log;
    struct key_text key;
    struct completion completion;
};

int log_key_export(struct log *log, bool read_only, struct buffer *text, struct error *err)
{
    struct key_text key = {.log = log->charter.id, .secrets = log->secrets};

    if (read_only && !log->charter.policy.encrypt)
        return log_fail(log, err, EINVAL,
                        "is not encrypted, so every member reads it without a key");
    if (read_only ? !log->secrets.can_read : !log->secrets.can_sign)
        return log_fail(log, err, ENOKEY,
                        "has no key for %s on this node; export it from its writer",
                        read_only ? "reading" : "writing");
    key.secrets.can_sign = !read_only;
    key_text_format(&key, text);
    return 0;
}

int log_key_seal(const struct log *log, bool writing, struct slice statement, struct secret *seal,
                 struct error *err)
{
    const struct secret *key = writing ? &log->secrets.signing : log_reading_key(log);

    *seal = (struct secret){{0}};
    if (writing ? !log->secrets.can_sign : key == NULL && log->charter.policy.encrypt) {
        const struct peer *writer = cluster_find(log->node, &log->control.writer);
        return log_fail(log, err, writing ? EROFS : ENOKEY,
                        "has no key for %s on this node; do this on its writer, node %s, or bring "
                        "the key with 'replfs key export' and 'key import'",
                        writing ? "writing" : "reading",
                        writer != NULL ? shown(writer->name).text : "unknown");
    }
    if (key != NULL)
        *seal = secret_derive(key, "replfs seal 1", statement);
    return 0;
}

static void list_stretches(struct indexing *indexing)
{
    const struct graph *graph = &indexing->log->graph;

    indexing->stretches = reallocate(NULL, graph->count, sizeof *indexing->stretches);
    for (size_t i = 0; i < graph->count; i++) {
        const struct run *run = &graph->vertices[i].run;
        indexing->stretches[indexing->count++] =
            (struct stretch){.lane = run->lane, .first = run->first, .last = run->tip.height};
    }
    indexing->listed = true;
}

static void index_next(void *context, const struct error *err)
{
    struct indexing *indexing = context;
    const struct completion next = {index_next, indexing};
    struct error stopping;

    if (err == NULL && indexing->log->node->closing) {
        error_set(&stopping, ECANCELED, "the daemon is stopping");
        err = &stopping;
    }
    if (err != NULL || indexing->ending) {
        indexing->log->indexing = false;
        complete(indexing->completion, err);
        free(indexing->stretches);
        free(indexing);
        return;
    }
    if (!indexing->listed)
        list_stretches(indexing);
    if (indexing->count == 0) {
        indexing->ending = true;
        log_store_index(indexing->log, NULL, next);
        return;
    }
    struct stretch *rest = &indexing->stretches[indexing->count - 1];
    struct stretch step = *rest;
    step.last = MIN(rest->last, rest->first + INDEX_STEP_BATCHES - 1);
    rest->first = step.last + 1;
    indexing->count -= rest->first > rest->last;
    log_store_index(indexing->log, &step, next);
}

/* Batches that arrive from now on are indexed as they are stored. */
void log_index_files(struct log *log, struct completion completion)
{
    if (log->indexed) {
        complete(completion, NULL);
        return;
    }
    struct indexing *indexing = allocate(sizeof *indexing);
    *indexing = (struct indexing){.log = log, .completion = completion};
    log->indexing = true;
    log_barrier(log, (struct completion){index_next, indexing});
}

static void imported(void *context, const struct error *err)
{
    struct import *import = context;

    complete(import->completion, err);
    explicit_bzero(&import->key, sizeof import->key);
    free(import);
}

static int take_over(struct revision *revision, struct control *control, struct error *err UNUSED)
{
    const struct public_key *self = &revision->attempt.log->node->id;

    if (public_key_equal(&control->writer, self))
        return EALREADY;
    control->writer = *self;
    return 0;
}

static void indexed(void *context, const struct error *err)
{
    struct import *import = context;

    if (err != NULL || !import->key.secrets.can_sign) {
        imported(import, err);
        return;
    }
    import->revision = (struct revision){.edit = take_over, .taking_over = true, .completion = {
                                             imported,
                                             import
                                         }};
    writer_doubt(import->log);
    log_revise(import->log, &import->revision);
}

static int save_key(struct store_write *write, struct sql *sql, struct error *err)
{
    const struct import *import = CONTAINER_OF(write, struct import, write);

    return log_keys_save(sql, &import->key.log, &import->key.secrets, err);
}

static void key_saved(struct store_write *write, const struct error *err)
{
    struct import *import = CONTAINER_OF(write, struct import, write);

    if (err != NULL) {
        imported(import, err);
        return;
    }
    if (!import->log->secrets.can_sign)
        import->log->secrets = import->key.secrets;
    log_index_files(import->log, (struct completion){indexed, import});
}

static int check_key(struct node *node, const char *text, struct import *import, struct error *err)
{
    const int code = key_text_parse(&import->key, text, err);

    if (code != 0)
        return code;
    import->log = log_by_id(node, &import->key.log);
    if (import->log == NULL || !log_exists(import->log))
        return error_set(
            err, ENOENT,
            "the key is for log %s, which this node does not know; join its cluster or "
            "'replfs import' the log first",
            hex_of(BYTES_OF(import->key.log)).text);
    if (!secrets_fit(&import->key.secrets, &import->log->charter))
        return log_fail(import->log, err, EKEYREJECTED, "has another key than this one");
    return 0;
}

void log_key_import(struct node *node, const char *text, struct buffer *name,
                    struct completion completion)
{
    struct import *import = allocate(sizeof *import);
    struct error err;

    import->completion = completion;
    if (check_key(node, text, import, &err) != 0) {
        imported(import, &err);
        return;
    }
    buffer_put_slice(name, slice_text(log_name(import->log)));
    import->write = (struct store_write){.apply = save_key, .done = key_saved};
    store_submit(node->local, &import->write);
}

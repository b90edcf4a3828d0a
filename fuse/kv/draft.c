/* An open key. Each handle works on a copy of its own, which a close or an fsync puts whole.
 *
 * A shell closes a duplicate of the descriptor before its first write, so a flush cannot tell an
 * empty value from one that is still to come. An empty value is therefore put at release, when no
 * descriptor is left; lookups and listings on this mount wait for that put. */
#include "fuse/kv/key_file.h"

#include "fuse/session.h"

#include <fcntl.h>
#include <string.h>

struct draft {
    struct kv_store *store;
    struct key_file *file;
    int flags;
    struct buffer value;
    size_t held; /* The most that `value` has had, since its memory does not shrink. */
    struct kv_context seen;
    /* With O_APPEND, what lies beyond `stored` is added to the value that the key has by then. */
    bool appends;
    size_t stored;
    size_t putting; /* How much of `value` the put under way has. */
    size_t put_size;
    uint64_t changes;
    uint64_t changes_putting;
    uint64_t changes_stored;
    bool closed; /* Since the last change, and with no error. */
    int spoiled; /* Why it must never be stored, or 0. */
    struct link link;
};

static const struct kv_get_options FIRST_VALUE = {.values.budget = 1};

static struct slice first_value(const struct kv_record *record)
{
    return record->count > 0 ? kv_version_value(&record->versions[0]) : slice_of(NULL, 0);
}

static void draft_change(struct draft *draft)
{
    draft->changes++;
    draft->closed = false;
}

static bool draft_dirty(const struct draft *draft)
{
    return draft->changes != draft->changes_stored;
}

static struct draft *draft_new(const struct request *request, int flags)
{
    struct draft *draft = allocate(sizeof *draft);

    draft->store = store_of_inode(request->inode);
    draft->flags = flags;
    draft->appends = (flags & (O_APPEND | O_TRUNC)) == O_APPEND;
    return draft;
}

static void draft_attach(struct draft *draft, struct key_file *file)
{
    draft->file = file;
    list_append(&file->drafts, &draft->link);
}

static void draft_free(struct draft *draft)
{
    if (draft->file != NULL)
        list_remove(&draft->file->drafts, &draft->link);
    kv_hold_memory(draft->store, &draft->held, 0, NULL);
    buffer_free(&draft->value);
    dots_free(&draft->seen.clock);
    free(draft);
}

/* NULL, with the request answered, if there is no room for the copy. */
static struct draft *draft_of_value(struct request *request, int flags, struct slice value)
{
    struct draft *draft = draft_new(request, flags);
    struct error err;

    if (kv_hold_memory(draft->store, &draft->held, value.size, &err) != 0) {
        draft_free(draft);
        reply_error(request, &err);
        return NULL;
    }
    buffer_put_slice(&draft->value, value);
    draft->stored = value.size;
    return draft;
}

void key_open_value(struct request *request, struct slice value)
{
    struct draft *draft = draft_of_value(request, O_RDONLY, value);

    if (draft != NULL)
        reply_open(request, draft, CACHE_NEVER);
}

static void resize(struct buffer *value, size_t size)
{
    if (size > value->size)
        memset(buffer_reserve(value, size - value->size), 0, size - value->size);
    value->size = size;
}

uint64_t drafts_size(const struct key_file *file, uint64_t stored)
{
    uint64_t size = stored;

    /* One size serves writers and readers. Only a writer that also reads is likely to ask, and a
     * reader is misled only by one that is too small. */
    list_each (at, &file->drafts) {
        const struct draft *draft = CONTAINER_OF(at, struct draft, link);
        if (!draft_dirty(draft) || draft->spoiled != 0)
            continue;
        if ((draft->flags & O_ACCMODE) == O_RDWR)
            return draft->value.size;
        size = MAX(size, draft->value.size);
    }
    return size;
}

void drafts_rebase(struct key_file *file)
{
    list_each (at, &file->drafts)
        context_copy(&CONTAINER_OF(at, struct draft, link)->seen, &file->seen);
}

void key_create(struct request *request, const struct kv_key *key, const struct entry *entry,
                int flags)
{
    struct inode *directory = request->inode;
    struct draft *draft = draft_new(request, flags);

    draft_change(draft);
    inode_hold(directory);
    const struct handle *handle = reply_created(request, entry, draft, CACHE_NEVER);
    if (handle != NULL) {
        struct key_file *file = key_file_adopt(handle->inode, directory, key);
        key_file_learn(file, ++folder_of(directory)->tickets, NULL, &(struct kv_record){0});
        draft_attach(draft, file);
    }
    inode_drop(directory);
}

static void finish_open(struct request *request, struct draft *draft)
{
    struct key_file *file = request->inode->state;
    const bool writes = open_writes(draft->flags);

    if (reply_open(request, draft, CACHE_NEVER) != NULL && writes)
        draft_attach(draft, file);
}

struct opening {
    struct request *request;
    int flags;
    uint64_t ticket;
};

static void on_opened(void *context, const struct error *err, struct kv_record *record)
{
    struct opening *opening = context;
    struct key_file *file = opening->request->inode->state;

    if (err != NULL) {
        reply_error(opening->request, err);
    } else if (record->count == 0 && !open_writes(opening->flags)) {
        reply_errno(opening->request, ENOENT);
    } else {
        key_file_learn(file, opening->ticket, NULL, record);
        struct draft *draft = draft_of_value(opening->request, opening->flags, first_value(record));
        if (draft != NULL) {
            context_copy(&draft->seen, &(struct kv_context){.clock = record->clock});
            finish_open(opening->request, draft);
        }
    }
    free(opening);
}

void key_open(struct request *request, int flags)
{
    struct key_file *file = request->inode->state;
    struct error err;

    if (open_writes(flags) && kv_check_writable(file->key.store, file->key.name, &err) != 0) {
        reply_error(request, &err);
    } else if ((flags & O_TRUNC) != 0) {
        struct draft *draft = draft_new(request, flags);
        context_copy(&draft->seen, &file->seen);
        draft_change(draft);
        finish_open(request, draft);
    } else {
        struct opening *opening = allocate(sizeof *opening);
        *opening = (struct opening){request, flags, ++folder_of(file->directory)->tickets};
        kv_get(&file->key, &FIRST_VALUE, on_opened, opening);
    }
}

void key_read(struct request *request, uint64_t offset, size_t size)
{
    const struct draft *draft = request->handle->state;

    reply_part(request, buffer_slice(&draft->value), offset, size);
}

/* What a commit answers, in the turn's `argument`; otherwise that is the size of a write. */
static const uint64_t ANSWER_DONE = UINT64_MAX;

static void end_commit(struct key_turn *turn, const struct error *err)
{
    struct key_file *file = turn->file;
    struct draft *draft = turn->subject;

    if (err != NULL)
        draft->closed = false;
    /* The put may yet take effect, so repeating an append could add it twice. */
    if (err != NULL && draft->appends)
        draft->spoiled = err->code;
    if (turn->request == NULL) {
        if (err != NULL)
            kv_report_lost_put(&file->key, err);
        draft_free(draft);
        folder_of(file->directory)->late_commits--;
        folder_resume(folder_of(file->directory));
    } else if (err != NULL) {
        reply_error(turn->request, err);
    } else if (turn->argument == ANSWER_DONE) {
        reply_done(turn->request);
    } else {
        reply_written(turn->request, turn->argument);
    }
    key_turn_end(turn);
}

static void on_committed(void *context, const struct error *err, const struct kv_receipt *receipt)
{
    struct key_turn *turn = context;
    struct draft *draft = turn->subject;

    if (err == NULL) {
        context_copy(&draft->seen, &receipt->seen);
        draft->stored = draft->putting;
        draft->changes_stored = draft->changes_putting;
        key_file_learn_put(turn->file, receipt, draft->put_size);
    }
    end_commit(turn, err);
}

static void put_draft(struct key_turn *turn, struct slice value, const struct kv_context *seen)
{
    struct draft *draft = turn->subject;

    draft->putting = draft->value.size;
    draft->put_size = value.size;
    draft->changes_putting = draft->changes;
    kv_put(&turn->file->key, &(struct kv_put_options){.value = &value, .seen = seen}, on_committed,
           turn);
}

static void on_got_for_append(void *context, const struct error *err, struct kv_record *record)
{
    struct key_turn *turn = context;
    const struct draft *draft = turn->subject;
    const size_t stored = MIN(draft->stored, draft->value.size);
    struct buffer value = {0};

    if (err != NULL) {
        end_commit(turn, err);
        return;
    }
    buffer_put_slice(&value, first_value(record));
    buffer_put_slice(&value,
                     slice_part(buffer_slice(&draft->value), stored, draft->value.size - stored));
    put_draft(turn, buffer_slice(&value), &(struct kv_context){.clock = record->clock});
    buffer_free(&value);
}

static void start_commit(struct key_turn *turn)
{
    const struct draft *draft = turn->subject;
    struct error err;

    if (draft->spoiled != 0) {
        error_set(&err, draft->spoiled, "'%s' was not stored, after an earlier error",
                  shown(turn->file->key.name).text);
        end_commit(turn, &err);
    } else if (!draft_dirty(draft) || turn->file->unlinked) {
        end_commit(turn, NULL);
    } else if (draft->appends) {
        kv_get(&turn->file->key, &FIRST_VALUE, on_got_for_append, turn);
    } else {
        put_draft(turn, buffer_slice(&draft->value), &draft->seen);
    }
}

static void commit(struct request *request, struct draft *draft, uint64_t answer)
{
    key_turn_take((struct key_turn){.file = draft->file,
                                    .request = request,
                                    .start = start_commit,
                                    .subject = draft,
                                    .argument = answer});
}

/* A value that lost a part must not replace the old one. */
static bool refuse_past_limit(struct request *request, struct draft *draft, uint64_t end)
{
    struct error err;

    if (end > KV_VALUE_SIZE_MAX)
        draft->spoiled = EFBIG;
    if (draft->spoiled == 0 && end > draft->held &&
        kv_hold_memory(draft->store, &draft->held, end, &err) != 0) {
        draft->spoiled = err.code;
        reply_error(request, &err);
        return true;
    }
    if (draft->spoiled == 0)
        return false;
    reply_errno(request, draft->spoiled);
    return true;
}

void key_write(struct request *request, uint64_t offset, struct slice data, int flags)
{
    struct draft *draft = request->handle->state;

    if ((flags & O_APPEND) != 0)
        offset = draft->value.size;
    else
        draft->appends = false;
    if (refuse_past_limit(request, draft, offset + data.size))
        return;
    if (data.size > 0) {
        resize(&draft->value, MAX(draft->value.size, offset + data.size));
        memcpy(draft->value.data + offset, data.data, data.size);
        draft_change(draft);
    }
    if ((flags & O_DSYNC) != 0)
        commit(request, draft, data.size);
    else
        reply_written(request, data.size);
}

static void on_truncated(void *context, const struct error *err, const struct kv_receipt *receipt)
{
    struct key_turn *turn = context;

    if (err != NULL) {
        reply_error(turn->request, err);
    } else {
        key_file_learn_put(turn->file, receipt, turn->argument);
        key_file_kind.getattr(turn->request);
    }
    key_turn_end(turn);
}

static void on_got_for_truncate(void *context, const struct error *err, struct kv_record *record)
{
    struct key_turn *turn = context;
    const struct kv_context seen = {.clock = record->clock};
    struct buffer value = {0};

    if (err != NULL) {
        on_truncated(turn, err, NULL);
        return;
    }
    buffer_put_slice(&value, first_value(record));
    resize(&value, turn->argument);
    const struct slice bytes = buffer_slice(&value);
    kv_put(&turn->file->key, &(struct kv_put_options){.value = &bytes, .seen = &seen}, on_truncated,
           turn);
    buffer_free(&value);
}

static void start_truncate(struct key_turn *turn)
{
    if (turn->file->unlinked) {
        reply_errno(turn->request, ENOENT);
        key_turn_end(turn);
    } else {
        kv_get(&turn->file->key, &FIRST_VALUE, on_got_for_truncate, turn);
    }
}

void key_truncate(struct request *request, uint64_t size)
{
    struct draft *draft = request->handle != NULL ? request->handle->state : NULL;

    if (draft == NULL && size > KV_VALUE_SIZE_MAX) {
        reply_errno(request, EFBIG);
    } else if (draft == NULL) {
        key_turn_take((struct key_turn){.file = request->inode->state,
                                        .request = request,
                                        .start = start_truncate,
                                        .argument = size});
    } else if (!refuse_past_limit(request, draft, size)) {
        resize(&draft->value, size);
        draft->appends = false;
        draft_change(draft);
        key_file_kind.getattr(request);
    }
}

void key_flush(struct request *request)
{
    struct draft *draft = request->handle->state;

    draft->closed = true;
    if (draft->file == NULL ||
        (draft->spoiled == 0 && (!draft_dirty(draft) || draft->value.size == 0)))
        reply_done(request);
    else
        commit(request, draft, ANSWER_DONE);
}

void key_fsync(struct request *request)
{
    struct draft *draft = request->handle != NULL ? request->handle->state : NULL;

    if (draft == NULL || draft->file == NULL)
        reply_done(request);
    else
        commit(request, draft, ANSWER_DONE);
}

void key_release(struct handle *handle)
{
    struct draft *draft = handle->state;
    /* A descriptor that cannot write is never flushed: `flock FILE` creates its file so. */
    const bool closed = draft->closed || !open_writes(draft->flags);

    /* When the mount goes, the writer has not finished; it has been cut off. */
    if (draft->file == NULL || !draft_dirty(draft) || !closed || draft->spoiled != 0 ||
        fuse_session_exited(handle->inode->mount->session)) {
        draft_free(draft);
        return;
    }
    folder_of(draft->file->directory)->late_commits++;
    commit(NULL, draft, ANSWER_DONE);
}

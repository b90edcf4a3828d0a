/* A rename puts every version under the new key, and only then deletes the old one. A failure in
 * between leaves both, never neither. */
#include "fuse/kv/key_file.h"

struct move {
    struct key_turn *turn;
    struct kv_key target;
    struct kv_record record;
    size_t left; /* Versions to put, the lowest in rank first, so that the same one is shown. */
    struct kv_receipt receipt;
};

static void move_end(struct move *move, const struct error *err)
{
    struct key_turn *turn = move->turn;
    struct key_file *file = turn->file;

    if (err == NULL) {
        struct key_file *replaced = key_file_find(file->directory, move->target.name);
        struct buffer id = {0};
        /* A file that is still unwritten replaces the target when it is closed. */
        if (replaced != NULL && move->record.count == 0)
            context_copy(&move->receipt.seen, &replaced->seen);
        if (replaced != NULL)
            key_file_unlink(replaced);
        inode_key_put(&id, move->target.store, move->target.name);
        inode_rekey(file->inode, buffer_slice(&id));
        buffer_free(&id);
        file->key = move->target;
        key_file_learn_put(file, &move->receipt,
                           move->record.count > 0 ? move->record.versions[0].size : 0);
        drafts_rebase(file);
    }
    complete(reply_on_completion(turn->request), err);
    kv_record_free(&move->record);
    dots_free(&move->receipt.seen.clock);
    free(move);
    key_turn_end(turn);
}

static void on_source_deleted(void *context, const struct error *err,
                              const struct kv_receipt *receipt UNUSED)
{
    move_end(context, err);
}

static void put_next(struct move *move);

static void on_version_put(void *context, const struct error *err, const struct kv_receipt *receipt)
{
    struct move *move = context;

    if (err != NULL) {
        move_end(move, err);
        return;
    }
    move->receipt.mark = receipt->mark;
    move->receipt.versions = receipt->versions;
    move->receipt.written_ns = receipt->written_ns;
    context_copy(&move->receipt.seen, &receipt->seen);
    put_next(move);
}

static void put_next(struct move *move)
{
    if (move->left == 0) {
        const struct kv_context seen = {.clock = move->record.clock};
        kv_put(&move->turn->file->key, &(struct kv_put_options){.seen = &seen}, on_source_deleted,
               move);
        return;
    }
    const bool first = move->left == move->record.count;
    const struct slice value = kv_version_value(&move->record.versions[--move->left]);
    const struct kv_context nothing = {0};
    kv_put(&move->target,
           &(struct kv_put_options){.value = &value, .seen = first ? NULL : &nothing},
           on_version_put, move);
}

static void on_source_read(void *context, const struct error *err, struct kv_record *record)
{
    struct move *move = context;
    struct error absent;

    move->record = kv_record_take(record);
    move->left = move->record.count;
    if (err == NULL && move->left == 0 && move->turn->file->drafts.count == 0) {
        error_set(&absent, ENOENT, "the key was deleted");
        err = &absent;
    }
    if (err != NULL || move->left == 0)
        move_end(move, err);
    else
        put_next(move);
}

static void start_move(struct key_turn *turn)
{
    struct move *move = turn->subject;

    move->turn = turn;
    kv_get(&turn->file->key, &(struct kv_get_options){.values.budget = SIZE_MAX}, on_source_read,
           move);
}

void key_rename(struct request *request, const char *name, struct place target,
                const char *new_name, bool may_replace UNUSED)
{
    struct key_file *file = key_file_find(request->inode, name);
    struct kv_key key;
    struct error err;

    /* The kernel has just looked the target up, and refused if it may not be replaced. */
    if (target.inode != request->inode) {
        reply_errno(request, EXDEV);
    } else if (file == NULL) {
        reply_errno(request, EPERM);
    } else if (kv_key_make(&key, file->key.store, slice_text(new_name), &err) != 0) {
        reply_error(request, &err);
    } else {
        struct move *move = allocate(sizeof *move);
        move->target = key;
        key_turn_take((struct key_turn){
            .file = file, .request = request, .start = start_move, .subject = move});
    }
}

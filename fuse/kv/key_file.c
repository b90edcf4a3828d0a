#include "fuse/kv/key_file.h"

#include <stdio.h>

struct kv_store *store_of_inode(const struct inode *inode)
{
    return *(struct kv_store **)inode->key;
}

void inode_key_put(struct buffer *out, struct kv_store *store, const char *name)
{
    buffer_put(out, &store, sizeof(struct kv_store *));
    buffer_put_slice(out, slice_text(name));
}

void context_copy(struct kv_context *to, const struct kv_context *from)
{
    dots_free(&to->clock);
    clock_merge(&to->clock, &from->clock);
    to->extra = from->extra;
}

struct key_file *key_file_find(struct inode *directory, const char *name)
{
    struct buffer key = {0};

    inode_key_put(&key, store_of_inode(directory), name);
    const struct inode *inode = inode_find(directory->mount, &key_file_kind, buffer_slice(&key));
    buffer_free(&key);
    return inode != NULL ? inode->state : NULL;
}

struct key_file *key_file_adopt(struct inode *inode, struct inode *directory,
                                const struct kv_key *key)
{
    if (inode->state == NULL) {
        struct key_file *file = allocate(sizeof *file);
        file->inode = inode;
        file->directory = directory;
        file->key = *key;
        inode_hold(directory);
        inode->state = file;
    }
    return inode->state;
}

void key_file_learn(struct key_file *file, uint64_t ticket, const struct error *err,
                    const struct kv_record *record)
{
    if (ticket < file->ticket)
        return;
    file->ticket = ticket;
    file->unknown = err != NULL ? err->code : 0;
    context_copy(&file->seen, &(struct kv_context){.clock = record->clock});
    file->versions = record->count;
    file->shown = record->count > 0 ? record->versions[0] : (struct kv_version){0};
    file->shown.value = NULL;
}

void key_file_learn_put(struct key_file *file, const struct kv_receipt *receipt, size_t size)
{
    file->ticket = ++folder_of(file->directory)->tickets;
    file->unknown = 0;
    context_copy(&file->seen, &receipt->seen);
    file->versions = receipt->versions;
    file->shown =
        (struct kv_version){.mark = receipt->mark, .written_ns = receipt->written_ns, .size = size};
}

void key_file_unlink(struct key_file *file)
{
    file->unlinked = true;
    inode_detach(file->inode);
}

struct attributes key_file_attributes(const struct key_file *file)
{
    struct env *env = inode_node(file->inode)->env;

    return (struct attributes){
        .mode = S_IFREG | 0644,
        .size = drafts_size(file, file->shown.size),
        .modified_ns = file->versions > 0 ? file->shown.written_ns : env->wall_ns(env),
        .unlinked = file->unlinked,
    };
}

/* A loop, so that turns which end at once do not deepen the stack. */
static void start_turns(struct key_file *file)
{
    if (file->starting)
        return;
    file->starting = true;
    inode_hold(file->inode);
    while (file->turns.first != NULL) {
        struct key_turn *turn = CONTAINER_OF(file->turns.first, struct key_turn, link);
        void (*const start)(struct key_turn *) = turn->start;
        if (start == NULL)
            break;
        turn->start = NULL;
        start(turn);
    }
    file->starting = false;
    inode_drop(file->inode);
}

void key_turn_take(struct key_turn turn)
{
    struct key_turn *queued = duplicate(&turn, sizeof turn);

    inode_hold(turn.file->inode);
    list_append(&turn.file->turns, &queued->link);
    start_turns(turn.file);
}

void key_turn_end(struct key_turn *turn)
{
    struct key_file *file = turn->file;

    list_remove(&file->turns, &turn->link);
    free(turn);
    start_turns(file);
    inode_drop(file->inode);
}

static void key_getattr(struct request *request)
{
    const struct key_file *file = request->inode->state;
    const struct attributes attributes = key_file_attributes(file);

    if (file->unknown != 0 && file->drafts.count == 0)
        reply_errno(request, file->unknown);
    else
        reply_attributes(request, &attributes);
}

/* A value has no mode or times of its own, but cp -p, sed -i and editors insist on setting them. */
static void key_setattr(struct request *request, const struct attribute_change *change)
{
    if ((change->fields & SET_SIZE) != 0)
        key_truncate(request, change->size);
    else
        key_getattr(request);
}

static void key_xattrs(struct request *request)
{
    const struct key_file *file = request->inode->state;
    const struct label version = kv_mark_format(file->shown.mark);
    struct label count;

    snprintf(count.text, sizeof count.text, "%zu", file->versions);
    const struct xattr xattrs[] = {
        {"user.replfs.version", slice_text(version.text)},
        {"user.replfs.versions", slice_text(count.text)},
    };
    reply_xattrs(request, xattrs, file->versions > 0 ? COUNT_OF(xattrs) : 0);
}

static void key_forget(struct inode *inode)
{
    struct key_file *file = inode->state;

    if (file == NULL)
        return;
    inode_drop(file->directory);
    dots_free(&file->seen.clock);
    free(file);
}

const struct inode_kind key_file_kind = {
    .getattr = key_getattr,
    .setattr = key_setattr,
    .xattrs = key_xattrs,
    .forget = key_forget,
    .open = key_open,
    .read = key_read,
    .write = key_write,
    .flush = key_flush,
    .fsync = key_fsync,
    .release = key_release,
    .snapshots = true,
};

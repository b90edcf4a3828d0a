/* in/ and its files.
 *
 * Only dot-names are ever found or listed. Any other name is free again at once, and each open of
 * it is a message of its own. The kernel remembers such a name for a second, which lets a copying
 * tool set the mode and times of what it has just closed; O_EXCL makes the kernel ask again. */
#include "src/queue/inbox.h"

#include "fuse/listing.h"
#include "fuse/queue/top.h"
#include "src/util/map.h"

struct file_key {
    struct queue *queue;
    uint64_t serial;
    uint64_t had_name;
};

/* NULL once it has been sent. */
static struct inbox_file *file_of(const struct request *request)
{
    const struct file_key *key = request->inode->key;

    return request->handle != NULL ? request->handle->state
                                   : inbox_by_serial(key->queue, key->serial);
}

static struct attributes attributes_of(const struct inbox_file *file)
{
    if (file == NULL)
        return (struct attributes){.mode = S_IFREG | 0644};
    return (struct attributes){.mode = S_IFREG | file->mode,
                               .size = producer_contents(file->producer).size,
                               .modified_ns = file->modified_ns};
}

static void file_getattr(struct request *request)
{
    const struct attributes attributes = attributes_of(file_of(request));

    reply_attributes(request, &attributes);
}

static void on_resized(void *request, const struct error *err)
{
    if (err != NULL)
        reply_error(request, err);
    else
        file_getattr(request);
}

static void file_setattr(struct request *request, const struct attribute_change *change)
{
    struct inbox_file *file = file_of(request);

    if (file != NULL && (change->fields & SET_MODE) != 0)
        file->mode = change->mode;
    if (file != NULL && (change->fields & SET_MODIFIED) != 0)
        file->modified_ns = change->modified_ns;
    if ((change->fields & SET_SIZE) == 0)
        file_getattr(request);
    else if (file == NULL || (request->handle == NULL && file->name == NULL))
        reply_errno(request, ESTALE);
    else
        producer_resize(file->producer, change->size, (struct completion){on_resized, request});
}

static struct inbox_file *use(struct inbox_file *file, int flags)
{
    file->users++;
    if ((flags & O_TRUNC) != 0)
        producer_resize(file->producer, 0, (struct completion){0});
    return file;
}

static void file_open(struct request *request, int flags)
{
    const struct file_key *key = request->inode->key;
    struct queue *queue = key->queue;
    struct inbox_file *file = file_of(request);
    struct error err;

    if (file != NULL && file->name != NULL) {
        reply_open(request, use(file, flags), CACHE_NEVER);
    } else if (!open_writes(flags) || queue_destroyed(queue) || key->had_name) {
        reply_errno(request, ESTALE);
    } else if (inbox_create(&file, queue, "", &err) != 0) {
        reply_error(request, &err);
    } else {
        file->mode = 0644;
        reply_open(request, file, CACHE_NEVER);
    }
}

static void file_read(struct request *request, uint64_t offset, size_t size)
{
    reply_part(request, producer_contents(file_of(request)->producer), offset, size);
}

static void file_write(struct request *request, uint64_t offset, struct slice data, int flags)
{
    producer_serve_write(request, file_of(request)->producer, offset, data, flags);
}

static void file_flush(struct request *request)
{
    producer_flush(file_of(request)->producer, reply_on_completion(request));
}

static void file_release(struct handle *handle)
{
    inbox_leave(handle->state);
}

static const struct inode_kind file_kind = {
    .getattr = file_getattr,
    .setattr = file_setattr,
    .open = file_open,
    .read = file_read,
    .write = file_write,
    .flush = file_flush,
    .fsync = file_flush,
    .release = file_release,
};

/* The entry borrows `key`. */
static struct entry entry_of(const struct inbox_file *file, struct file_key *key)
{
    *key = (struct file_key){file->queue, file->serial, file->name != NULL};
    return (struct entry){.kind = &file_kind,
                          .key = KEY_OF(*key),
                          .attributes = attributes_of(file),
                          .lasting = file->name == NULL};
}

static struct inbox_file *find(const struct request *request, const char *name)
{
    return name[0] == '.' ? inbox_by_name(queue_of_inode(request->inode), name) : NULL;
}

static void inbox_lookup(struct request *request, const char *name)
{
    const struct inbox_file *file = find(request, name);
    struct file_key key;

    if (file == NULL) {
        reply_errno(request, queue_destroyed(queue_of_inode(request->inode)) ? ESTALE : ENOENT);
        return;
    }
    const struct entry entry = entry_of(file, &key);
    reply_entry(request, &entry);
}

static void inbox_list(struct request *request, struct listing *listing)
{
    const struct entry entry = {.attributes.mode = S_IFREG};

    list_each (at, inbox_named(queue_of_inode(request->inode))) {
        const struct inbox_file *file = CONTAINER_OF(at, struct inbox_file, link);
        if (file->serial > listing_after_number(listing) &&
            !listing_add_numbered(listing, file->serial, file->name, &entry))
            break;
    }
    reply_listing(request);
}

static void inbox_create_file(struct request *request, const char *name, uint32_t mode, int flags)
{
    struct inbox_file *file = find(request, name);
    struct file_key key;
    struct error err;

    if (file != NULL && (flags & O_EXCL) != 0) {
        reply_errno(request, EEXIST);
        return;
    }
    if (file != NULL) {
        use(file, flags);
    } else if (inbox_create(&file, queue_of_inode(request->inode), name, &err) == 0) {
        file->mode = mode;
    } else {
        reply_error(request, &err);
        return;
    }
    const struct entry entry = entry_of(file, &key);
    reply_created(request, &entry, file, CACHE_NEVER);
}

static void inbox_unlink_file(struct request *request, const char *name)
{
    struct inbox_file *file = find(request, name);

    if (file == NULL) {
        reply_errno(request, ENOENT);
        return;
    }
    inbox_unlink(file);
    reply_done(request);
}

static void inbox_rename_file(struct request *request, const char *name, struct place target,
                              const char *new_name, bool may_replace)
{
    struct inbox_file *file = find(request, name);

    if (target.inode != request->inode)
        reply_errno(request, EXDEV);
    else if (name[0] != '.' && new_name[0] != '.')
        reply_done(request); /* It is a message already, and messages have no names. */
    else if (file == NULL)
        reply_errno(request, ENOENT);
    else if (!may_replace && find(request, new_name) != NULL)
        reply_errno(request, EEXIST);
    else
        inbox_rename(file, new_name, reply_on_completion(request));
}

static const struct inode_kind inbox_kind = {
    .getattr = queue_directory_getattr,
    .setattr = queue_directory_setattr,
    .lookup = inbox_lookup,
    .list = inbox_list,
    .create = inbox_create_file,
    .unlink = inbox_unlink_file,
    .rename = inbox_rename_file,
};

void inbox_lookup_top(struct request *request)
{
    reply_queue_directory(request, &inbox_kind,
                          slice_of(request->inode->key, request->inode->key_size));
}

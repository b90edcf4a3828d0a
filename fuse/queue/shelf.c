/* ready/, claimed/ and dead/, and the messages in them. */
#include "fuse/listing.h"
#include "fuse/queue/top.h"
#include "src/util/map.h"
#include "src/util/units.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

struct shelf_key {
    struct queue *queue;
    uint64_t shelf;
};

/* A message is another inode on each shelf: the kernel lets a rename between two names of one inode
 * succeed without asking, which would give a claim to two consumers. The size and time are here so
 * that an open file outlives its message. */
struct message_key {
    struct shelf_key place;
    struct message_id id;
    uint64_t size;
    int64_t time_ns;
};

/* An operation that waits for queue_await. */
struct delayed {
    struct request *request;
    struct listing *listing;
    struct message_id id;
};

static const struct inode_kind shelf_kind;

static enum shelf shelf_of(const struct inode *inode)
{
    return (enum shelf)((const struct shelf_key *)inode->key)->shelf;
}

static struct attributes attributes_of(const struct message_key *key)
{
    /* Writable by its mode only, or rm would ask before each acknowledgement. */
    return (struct attributes){
        .mode = S_IFREG | 0644, .size = key->size, .modified_ns = key->time_ns, .lasting = true};
}

static int get(const struct request *request, struct message_id id, struct queue_item *item,
               struct buffer *body, struct error *err)
{
    return queue_get(queue_of_inode(request->inode), shelf_of(request->inode), id, item, body, err);
}

static void message_getattr(struct request *request)
{
    const struct attributes attributes = attributes_of(request->inode->key);

    reply_attributes(request, &attributes);
}

/* touch renews a lease. */
static void message_setattr(struct request *request, const struct attribute_change *change)
{
    const struct message_key *key = request->inode->key;
    struct queue *queue = key->place.queue;
    struct error err;

    if (key->place.shelf != SHELF_CLAIMED || (change->fields & (SET_MODE | SET_SIZE)) != 0)
        reply_errno(request, EPERM);
    else if (queue_renew(queue, key->id, QUEUE_ANY_ATTEMPT, queue_policy(queue)->lease_ms, &err))
        reply_error(request, &err);
    else
        message_getattr(request);
}

static void message_xattrs(struct request *request)
{
    const struct message_key *key = request->inode->key;
    const struct label time = format_time(key->time_ns);
    struct queue_item item;
    struct label attempts;
    struct error err;

    if (get(request, key->id, &item, NULL, &err) != 0) {
        reply_xattrs(request, NULL, 0);
        return;
    }
    snprintf(attempts.text, sizeof attempts.text, "%" PRIu64, item.failed_attempts);
    const struct xattr xattrs[] = {
        {"user.replfs.attempts", slice_text(attempts.text)},
        {"user.replfs.time", slice_text(time.text)},
    };
    reply_xattrs(request, xattrs, COUNT_OF(xattrs));
}

static void message_open(struct request *request, UNUSED int flags)
{
    const struct message_key *key = request->inode->key;
    struct buffer *body = allocate(sizeof *body);
    struct queue_item item;
    struct error err;

    if (get(request, key->id, &item, body, &err) == 0 &&
        queue_take_memory(key->place.queue, body->size, &err) == 0) {
        reply_open(request, body, CACHE_NEVER);
        return;
    }
    buffer_free(body);
    free(body);
    reply_error(request, &err);
}

static void message_read(struct request *request, uint64_t offset, size_t size)
{
    reply_part(request, buffer_slice(request->handle->state), offset, size);
}

static void message_release(struct handle *handle)
{
    struct buffer *body = handle->state;

    queue_return_memory(queue_of_inode(handle->inode), body->size);
    buffer_free(body);
    free(body);
}

static const struct inode_kind message_kind = {
    .getattr = message_getattr,
    .setattr = message_setattr,
    .xattrs = message_xattrs,
    .open = message_open,
    .read = message_read,
    .release = message_release,
};

static void when_current(struct delayed delayed, void (*go_on)(void *, const struct error *))
{
    queue_await(queue_of_inode(delayed.request->inode),
                (struct completion){go_on, duplicate(&delayed, sizeof delayed)});
}

static void look_up(void *context, UNUSED const struct error *never)
{
    struct request *request = ((struct delayed *)context)->request;
    struct queue_item item;
    struct error err;

    if (queue_destroyed(queue_of_inode(request->inode))) {
        reply_errno(request, ESTALE);
    } else if (get(request, ((struct delayed *)context)->id, &item, NULL, &err) != 0) {
        reply_error(request, &err);
    } else {
        const struct message_key key = {*(const struct shelf_key *)request->inode->key, item.id,
                                        item.body.size, item.time_ns};
        reply_entry(request, &(struct entry){.kind = &message_kind,
                                             .key = KEY_OF(key),
                                             .attributes = attributes_of(&key)});
    }
    free(context);
}

static void shelf_lookup(struct request *request, const char *name)
{
    struct delayed delayed = {.request = request};

    if (message_id_parse(name, &delayed.id))
        when_current(delayed, look_up);
    else
        reply_errno(request, ENOENT);
}

static bool list_item(void *listing, const struct queue_item *item)
{
    const struct entry entry = {.attributes.mode = S_IFREG};

    return listing_add_numbered(listing, item->position, message_id_format(item->id).text, &entry);
}

static void list(void *context, UNUSED const struct error *never)
{
    const struct delayed *delayed = context;
    const struct inode *inode = delayed->request->inode;
    struct error err;

    if (queue_list(queue_of_inode(inode), shelf_of(inode), listing_after_number(delayed->listing),
                   list_item, delayed->listing, &err) != 0)
        reply_error(delayed->request, &err);
    else
        reply_listing(delayed->request);
    free(context);
}

static void shelf_list(struct request *request, struct listing *listing)
{
    when_current((struct delayed){.request = request, .listing = listing}, list);
}

static void shelf_unlink(struct request *request, const char *name)
{
    struct queue_item item;
    struct message_id id;
    struct error err;

    if (!message_id_parse(name, &id))
        reply_errno(request, ENOENT);
    else if (get(request, id, &item, NULL, &err) != 0)
        reply_error(request, &err);
    else
        queue_acknowledge(queue_of_inode(request->inode), &id, 1, reply_on_completion(request));
}

static void shelf_rename(struct request *request, const char *name, struct place target,
                         const char *new_name, UNUSED bool may_replace)
{
    struct queue *queue = queue_of_inode(request->inode);
    struct message_id id;

    if (target.inode->kind != &shelf_kind || queue_of_inode(target.inode) != queue)
        reply_errno(request, EXDEV);
    else if (strcmp(name, new_name) != 0 || !message_id_parse(name, &id))
        reply_errno(request, EPERM);
    else
        queue_move(queue, id, shelf_of(request->inode), shelf_of(target.inode),
                   reply_on_completion(request));
}

static const struct inode_kind shelf_kind = {
    .getattr = queue_directory_getattr,
    .setattr = queue_directory_setattr,
    .lookup = shelf_lookup,
    .list = shelf_list,
    .unlink = shelf_unlink,
    .rename = shelf_rename,
};

void shelf_lookup_top(struct request *request, enum shelf shelf)
{
    const struct shelf_key key = {queue_of_inode(request->inode), shelf};

    reply_queue_directory(request, &shelf_kind, KEY_OF(key));
}

/* NAME.queue itself, and its status file. */
#include "fuse/queue/top.h"

#include "fuse/listing.h"
#include "fuse/root.h"
#include "fuse/text_file.h"

#include <string.h>

struct queue *queue_of_inode(const struct inode *inode)
{
    return *(struct queue *const *)inode->key;
}

static struct attributes directory_attributes(const struct request *request)
{
    struct env *env = request->node->env;

    /* What is inside changes all the time, so a tool that trusts the time must look again. */
    return (struct attributes){
        .mode = S_IFDIR | 0755, .modified_ns = env->wall_ns(env), .lasting = true};
}

void queue_directory_getattr(struct request *request)
{
    const struct attributes attributes = directory_attributes(request);

    if (queue_destroyed(queue_of_inode(request->inode)))
        reply_errno(request, ESTALE);
    else
        reply_attributes(request, &attributes);
}

void queue_directory_setattr(struct request *request, UNUSED const struct attribute_change *change)
{
    queue_directory_getattr(request);
}

void reply_queue_directory(struct request *request, const struct inode_kind *kind, struct slice key)
{
    reply_entry(request, &(struct entry){.kind = kind,
                                         .key = key,
                                         .attributes = directory_attributes(request),
                                         .lasting = true});
}

static void generate_status(struct request *request, void *queue)
{
    struct env *env = request->node->env;
    struct buffer text = {0};

    queue_describe(queue, &text);
    reply_text(request, &text, env->wall_ns(env));
}

static void status_lookup_top(struct request *request)
{
    const struct text_file file = {generate_status, queue_of_inode(request->inode)};
    const struct entry entry = text_file_entry(&file);

    reply_entry(request, &entry);
}

static void ready_lookup_top(struct request *request)
{
    shelf_lookup_top(request, SHELF_READY);
}

static void claimed_lookup_top(struct request *request)
{
    shelf_lookup_top(request, SHELF_CLAIMED);
}

static void dead_lookup_top(struct request *request)
{
    shelf_lookup_top(request, SHELF_DEAD);
}

static const struct child {
    const char *name;
    uint32_t type;
    void (*lookup)(struct request *request);
} children[] = {
    {"append", S_IFREG, append_lookup_top}, {"claimed", S_IFDIR, claimed_lookup_top},
    {"dead", S_IFDIR, dead_lookup_top},     {"in", S_IFDIR, inbox_lookup_top},
    {"ready", S_IFDIR, ready_lookup_top},   {"status", S_IFREG, status_lookup_top},
};

static void top_lookup(struct request *request, const char *name)
{
    if (queue_destroyed(queue_of_inode(request->inode))) {
        reply_errno(request, ESTALE);
        return;
    }
    for (size_t i = 0; i < COUNT_OF(children); i++) {
        if (strcmp(name, children[i].name) == 0) {
            children[i].lookup(request);
            return;
        }
    }
    reply_errno(request, ENOENT);
}

static void top_list(struct request *request, struct listing *listing)
{
    for (size_t i = 0; i < COUNT_OF(children); i++) {
        if (strcmp(children[i].name, listing_after(listing)) > 0 &&
            !listing_add_name(listing, children[i].name, children[i].type))
            break;
    }
    reply_listing(request);
}

static const struct inode_kind top_kind = {
    .getattr = queue_directory_getattr,
    .setattr = queue_directory_setattr,
    .lookup = top_lookup,
    .list = top_list,
};

void queue_top_lookup(struct request *request, const char *name)
{
    struct queue *queue = queue_find(request->node, name, NULL);

    if (queue != NULL)
        reply_queue_directory(request, &top_kind, slice_of(&queue, sizeof(struct queue *)));
    else
        reply_errno(request, ENOENT);
}

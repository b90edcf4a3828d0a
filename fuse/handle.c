/* Open files and directories. */
#include "fuse/session.h"

#include <poll.h>

struct descriptor *descriptor_new(struct place place, int flags, void *state)
{
    struct descriptor *descriptor = allocate(sizeof *descriptor);

    descriptor->handle =
        (struct handle){.inode = place.inode, .item = place.item, .flags = flags, .state = state};
    descriptor->slot = slots_add(&place.inode->mount->handles, descriptor);
    descriptor->references = 1;
    inode_hold(place.inode);
    return descriptor;
}

void descriptor_drop(struct descriptor *descriptor)
{
    struct inode *inode = descriptor->handle.inode;

    if (--descriptor->references > 0)
        return;
    if (descriptor->listing != NULL)
        listing_free(descriptor->listing);
    else if (inode->kind->release != NULL)
        inode->kind->release(&descriptor->handle);
    free(descriptor);
    inode_drop(inode);
}

static void set_poll(struct descriptor *descriptor, struct fuse_pollhandle *poll)
{
    if (descriptor->poll != NULL)
        fuse_pollhandle_destroy(descriptor->poll);
    descriptor->poll = poll;
}

void descriptor_close(struct descriptor *descriptor)
{
    set_poll(descriptor, NULL);
    slots_remove(&descriptor->handle.inode->mount->handles, descriptor->slot);
    descriptor_drop(descriptor);
}

unsigned descriptor_poll(struct descriptor *descriptor, struct fuse_pollhandle *poll)
{
    bool (*readable)(struct handle *) = descriptor->handle.inode->kind->readable;

    if (poll != NULL)
        set_poll(descriptor, poll);
    if (readable == NULL || descriptor->listing != NULL)
        return POLLIN | POLLRDNORM | POLLOUT | POLLWRNORM;
    return readable(&descriptor->handle) ? POLLIN | POLLRDNORM : 0;
}

/* The poll handle stays, since edge-triggered epoll does not ask again before it waits. */
void handle_wake(struct handle *handle)
{
    const struct descriptor *descriptor = CONTAINER_OF(handle, struct descriptor, handle);

    if (descriptor->poll != NULL)
        fuse_lowlevel_notify_poll(descriptor->poll);
}

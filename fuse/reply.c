/* Successful answers, in the kernel's terms. */
#include "fuse/session.h"

#include <fcntl.h>
#include <string.h>

#define LASTING_SECONDS 1.0

enum {
    PREFERRED_TRANSFER = 128 * 1024,
    BLOCK_SIZE = 512,
};

static struct timespec timespec_of(int64_t time_ns)
{
    const int64_t rest_ns = (time_ns % NS_PER_SECOND + NS_PER_SECOND) % NS_PER_SECOND;

    return (struct timespec){time_ns / NS_PER_SECOND - (time_ns % NS_PER_SECOND < 0), rest_ns};
}

static struct stat stat_of(const struct inode *inode, const struct attributes *attributes)
{
    const int64_t accessed_ns = attributes->accessed_ns;

    return (struct stat){
        .st_ino = attributes->identity != 0 ? attributes->identity : inode->identity,
        .st_mode = attributes->mode,
        /* For a directory, 1 tells find that the count says nothing of subdirectories. */
        .st_nlink = attributes->unlinked ? 0 : 1,
        .st_uid = inode->mount->uid,
        .st_gid = inode->mount->gid,
        .st_size = (off_t)attributes->size,
        .st_blksize = PREFERRED_TRANSFER,
        /* With fewer, cp and tar would take the file for a sparse one. */
        .st_blocks = (blkcnt_t)howmany(attributes->size, BLOCK_SIZE),
        .st_atim = timespec_of(accessed_ns != 0 ? accessed_ns : attributes->modified_ns),
        .st_mtim = timespec_of(attributes->modified_ns),
        .st_ctim = timespec_of(attributes->modified_ns),
    };
}

struct inode *entry_export(struct mount *mount, const struct entry *entry, uint64_t identity,
                           struct fuse_entry_param *out)
{
    struct inode *inode = inode_obtain(mount, entry, identity);

    *out = (struct fuse_entry_param){
        .ino = place_number((struct place){inode, entry->item}),
        .attr = stat_of(inode, &entry->attributes),
        .attr_timeout = entry->attributes.lasting ? LASTING_SECONDS : 0,
        .entry_timeout = entry->lasting ? LASTING_SECONDS : 0,
    };
    return inode;
}

void reply_entry(struct request *request, const struct entry *entry)
{
    fuse_req_t kernel = call_take(request);
    struct fuse_entry_param exported;
    struct inode *inode =
        entry_export(request->mount, entry, call_of(request)->identity, &exported);

    if (kernel != NULL && fuse_reply_entry(kernel, &exported) == 0)
        inode_remember(inode);
    inode_drop(inode);
    call_end(request);
}

static struct fuse_file_info file_info_of(const struct descriptor *descriptor, enum caching caching)
{
    return (struct fuse_file_info){
        .fh = descriptor->slot,
        .direct_io = caching != CACHE_IMMUTABLE,
        .keep_cache = caching == CACHE_IMMUTABLE,
        .noflush = (descriptor->handle.flags & O_ACCMODE) == O_RDONLY,
    };
}

static struct handle *finish_open(struct request *request, struct descriptor *descriptor,
                                  bool taken)
{
    if (!taken)
        descriptor_close(descriptor);
    call_end(request);
    return taken ? &descriptor->handle : NULL;
}

struct handle *reply_open(struct request *request, void *state, enum caching caching)
{
    fuse_req_t kernel = call_take(request);
    struct descriptor *descriptor =
        descriptor_new((struct place){request->inode, request->item}, request->flags, state);
    const struct fuse_file_info info = file_info_of(descriptor, caching);

    return finish_open(request, descriptor, kernel != NULL && fuse_reply_open(kernel, &info) == 0);
}

struct handle *reply_created(struct request *request, const struct entry *entry, void *state,
                             enum caching caching)
{
    fuse_req_t kernel = call_take(request);
    struct fuse_entry_param exported;
    struct inode *inode =
        entry_export(request->mount, entry, call_of(request)->identity, &exported);
    struct descriptor *descriptor =
        descriptor_new((struct place){inode, entry->item}, request->flags, state);
    const struct fuse_file_info info = file_info_of(descriptor, caching);
    const bool taken = kernel != NULL && fuse_reply_create(kernel, &exported, &info) == 0;

    if (taken)
        inode_remember(inode);
    inode_drop(inode);
    return finish_open(request, descriptor, taken);
}

static void reply_open_directory(struct request *request)
{
    fuse_req_t kernel = call_take(request);
    struct descriptor *descriptor =
        descriptor_new((struct place){request->inode, request->item}, request->flags, NULL);
    const struct fuse_file_info info = {.fh = descriptor->slot};

    descriptor->listing = listing_new();
    finish_open(request, descriptor, kernel != NULL && fuse_reply_open(kernel, &info) == 0);
}

void reply_attributes(struct request *request, const struct attributes *attributes)
{
    const struct call *call = call_of(request);

    if (call->purpose == CALL_ACCESS) {
        reply_errno(request,
                    request_permitted(request, attributes->mode, call->access) ? 0 : EACCES);
        return;
    }
    if (call->purpose == CALL_OPENDIR) {
        reply_open_directory(request);
        return;
    }

    fuse_req_t kernel = call_take(request);
    const struct stat status = stat_of(request->inode, attributes);

    if (kernel != NULL)
        fuse_reply_attr(kernel, &status, attributes->lasting ? LASTING_SECONDS : 0);
    call_end(request);
}

void reply_data(struct request *request, struct slice data)
{
    fuse_req_t kernel = call_take(request);

    if (kernel != NULL)
        fuse_reply_buf(kernel, (const char *)data.data, data.size);
    call_end(request);
}

void reply_part(struct request *request, struct slice whole, uint64_t offset, size_t size)
{
    if (offset >= whole.size)
        reply_data(request, (struct slice){0});
    else
        reply_data(request, slice_part(whole, offset, MIN(size, whole.size - offset)));
}

void reply_written(struct request *request, size_t size)
{
    fuse_req_t kernel = call_take(request);

    if (kernel != NULL)
        fuse_reply_write(kernel, size);
    call_end(request);
}

/* With no room, the caller asks how much it needs. */
static void reply_xattr_bytes(struct request *request, struct slice bytes)
{
    const size_t room = call_of(request)->room;

    if (room == 0) {
        fuse_req_t kernel = call_take(request);

        if (kernel != NULL)
            fuse_reply_xattr(kernel, bytes.size);
        call_end(request);
    } else if (bytes.size > room) {
        reply_errno(request, ERANGE);
    } else {
        reply_data(request, bytes);
    }
}

void reply_xattrs(struct request *request, const struct xattr *xattrs, size_t count)
{
    const char *wanted = call_of(request)->xattr_name;
    struct buffer names = {0};

    if (wanted != NULL) {
        for (size_t i = 0; i < count; i++) {
            if (strcmp(xattrs[i].name, wanted) == 0) {
                reply_xattr_bytes(request, xattrs[i].value);
                return;
            }
        }
        reply_errno(request, ENODATA);
        return;
    }
    for (size_t i = 0; i < count; i++)
        buffer_put(&names, xattrs[i].name, strlen(xattrs[i].name) + 1);
    reply_xattr_bytes(request, buffer_slice(&names));
    buffer_free(&names);
}

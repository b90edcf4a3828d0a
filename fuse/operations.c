/* From libfuse's callbacks to the operations of each kind of node. */
#include "fuse/session.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>

enum {
    BACKGROUND_REQUESTS_MAX = 256
};

static void on_init(UNUSED void *context, struct fuse_conn_info *connection)
{
    /* Never the writeback cache: it would hide errors and reorder appends. */
    connection->want = connection->capable &
                       (FUSE_CAP_ASYNC_READ | FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_READDIRPLUS |
                        FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_PARALLEL_DIROPS);
    connection->max_write = TRANSFER_MAX;
    connection->max_background = BACKGROUND_REQUESTS_MAX;
    connection->time_gran = 1;
}

/* False, with the request answered, if the kind lacks the operation. */
static bool supported(struct request *request, bool present)
{
    if (!present)
        reply_errno(request, EPERM);
    return present;
}

#define SUPPORTS(request, operation) \
    ((request) != NULL && supported(request, (request)->inode->kind->operation != NULL))

static struct request *begin_named(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
    if (strlen(name) > NAME_SIZE_MAX) {
        fuse_reply_err(kernel, ENAMETOOLONG);
        return NULL;
    }

    struct request *request = call_begin(kernel, directory, NULL);
    if (request != NULL)
        call_of(request)->identity = identity_within(request->inode->identity, slice_text(name));
    return request;
}

static bool refuse_if_too_many_open(fuse_req_t kernel)
{
    const struct mount *mount = fuse_req_userdata(kernel);

    if (mount->handles.used < HANDLES_MAX)
        return false;
    fuse_reply_err(kernel, ENFILE);
    return true;
}

/* Inodes. */

static void forget(const struct mount *mount, fuse_ino_t number, uint64_t count)
{
    struct inode *inode = place_of(mount, number).inode;

    if (inode != NULL)
        inode_forget(inode, count);
}

static void on_forget(fuse_req_t kernel, fuse_ino_t number, uint64_t count)
{
    forget(fuse_req_userdata(kernel), number, count);
    fuse_reply_none(kernel);
}

static void on_forget_multi(fuse_req_t kernel, size_t count, struct fuse_forget_data *forgotten)
{
    for (size_t i = 0; i < count; i++)
        forget(fuse_req_userdata(kernel), forgotten[i].ino, forgotten[i].nlookup);
    fuse_reply_none(kernel);
}

static void on_getattr(fuse_req_t kernel, fuse_ino_t number, UNUSED struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, NULL);

    if (request != NULL)
        request->inode->kind->getattr(request);
}

static void on_access(fuse_req_t kernel, fuse_ino_t number, int access)
{
    struct request *request = call_begin(kernel, number, NULL);

    if (request == NULL)
        return;
    call_of(request)->purpose = CALL_ACCESS;
    call_of(request)->access = access;
    request->inode->kind->getattr(request);
}

/* Times beyond the years 1678 to 2262 are clamped, as other filesystems clamp theirs. */
static int64_t nanoseconds_of(struct timespec time)
{
    const int64_t limit = INT64_MAX / NS_PER_SECOND - 1;

    return MAX(-limit, MIN(time.tv_sec, limit)) * NS_PER_SECOND + time.tv_nsec;
}

static void on_setattr(fuse_req_t kernel, fuse_ino_t number, struct stat *wanted, int fields,
                       struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);
    /* The kernel has put its time of day into the fields that are set to "now". */
    const struct attribute_change change = {
        .fields = ((fields & FUSE_SET_ATTR_MODE) != 0 ? SET_MODE : 0U) |
                  ((fields & FUSE_SET_ATTR_SIZE) != 0 ? SET_SIZE : 0U) |
                  ((fields & FUSE_SET_ATTR_MTIME) != 0 ? SET_MODIFIED : 0U) |
                  ((fields & FUSE_SET_ATTR_ATIME) != 0 ? SET_ACCESSED : 0U),
        .mode = wanted->st_mode & ALLPERMS,
        .size = (uint64_t)wanted->st_size,
        .modified_ns = nanoseconds_of(wanted->st_mtim),
        .accessed_ns = nanoseconds_of(wanted->st_atim),
    };

    if (request != NULL && change.fields == 0 && request->inode->kind->setattr == NULL)
        request->inode->kind->getattr(request);
    else if (SUPPORTS(request, setattr))
        request->inode->kind->setattr(request, &change);
}

static void on_getxattr(fuse_req_t kernel, fuse_ino_t number, const char *name, size_t room)
{
    struct request *request = call_begin(kernel, number, NULL);

    if (request == NULL)
        return;
    call_of(request)->xattr_name = name != NULL ? duplicate(name, strlen(name)) : NULL;
    call_of(request)->room = room;
    if (request->inode->kind->xattrs != NULL &&
        (name == NULL || slice_starts_with(slice_text(name), slice_text("user.replfs."))))
        request->inode->kind->xattrs(request);
    else
        reply_xattrs(request, NULL, 0);
}

static void on_listxattr(fuse_req_t kernel, fuse_ino_t number, size_t room)
{
    on_getxattr(kernel, number, NULL, room);
}

static void on_statfs(fuse_req_t kernel, UNUSED fuse_ino_t number)
{
    const struct mount *mount = fuse_req_userdata(kernel);
    struct statvfs status;

    if (statvfs(mount->store_path, &status) != 0) {
        fuse_reply_err(kernel, EIO);
        return;
    }
    status.f_namemax = NAME_SIZE_MAX;
    fuse_reply_statfs(kernel, &status);
}

/* Directories. */

static void on_lookup(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
    struct request *request = begin_named(kernel, directory, name);

    if (SUPPORTS(request, lookup))
        request->inode->kind->lookup(request, name);
}

static void on_mkdir(fuse_req_t kernel, fuse_ino_t directory, const char *name, mode_t mode)
{
    struct request *request = begin_named(kernel, directory, name);

    if (SUPPORTS(request, mkdir))
        request->inode->kind->mkdir(request, name, mode & ALLPERMS);
}

static void on_create(fuse_req_t kernel, fuse_ino_t directory, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    if (refuse_if_too_many_open(kernel))
        return;

    struct request *request = begin_named(kernel, directory, name);
    if (SUPPORTS(request, create)) {
        request->flags = info->flags;
        request->inode->kind->create(request, name, mode & ALLPERMS, info->flags);
    }
}

static void on_unlink(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
    struct request *request = begin_named(kernel, directory, name);

    if (SUPPORTS(request, unlink))
        request->inode->kind->unlink(request, name);
}

static void on_rmdir(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
    struct request *request = begin_named(kernel, directory, name);

    if (SUPPORTS(request, rmdir))
        request->inode->kind->rmdir(request, name);
}

static void on_rename(fuse_req_t kernel, fuse_ino_t directory, const char *name,
                      fuse_ino_t new_directory, const char *new_name, unsigned flags)
{
    const struct place target = place_of(fuse_req_userdata(kernel), new_directory);

    if ((flags & ~(unsigned)RENAME_NOREPLACE) != 0 || target.inode == NULL) {
        fuse_reply_err(kernel, EINVAL);
        return;
    }

    struct request *request = begin_named(kernel, directory, new_name);
    if (SUPPORTS(request, rename))
        request->inode->kind->rename(request, name, target, new_name, flags == 0);
}

static void on_symlink(fuse_req_t kernel, UNUSED const char *target, UNUSED fuse_ino_t directory,
                       UNUSED const char *name)
{
    fuse_reply_err(kernel, EPERM);
}

static void on_link(fuse_req_t kernel, UNUSED fuse_ino_t number, UNUSED fuse_ino_t directory,
                    UNUSED const char *name)
{
    fuse_reply_err(kernel, EPERM);
}

static void on_mknod(fuse_req_t kernel, UNUSED fuse_ino_t directory, UNUSED const char *name,
                     UNUSED mode_t mode, UNUSED dev_t device)
{
    fuse_reply_err(kernel, EPERM);
}

static void on_opendir(fuse_req_t kernel, fuse_ino_t number, struct fuse_file_info *info)
{
    if (refuse_if_too_many_open(kernel))
        return;

    struct request *request = call_begin(kernel, number, NULL);
    if (SUPPORTS(request, list)) {
        /* By way of getattr, since only an open can still make the kernel look a stale name up. */
        call_of(request)->purpose = CALL_OPENDIR;
        request->flags = info->flags;
        request->inode->kind->getattr(request);
    }
}

static void on_readdir(fuse_req_t kernel, fuse_ino_t number, size_t size, off_t offset,
                       struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);

    if (request != NULL)
        listing_read(request, size, (uint64_t)offset, false);
}

static void on_readdirplus(fuse_req_t kernel, fuse_ino_t number, size_t size, off_t offset,
                           struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);

    if (request != NULL)
        listing_read(request, size, (uint64_t)offset, true);
}

/* Files. */

static void on_open(fuse_req_t kernel, fuse_ino_t number, struct fuse_file_info *info)
{
    if (refuse_if_too_many_open(kernel))
        return;

    struct request *request = call_begin(kernel, number, NULL);
    if (SUPPORTS(request, open)) {
        const struct inode_kind *kind = request->inode->kind;

        call_of(request)->purpose = CALL_OPEN;
        request->flags = info->flags;
        if (supported(request, kind->write != NULL || !open_writes(info->flags)))
            kind->open(request, info->flags);
    }
}

static void on_read(fuse_req_t kernel, fuse_ino_t number, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);

    if (SUPPORTS(request, read))
        request->inode->kind->read(request, (uint64_t)offset, size);
}

static void on_write(fuse_req_t kernel, fuse_ino_t number, const char *data, size_t size,
                     off_t offset, struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);

    if (SUPPORTS(request, write))
        request->inode->kind->write(request, (uint64_t)offset, slice_of(data, size), info->flags);
}

static void on_flush(fuse_req_t kernel, fuse_ino_t number, struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);

    if (request == NULL)
        return;
    /* Kernels before 5.16 flush read-only handles although they are told not to. */
    if (request->inode->kind->flush == NULL || (request->handle->flags & O_ACCMODE) == O_RDONLY) {
        reply_done(request);
        return;
    }
    /* Its exit would wait all over again, and this time no signal could end that. */
    struct call *call = call_of(request);
    if (call->pid != 0 && call->pid == call->descriptor->killed)
        call_abandon(call, EINTR);
    request->inode->kind->flush(request);
}

static void on_fsync(fuse_req_t kernel, fuse_ino_t number, UNUSED int only_data,
                     struct fuse_file_info *info)
{
    struct request *request = call_begin(kernel, number, info);

    if (request == NULL)
        return;
    if (request->inode->kind->fsync == NULL)
        reply_done(request);
    else
        request->inode->kind->fsync(request);
}

/* Not EOPNOTSUPP for plain allocation: posix_fallocate would then write zeros, which in a log stay
 * for good. Reserving space without growing the file is only a hint. */
static void on_fallocate(fuse_req_t kernel, UNUSED fuse_ino_t number, int mode, UNUSED off_t offset,
                         UNUSED off_t length, UNUSED struct fuse_file_info *info)
{
    if (mode == FALLOC_FL_KEEP_SIZE)
        fuse_reply_err(kernel, 0);
    else
        fuse_reply_err(kernel, mode == 0 ? EPERM : EOPNOTSUPP);
}

/* After EOPNOTSUPP the kernel copies by itself, but only as far as the inode's size, which would
 * cut a snapshot short. After EINVAL, cp and its like read and write. */
static void on_copy_file_range(fuse_req_t kernel, fuse_ino_t source, UNUSED off_t source_offset,
                               UNUSED struct fuse_file_info *source_info, UNUSED fuse_ino_t target,
                               UNUSED off_t target_offset,
                               UNUSED struct fuse_file_info *target_info, UNUSED size_t size,
                               UNUSED int flags)
{
    const struct inode *inode = place_of(fuse_req_userdata(kernel), source).inode;

    fuse_reply_err(kernel, inode != NULL && inode->kind->snapshots ? EINVAL : EOPNOTSUPP);
}

static struct descriptor *descriptor_of(fuse_req_t kernel, const struct fuse_file_info *info)
{
    const struct mount *mount = fuse_req_userdata(kernel);

    return slots_get(&mount->handles, info->fh);
}

static void on_poll(fuse_req_t kernel, UNUSED fuse_ino_t number, struct fuse_file_info *info,
                    struct fuse_pollhandle *poll)
{
    fuse_reply_poll(kernel, descriptor_poll(descriptor_of(kernel, info), poll));
}

static void on_release(fuse_req_t kernel, UNUSED fuse_ino_t number, struct fuse_file_info *info)
{
    descriptor_close(descriptor_of(kernel, info));
    fuse_reply_err(kernel, 0);
}

/* What is left out is answered with ENOSYS, after which the kernel does the right thing by itself:
 * it keeps locks, seeks for data, and refuses to set extended attributes. */
const struct fuse_lowlevel_ops operations = {
    .init = on_init,
    .forget = on_forget,
    .forget_multi = on_forget_multi,
    .getattr = on_getattr,
    .access = on_access,
    .setattr = on_setattr,
    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .statfs = on_statfs,
    .lookup = on_lookup,
    .mkdir = on_mkdir,
    .create = on_create,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,
    .symlink = on_symlink,
    .link = on_link,
    .mknod = on_mknod,
    .opendir = on_opendir,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .fsyncdir = on_fsync,
    .releasedir = on_release,
    .open = on_open,
    .read = on_read,
    .write = on_write,
    .flush = on_flush,
    .fsync = on_fsync,
    .fallocate = on_fallocate,
    .copy_file_range = on_copy_file_range,
    .poll = on_poll,
    .release = on_release,
};

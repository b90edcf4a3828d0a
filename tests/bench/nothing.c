/* A FUSE server that does nothing: the most that any filesystem could take from these writers.
 * It accepts every create and write, keeps nothing, and lets the kernel skip all that it can. */
#include "src/util/memory.h"

#include <errno.h>
#include <fuse_lowlevel.h>
#include <stdio.h>

enum {
    CACHE_S = 3600
};

static struct stat attributes_of(fuse_ino_t inode)
{
    return (struct stat){
        .st_ino = inode,
        .st_mode = inode == FUSE_ROOT_ID ? S_IFDIR | 0755 : S_IFREG | 0644,
        .st_nlink = 1,
    };
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent UNUSED, const char *name UNUSED)
{
    fuse_reply_err(request, ENOENT);
}

static void on_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *info UNUSED)
{
    const struct stat attributes = attributes_of(inode);

    fuse_reply_attr(request, &attributes, CACHE_S);
}

static void on_create(fuse_req_t request, fuse_ino_t parent UNUSED, const char *name UNUSED,
                      mode_t mode UNUSED, struct fuse_file_info *info)
{
    fuse_ino_t *last = fuse_req_userdata(request);
    const fuse_ino_t inode = ++*last;
    const struct fuse_entry_param entry = {
        .ino = inode,
        .attr = attributes_of(inode),
        .attr_timeout = CACHE_S,
        .entry_timeout = CACHE_S,
    };

    info->direct_io = 1;
    fuse_reply_create(request, &entry, info);
}

static void on_write(fuse_req_t request, fuse_ino_t inode UNUSED, const char *data UNUSED,
                     size_t size, off_t offset UNUSED, struct fuse_file_info *info UNUSED)
{
    fuse_reply_write(request, size);
}

static void succeed(fuse_req_t request, fuse_ino_t inode UNUSED, struct fuse_file_info *info UNUSED)
{
    fuse_reply_err(request, 0);
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops operations = {
        .lookup = on_lookup,
        .getattr = on_getattr,
        .create = on_create,
        .write = on_write,
        .flush = succeed,
        .release = succeed,
    };
    struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
    fuse_ino_t last = FUSE_ROOT_ID;
    struct fuse_session *session =
        fuse_session_new(&arguments, &operations, sizeof operations, &last);

    if (argc != 2 || session == NULL || fuse_set_signal_handlers(session) != 0 ||
        fuse_session_mount(session, argv[1]) != 0) {
        fputs("usage: nothing MOUNT_POINT\n", stderr);
        return 1;
    }
    fuse_session_loop(session);
    fuse_session_unmount(session);
    fuse_session_destroy(session);
    return 0;
}

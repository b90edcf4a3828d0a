#include "fuse/mount.h"

#include "fuse/log/scope.h"
#include "fuse/root.h"
#include "fuse/session.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

/* A turn is short, so that what the workers have finished for a large transfer is taken in time. */
enum {
    REQUESTS_PER_TURN = 32,
    BYTES_PER_TURN = 128 * 1024,
};

static int prepare_descriptor(int descriptor, struct error *err)
{
    struct stat status;

    if (fstat(descriptor, &status) != 0 || !S_ISCHR(status.st_mode))
        return error_set(err, EINVAL, "the descriptor to serve is not /dev/fuse");
    if (fcntl(descriptor, F_SETFL, fcntl(descriptor, F_GETFL) | O_NONBLOCK) != 0)
        return error_set(err, errno, "cannot prepare /dev/fuse: %s", strerror(errno));
    return 0;
}

static int start_session(struct mount *mount, int descriptor, struct error *err)
{
    char program[] = "replfsd";
    char *words[] = {program, NULL};
    struct fuse_args arguments = FUSE_ARGS_INIT(1, words);

    mount->session = fuse_session_new(&arguments, &operations, sizeof operations, mount);
    fuse_opt_free_args(&arguments);
    if (mount->session == NULL)
        return error_set(err, EIO, "libfuse cannot start a session");

    const int code = -fuse_session_custom_io(mount->session, &device_io, descriptor);
    if (code != 0) {
        fuse_session_destroy(mount->session);
        return error_set(err, code, "libfuse cannot serve the descriptor: %s", strerror(code));
    }
    return 0;
}

static struct inode *obtain_root(struct mount *mount, struct log *log)
{
    struct item_key key;
    const struct entry entry =
        log != NULL ? log_top_entry(log, &key) : (struct entry){.kind = &root_kind};

    return inode_obtain(mount, &entry, FUSE_ROOT_ID);
}

int mount_open(struct mount **out, struct node *node, int descriptor,
               const struct mount_options *options, struct error *err)
{
    struct mount *mount = allocate(sizeof *mount);
    struct log *log = options->log != NULL ? log_find(node, options->log) : NULL;
    int code = prepare_descriptor(descriptor, err);

    if (code == 0 && options->log != NULL && log == NULL)
        code = error_set(err, ENOENT, "there is no log '%s'; 'replfs create' makes one",
                         shown(options->log).text);
    if (code == 0)
        code = start_session(mount, descriptor, err);
    if (code != 0) {
        close(descriptor);
        free(mount);
        return code;
    }
    mount->node = node;
    mount->mounted_ns = node->env->wall_ns(node->env);
    mount->uid = options->uid;
    mount->gid = options->gid;
    mount->store_path = duplicate(options->store_path, strlen(options->store_path));
    mount->root = obtain_root(mount, log);
    *out = mount;
    return 0;
}

bool mount_serve(struct mount *mount)
{
    mount->turn_bytes = 0;
    for (int i = 0; i < REQUESTS_PER_TURN && mount->turn_bytes < BYTES_PER_TURN; i++) {
        const int received = fuse_session_receive_buf(mount->session, &mount->received);

        if (received == -EAGAIN || received == -EINTR)
            return true;
        if (received <= 0)
            return false;
        fuse_session_process_buf(mount->session, &mount->received);
    }
    return true;
}

void mount_close(struct mount *mount)
{
    struct inode *root = mount->root;

    /* Keeps libfuse from complaining of answers that the kernel no longer takes. */
    fuse_session_exit(mount->session);
    while (mount->calls.first != NULL)
        call_abandon(CONTAINER_OF(mount->calls.first, struct call, link), ENOTCONN);
    for (uint32_t slot = 1; slot <= mount->handles.size; slot++) {
        struct descriptor *descriptor = slots_get(&mount->handles, slot);

        if (descriptor != NULL)
            descriptor_close(descriptor);
    }
    inodes_forget_all(mount);
    fuse_session_destroy(mount->session);
    mount->session = NULL;
    free(mount->received.mem);
    inode_drop(root);
}

void mount_free(struct mount *mount)
{
    slots_free(&mount->inodes);
    slots_free(&mount->handles);
    map_clear(&mount->inodes_by_key, NULL);
    free(mount->store_path);
    free(mount);
}

#include "daemon/mounts.h"

#include "daemon/loop.h"
#include "fuse/mount.h"
#include "src/config/handover.h"
#include "src/config/mount_table.h"

#include <event2/listener.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    MOUNTS_MAX = 256,
    HANDOVER_TIMEOUT_SECONDS = 10,
    ACCEPT_PAUSE_MS = 1000,
};

/* A connection that has yet to hand over, and afterwards the mount that it brought. */
struct slot {
    struct mounts *mounts;
    struct link link;
    struct event *readable;
    struct mount *mount; /* NULL until the hand-over. */
    struct handover handover;
};

struct mounts {
    struct daemon *daemon;
    struct evconnlistener *listener;
    struct timer pause;
    struct list slots;
};

static void slot_free(struct slot *slot)
{
    const int fd = event_get_fd(slot->readable);

    event_free(slot->readable);
    if (slot->mount != NULL)
        mount_close(slot->mount);
    else
        close(fd);
    list_remove(&slot->mounts->slots, &slot->link);
    free(slot);
}

static void on_requests(UNUSED evutil_socket_t fd, UNUSED short what, void *context)
{
    struct slot *slot = context;

    if (mount_serve(slot->mount))
        return;
    env_note(slot->mounts->daemon->node->env, LEVEL_INFO, "unmounted %s",
             shown(slot->handover.mount_point.text).text);
    slot_free(slot);
}

static int check_handover(const struct slot *slot, int fuse_fd, struct error *err)
{
    const struct daemon *daemon = slot->mounts->daemon;
    struct stat status;

    if (fstat(fuse_fd, &status) != 0 || !S_ISCHR(status.st_mode))
        return error_set(err, EBADF, "the descriptor is not one of /dev/fuse");
    if (daemon->stopping)
        return error_set(err, ECANCELED, "the daemon is stopping; mount again in a moment");
    if (slot->mounts->slots.count > MOUNTS_MAX)
        return error_set(err, EMFILE, "the store has %d mounts already; unmount one", MOUNTS_MAX);
    return store_check_mount_point(daemon->store_path, slot->handover.mount_point.text, err);
}

static int take_mount(struct slot *slot, int connection, int *fuse_fd, struct error *err)
{
    struct daemon *daemon = slot->mounts->daemon;
    int code = handover_receive(connection, &slot->handover, fuse_fd, err);

    if (code != 0)
        return code;
    code = check_handover(slot, *fuse_fd, err);
    if (code != 0) {
        close(*fuse_fd);
        return code;
    }
    const struct mount_options options = {
        .uid = geteuid(),
        .gid = getegid(),
        .log = slot->handover.log[0] != '\0' ? slot->handover.log : NULL,
        .store_path = daemon->store_path,
    };
    return mount_open(&slot->mount, daemon->node, *fuse_fd, &options, err);
}

static void on_handover(evutil_socket_t connection, UNUSED short what, void *context)
{
    struct slot *slot = context;
    struct daemon *daemon = slot->mounts->daemon;
    struct error err;
    int fuse_fd = -1;

    if (take_mount(slot, connection, &fuse_fd, &err) != 0) {
        handover_answer(connection, &err);
        slot->mount = NULL;
        slot_free(slot);
        return;
    }
    handover_answer(connection, NULL);
    event_free(slot->readable);
    close(connection);
    slot->readable = must_exist(
        event_new(loop_base(daemon->loop), fuse_fd, EV_READ | EV_PERSIST, on_requests, slot));
    event_add(slot->readable, NULL);
    env_note(daemon->node->env, LEVEL_INFO, "mounted %s",
             shown(slot->handover.mount_point.text).text);
}

static void on_connection(struct evconnlistener *listener, evutil_socket_t connection,
                          UNUSED struct sockaddr *address, UNUSED int address_size, void *context)
{
    const struct timeval timeout = {.tv_sec = HANDOVER_TIMEOUT_SECONDS};
    struct slot *slot = allocate(sizeof *slot);

    slot->mounts = context;
    slot->readable = must_exist(
        event_new(evconnlistener_get_base(listener), connection, EV_READ, on_handover, slot));
    event_add(slot->readable, &timeout);
    list_append(&slot->mounts->slots, &slot->link);
}

static void resume_accepting(void *listener)
{
    evconnlistener_enable(listener);
}

static void on_accept_error(struct evconnlistener *listener, void *context)
{
    struct mounts *mounts = context;

    evconnlistener_disable(listener);
    timer_start(mounts->daemon->node->env, &mounts->pause, ACCEPT_PAUSE_MS, resume_accepting,
                listener);
}

int mounts_open(struct daemon *daemon, struct error *err)
{
    int fd = -1;
    const int code = store_listen(daemon->store_path, STORE_MOUNT_SOCKET,
                                  SOCK_SEQPACKET | SOCK_NONBLOCK, &fd, err);

    if (code != 0)
        return code;
    struct mounts *mounts = allocate(sizeof *mounts);
    mounts->daemon = daemon;
    mounts->listener =
        must_exist(evconnlistener_new(loop_base(daemon->loop), on_connection, mounts,
                                      LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, fd));
    evconnlistener_set_error_cb(mounts->listener, on_accept_error);
    daemon->mounts = mounts;
    return 0;
}

/* In another namespace the same path may hold some other mount, or none. */
static void detach(const struct daemon *daemon, const char *mount_point)
{
    struct path store;
    struct error err;

    if (mount_table_find(mount_point, &store) && strcmp(store.text, daemon->store_path) == 0 &&
        mount_table_detach(mount_point, true, &err) != 0)
        env_note(daemon->node->env, LEVEL_WARNING, "%s", err.text);
}

void mounts_close(struct daemon *daemon)
{
    struct mounts *mounts = daemon->mounts;
    struct path *mount_points = NULL;
    size_t count = 0;

    if (mounts == NULL)
        return;
    evconnlistener_free(mounts->listener);
    timer_stop(daemon->node->env, &mounts->pause);
    unlink(store_file(daemon->store_path, STORE_MOUNT_SOCKET).text);
    list_each (at, &mounts->slots) {
        struct slot *slot = CONTAINER_OF(at, struct slot, link);
        mount_points = grow(mount_points, count, sizeof *mount_points);
        mount_points[count] = slot->handover.mount_point;
        count += slot->mount != NULL;
        slot_free(slot);
    }
    /* Only now: a path that led through an open mount would wait for this very thread. */
    while (count > 0)
        detach(daemon, mount_points[--count].text);
    free(mount_points);
    free(mounts);
    daemon->mounts = NULL;
}

json_t *mounts_report(const struct daemon *daemon)
{
    json_t *array = must_exist(json_array());

    if (daemon->mounts == NULL)
        return array;
    list_each (at, &daemon->mounts->slots) {
        const struct slot *slot = CONTAINER_OF(at, struct slot, link);
        const struct handover *handover = &slot->handover;
        if (slot->mount != NULL)
            json_array_append_new(
                array, json_pack("{s:o s:o*}", "path", json_name(handover->mount_point.text), "log",
                                 handover->log[0] != '\0' ? json_name(handover->log) : NULL));
    }
    return array;
}

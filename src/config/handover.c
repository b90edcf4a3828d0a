#include "src/config/handover.h"

#include "src/util/memory.h"

#include <string.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

enum {
    HANDOVER_VERSION = 1,
    HANDOVER_TIMEOUT_SECONDS = 30,
    PACKET_SIZE_MAX = 4 * PATH_MAX,
};

union descriptor_space {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(sizeof(int))];
};

/* Takes the reference to `value`. Attaches `fd` unless it is negative. */
static bool send_packet(int connection, json_t *value, int fd)
{
    char *text = must_exist(json_dumps(must_exist(value), JSON_COMPACT));
    struct iovec part = {.iov_base = text, .iov_len = strlen(text)};
    union descriptor_space space = {0};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};

    if (fd >= 0) {
        space.header.cmsg_len = CMSG_LEN(sizeof fd);
        space.header.cmsg_level = SOL_SOCKET;
        space.header.cmsg_type = SCM_RIGHTS;
        memcpy(CMSG_DATA(&space.header), &fd, sizeof fd);
        message.msg_control = &space;
        message.msg_controllen = sizeof space;
    }
    const bool sent = sendmsg(connection, &message, MSG_NOSIGNAL) >= 0;
    free(text);
    json_decref(value);
    return sent;
}

/* NULL unless a packet of JSON came. `fd` gets the attached descriptor, or -1. */
static json_t *receive_packet(int connection, int *fd)
{
    char text[PACKET_SIZE_MAX];
    struct iovec part = {.iov_base = text, .iov_len = sizeof text};
    union descriptor_space space = {0};
    /* Without the padding, which has room for a second descriptor. */
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = &space,
                             .msg_controllen = CMSG_LEN(sizeof *fd)};
    const ssize_t size = recvmsg(connection, &message, MSG_CMSG_CLOEXEC);

    *fd = -1;
    if (size >= 0 && space.header.cmsg_level == SOL_SOCKET && space.header.cmsg_type == SCM_RIGHTS)
        memcpy(fd, CMSG_DATA(&space.header), sizeof *fd);
    return size > 0 ? json_loadb(text, (size_t)size, 0, NULL) : NULL;
}

static int await_answer(int connection, struct error *err)
{
    const struct timeval timeout = {.tv_sec = HANDOVER_TIMEOUT_SECONDS};
    int unwanted_fd = -1;
    int code = 0;
    const char *text = "";

    setsockopt(connection, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout);
    json_t *answer = receive_packet(connection, &unwanted_fd);
    if (unwanted_fd >= 0)
        close(unwanted_fd);
    if (json_unpack(answer, "{s?i s?s}", "errno", &code, "error", &text) != 0)
        code = error_set(err, EPIPE, "the daemon did not take the mount; see 'replfs status'");
    else if (code != 0)
        error_set(err, code, "%s", text);
    json_decref(answer);
    return code;
}

int handover_send(const char *store, const struct handover *handover, int fuse_fd,
                  struct error *err)
{
    int connection = -1;
    int code = store_connect(store, STORE_MOUNT_SOCKET, SOCK_SEQPACKET, &connection, err);

    if (code != 0)
        return code;
    json_t *request =
        json_pack("{s:i s:o s:o}", "version", HANDOVER_VERSION, "path",
                  json_name(handover->mount_point.text), "log", json_name(handover->log));
    code = send_packet(connection, request, fuse_fd)
               ? await_answer(connection, err)
               : error_set(err, EPIPE, "the daemon stopped before it took the mount");
    close(connection);
    return code;
}

static bool unescape_into(const char *escaped, char *out, size_t room)
{
    char *text = text_unescaped(slice_text(escaped));
    const bool valid = text != NULL && strlen(text) < room;

    if (valid)
        memcpy(out, text, strlen(text) + 1);
    free(text);
    return valid;
}

int handover_receive(int connection, struct handover *handover, int *fuse_fd, struct error *err)
{
    json_t *request = receive_packet(connection, fuse_fd);
    const json_int_t version = json_integer_value(json_object_get(request, "version"));
    const char *path = "";
    const char *log = "";
    int code = 0;

    if (version > HANDOVER_VERSION)
        code = error_set(err, EPROTONOSUPPORT,
                         "the daemon is older than this command; restart it with 'replfs stop'");
    else if (version != HANDOVER_VERSION || *fuse_fd < 0 ||
             json_unpack(request, "{s:s s?s}", "path", &path, "log", &log) != 0 || path[0] != '/' ||
             !unescape_into(path, handover->mount_point.text, sizeof handover->mount_point.text) ||
             !unescape_into(log, handover->log, sizeof handover->log))
        code = error_set(err, EBADMSG, "the request to mount is malformed");
    if (code != 0 && *fuse_fd >= 0)
        close(*fuse_fd);
    json_decref(request);
    return code;
}

void handover_answer(int connection, const struct error *err)
{
    json_t *answer =
        err == NULL ? json_object()
                    : json_pack("{s:i s:o}", "errno", err->code, "error", json_sentence(err->text));

    (void)send_packet(connection, answer, -1); /* A client that has gone needs no answer. */
}

/* What a mount is made from: its options, and the packet that hands it over to the daemon. */
#include "tests/fuzz/fuzz.h"

#include "src/cli/command.h"
#include "src/cli/mount_options.h"

#include <fcntl.h>
#include <fuse_opt.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

/* The flags as libfuse will split and unescape them. */
struct kernel_view {
    struct buffer flags;
    bool allow_other;
    bool default_permissions;
};

static int see_option(void *context, const char *option, UNUSED int key,
                      UNUSED struct fuse_args *kept)
{
    static const char *const forbidden[] = {"suid", "dev", "allow_root", "fsname", "subtype"};
    const struct slice name = slice_of(option, strcspn(option, "="));
    struct kernel_view *view = context;

    for (size_t i = 0; i < COUNT_OF(forbidden); i++)
        fuzz_require(!slice_equal(name, slice_text(forbidden[i])));
    view->allow_other |= strcmp(option, "allow_other") == 0;
    view->default_permissions |= strcmp(option, "default_permissions") == 0;
    buffer_print(&view->flags, ",%s", option);
    return 0;
}

static void check_request(struct mount_request *request)
{
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    struct kernel_view view = {0};

    if (request->flags.size > 0) {
        fuse_opt_add_arg(&arguments, "replfs");
        fuse_opt_add_arg(&arguments, "-o");
        fuse_opt_add_arg(&arguments, buffer_text(&request->flags) + 1);
        fuzz_require(fuse_opt_parse(&arguments, &view, NULL, see_option) == 0);
    }
    fuzz_require(slice_equal(buffer_slice(&view.flags), buffer_slice(&request->flags)));
    fuzz_require(view.allow_other == request->allow_other);
    fuzz_require(!view.allow_other || view.default_permissions);
    fuzz_require(request->handover.log[0] == '\0' ||
                 name_check(slice_text(request->handover.log), NULL) == 0);
    fuse_opt_free_args(&arguments);
    buffer_free(&view.flags);
}

static bool run_options(struct slice input)
{
    char *text = duplicate(input.data, input.size);
    struct mount_request strict = {0};
    struct mount_request sloppy = {0};
    struct error err;
    const int code = mount_options_apply(&strict, text, false, &err);
    const int sloppy_code = mount_options_apply(&sloppy, text, true, &err);

    fuzz_require(code == 0 || code == ERROR_USAGE);
    if (code == 0)
        fuzz_require(sloppy_code == 0 &&
                     slice_equal(buffer_slice(&strict.flags), buffer_slice(&sloppy.flags)) &&
                     strcmp(strict.handover.log, sloppy.handover.log) == 0);
    if (sloppy_code == 0)
        check_request(&sloppy);
    buffer_free(&strict.flags);
    buffer_free(&sloppy.flags);
    free(text);
    return code == 0;
}

static void seed_options(struct seeds *seeds)
{
    static const char *const texts[] = {
        "ro,allow_other,log=two words",
        "defaults,nofail,x-systemd.requires=replfs.service,,suid,dev",
        " noexec , noatime,context=system_u:object_r:var_log_t:s0,sync",
        "rw,nosuid,nodev,relatime,user_id=0,group_id=0,default_permissions,allow_other",
    };

    seeds_add_texts(seeds, texts, COUNT_OF(texts));
}

static int lowest_free_fd(void)
{
    const int fd = open("/dev/null", O_RDONLY | O_CLOEXEC);

    fuzz_require(fd >= 0);
    close(fd);
    return fd;
}

/* Sends `packet` over a real socket, with some descriptor or none, and receives it. */
static int deliver(struct slice packet, bool with_fd, struct handover *handover)
{
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } space = {.bytes = {0}};
    struct iovec part = {.iov_base = duplicate(packet.data, packet.size), .iov_len = packet.size};
    struct msghdr message = {.msg_iov = &part, .msg_iovlen = 1};
    struct error err;
    int ends[2];
    int fd = -1;

    fuzz_require(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK, 0, ends) == 0);
    if (with_fd) {
        space.header.cmsg_len = CMSG_LEN(sizeof fd);
        space.header.cmsg_level = SOL_SOCKET;
        space.header.cmsg_type = SCM_RIGHTS;
        memcpy(CMSG_DATA(&space.header), &ends[0], sizeof fd);
        message.msg_control = &space;
        message.msg_controllen = sizeof space;
    }
    fuzz_require(sendmsg(ends[0], &message, 0) >= 0 || errno == EMSGSIZE);
    const int free_fd = lowest_free_fd();
    const int code = handover_receive(ends[1], handover, &fd, &err);
    fuzz_require(code == 0 ? close(fd) == 0 : code == EBADMSG || code == EPROTONOSUPPORT);
    fuzz_require(lowest_free_fd() == free_fd);
    close(ends[0]);
    close(ends[1]);
    free(part.iov_base);
    return code;
}

static bool run_handover(struct slice input)
{
    struct handover handover;
    struct handover again;

    fuzz_require(deliver(input, false, &handover) != 0);
    if (deliver(input, true, &handover) != 0)
        return false;
    fuzz_require(handover.mount_point.text[0] == '/');

    json_t *request =
        json_pack("{s:i s:o s:o}", "version", 1, "path", json_name(handover.mount_point.text),
                  "log", json_name(handover.log));
    char *printed = must_exist(json_dumps(request, JSON_COMPACT));
    fuzz_require(deliver(slice_text(printed), true, &again) == 0);
    fuzz_require(strcmp(handover.mount_point.text, again.mount_point.text) == 0 &&
                 strcmp(handover.log, again.log) == 0);
    free(printed);
    json_decref(request);
    return true;
}

static void seed_handover(struct seeds *seeds)
{
    static const char *const texts[] = {
        "{\"version\":1,\"path\":\"/srv/logs\",\"log\":\"\"}",
        "{\"version\":1,\"path\":\"/a b/100%25/%FF\\\"\",\"log\":\"d\\u00f6%0Ar\"}",
        "{\"version\":1,\"path\":\"/\",\"later\":[1.5,null]}",
    };

    seeds_add_texts(seeds, texts, COUNT_OF(texts));
}

const struct fuzz_target options_target = {"options", run_options, seed_options};
const struct fuzz_target handover_target = {"handover", run_handover, seed_handover};

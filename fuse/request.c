/* The life of a request: its beginning, interrupts, and failure. */
#include "fuse/session.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    NOTE_INTERVAL_MS = 1000
};

/* The kernel marks every fatal signal as a pending SIGKILL. */
static bool is_being_killed(pid_t thread)
{
    static const char field[] = "\nSigPnd:";
    char text[4096];

    (void)snprintf(text, sizeof text, "/proc/%d/status", (int)thread);
    const int descriptor = open(text, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        return false;
    const ssize_t size = read(descriptor, text, sizeof text - 1);
    close(descriptor);
    text[MAX(size, 0)] = '\0';

    const char *line = strstr(text, field);
    return line != NULL && (strtoull(line + strlen(field), NULL, 16) >> (SIGKILL - 1) & 1) != 0;
}

/* Programs do not expect EINTR from stat or close, and could not tell what became of their data.
 * So a wait that ends by itself goes on through a signal that the caller handles. */
static void on_interrupt(UNUSED fuse_req_t kernel, void *context)
{
    struct call *call = context;

    if (call->cancel != NULL) {
        call->cancel(&call->request);
    } else if (is_being_killed(call->pid)) {
        if (call->descriptor != NULL)
            call->descriptor->killed = call->pid;
        call_abandon(call, EINTR);
    }
}

struct request *call_begin(fuse_req_t kernel, fuse_ino_t number, const struct fuse_file_info *info)
{
    struct mount *mount = fuse_req_userdata(kernel);
    const struct place place = place_of(mount, number);
    struct descriptor *descriptor = info != NULL ? slots_get(&mount->handles, info->fh) : NULL;

    if (place.inode == NULL || (info != NULL && descriptor == NULL)) {
        fuse_reply_err(kernel, ESTALE);
        return NULL;
    }

    struct call *call = allocate(sizeof *call);
    call->request = (struct request){
        .node = mount->node, .mount = mount, .inode = place.inode, .item = place.item};
    call->kernel = kernel;
    call->uid = fuse_req_ctx(kernel)->uid;
    call->pid = fuse_req_ctx(kernel)->pid;
    call->descriptor = descriptor;
    inode_hold(place.inode);
    if (descriptor != NULL) {
        descriptor->references++;
        call->request.handle = descriptor->listing == NULL ? &descriptor->handle : NULL;
        call->request.flags = info->flags;
    }
    list_append(&mount->calls, &call->link);
    fuse_req_interrupt_func(kernel, on_interrupt, call);
    return &call->request;
}

fuse_req_t call_take(struct request *request)
{
    struct call *call = call_of(request);
    fuse_req_t kernel = call->kernel;

    if (kernel != NULL)
        list_remove(&request->mount->calls, &call->link);
    call->kernel = NULL;
    return kernel;
}

void call_end(struct request *request)
{
    struct call *call = call_of(request);

    if (call->descriptor != NULL)
        descriptor_drop(call->descriptor);
    inode_drop(request->inode);
    free(call->xattr_name);
    free(call);
}

void call_abandon(struct call *call, int code)
{
    fuse_reply_err(call_take(&call->request), code);
    if (call->cancel != NULL)
        call->cancel(&call->request);
}

void request_on_interrupt(struct request *request, void (*cancel)(struct request *request))
{
    call_of(request)->cancel = cancel;
}

bool request_abandoned(const struct request *request)
{
    return CONTAINER_OF(request, const struct call, request)->kernel == NULL;
}

bool request_permitted(const struct request *request, uint32_t mode, int access)
{
    if (CONTAINER_OF(request, const struct call, request)->uid == 0)
        return (access & X_OK) == 0 || S_ISDIR(mode) || (mode & 0111) != 0;
    /* Other users get in only with allow_other, and then the kernel has checked already. */
    if (CONTAINER_OF(request, const struct call, request)->uid != request->mount->uid)
        return true;
    return ((uint32_t)access & ~(mode >> 6) & 7) == 0;
}

void reply_errno(struct request *request, int code)
{
    fuse_req_t kernel = call_take(request);

    if (kernel != NULL)
        fuse_reply_err(kernel, code);
    call_end(request);
}

void reply_done(struct request *request)
{
    reply_errno(request, 0);
}

static int errno_for(int code)
{
    switch (code) {
    case ECANCELED: /* The daemon is stopping. */
        return ENOTCONN;
    case 0:
    case ENOSYS: /* The kernel would never send that operation again. */
    case EBADMSG:
    case EKEYREJECTED:
    case EPROTO:
    case EUCLEAN:
        return EIO;
    default:
        return code;
    }
}

/* These are everyday answers, and say all that there is to say. */
static bool explains_itself(int code)
{
    return code == ENOENT || code == EEXIST || code == ESTALE || code == ENOTEMPTY ||
           code == EACCES || code == EAGAIN || code == EINTR || code == ENOTCONN;
}

void reply_error(struct request *request, const struct error *err)
{
    struct mount *mount = request->mount;
    struct env *env = request->node->env;
    const int code = errno_for(err->code);
    const uint64_t now_ms = env_now_ms(env);

    if (!explains_itself(code) && now_ms - mount->noted_ms >= NOTE_INTERVAL_MS) {
        const bool refusal = code == EPERM || code == EROFS || code == EINVAL || code == ENOKEY;

        mount->noted_ms = now_ms;
        env_note(env, refusal ? LEVEL_INFO : LEVEL_WARNING, "process %d got \"%s\": %s",
                 (int)call_of(request)->pid, strerror(code), err->text);
    }
    reply_errno(request, code);
}

static void on_completion(void *request, const struct error *err)
{
    if (err != NULL)
        reply_error(request, err);
    else
        reply_done(request);
}

struct completion reply_on_completion(struct request *request)
{
    return (struct completion){on_completion, request};
}

struct pending_lookup {
    struct request *request;
    char *name;
};

static void on_made(void *context, const struct error *err)
{
    struct pending_lookup *pending = context;

    if (err != NULL)
        reply_error(pending->request, err);
    else
        pending->request->inode->kind->lookup(pending->request, pending->name);
    free(pending->name);
    free(pending);
}

struct completion lookup_on_completion(struct request *request, const char *name)
{
    struct pending_lookup *pending = allocate(sizeof *pending);

    *pending = (struct pending_lookup){request, duplicate(name, strlen(name))};
    return (struct completion){on_made, pending};
}

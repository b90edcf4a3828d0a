#include "daemon/loop.h"

#include "daemon/heap.h"
#include "daemon/journal.h"
#include "daemon/peer_client.h"
#include "daemon/workers.h"

#include <string.h>
#include <sys/random.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#define US_PER_SECOND UINT64_C(1000000)
#define CLOCK_OFFSET_US (UINT64_C(1) << 50)

struct loop {
    struct env env;
    struct event_base *base;
    struct workers *workers;
    struct peer_client *client;

    /* libevent's own precise timers cost a system call on every turn; this one only when it moves.
     */
    int alarm_fd;
    struct event *alarm;
    uint64_t alarm_us; /* 0 unless set. */
    uint64_t wake_us;  /* What the timers asked for, or TIME_NEVER. */

    uint8_t random_pool[256];
    size_t random_left;

    struct heap heap;
};

static struct loop *loop_of(struct env *env)
{
    return CONTAINER_OF(env, struct loop, env);
}

static uint64_t now_us(UNUSED struct env *env)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return CLOCK_OFFSET_US + (uint64_t)now.tv_sec * US_PER_SECOND + (uint64_t)now.tv_nsec / 1000;
}

static int64_t wall_ns(UNUSED struct env *env)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

void loop_random(void *out, size_t size)
{
    for (size_t filled = 0; filled < size;) {
        const ssize_t got = TEMP_FAILURE_RETRY(getrandom((char *)out + filled, size - filled, 0));
        if (got < 0) {
            journal_write(LEVEL_ERROR, "the kernel gives no random bytes");
            abort();
        }
        filled += (size_t)got;
    }
}

/* Keys and nonces come straight from the kernel, which reseeds when a virtual machine is cloned. */
static void fill_random(struct env *env, void *out, size_t size)
{
    struct loop *loop = loop_of(env);

    if (size > sizeof(uint64_t)) {
        loop_random(out, size);
        return;
    }
    if (loop->random_left < size) {
        loop_random(loop->random_pool, sizeof loop->random_pool);
        loop->random_left = sizeof loop->random_pool;
    }
    loop->random_left -= size;
    memcpy(out, loop->random_pool + loop->random_left, size);
}

static void wake_at(struct env *env, uint64_t due_us)
{
    loop_of(env)->wake_us = due_us;
}

static void work(struct env *env, enum worker worker, struct job *job)
{
    workers_submit(loop_of(env)->workers, worker, job);
    heap_note_job(&loop_of(env)->heap);
}

static void send_to_peer(struct env *env, struct outgoing *outgoing)
{
    peer_client_send(loop_of(env)->client, outgoing);
}

static void drain(struct env *env)
{
    struct loop *loop = loop_of(env);

    do
        peer_client_cancel(loop->client);
    while (workers_finish_one(loop->workers));
}

static void note(UNUSED struct env *env, enum level level, const char *text)
{
    journal_write(level, text);
}

static void on_alarm(UNUSED evutil_socket_t fd, UNUSED short what, void *context)
{
    struct loop *loop = context;

    loop->alarm_us = 0;
}

static void set_alarm(struct loop *loop)
{
    const uint64_t due_us = loop->wake_us - CLOCK_OFFSET_US;
    const struct itimerspec due = {.it_value = {.tv_sec = (time_t)(due_us / US_PER_SECOND),
                                                .tv_nsec = (long)(due_us % US_PER_SECOND) * 1000}};

    if (loop->wake_us == TIME_NEVER || (loop->alarm_us != 0 && loop->alarm_us <= loop->wake_us))
        return;
    timerfd_settime(loop->alarm_fd, TFD_TIMER_ABSTIME, &due, NULL);
    loop->alarm_us = loop->wake_us;
}

void loop_turn(struct loop *loop)
{
    const bool due = loop->wake_us <= now_us(&loop->env);

    if (!due)
        set_alarm(loop);
    event_base_loop(loop->base, due ? EVLOOP_ONCE | EVLOOP_NONBLOCK : EVLOOP_ONCE);
    if (loop->wake_us <= now_us(&loop->env)) {
        loop->wake_us = TIME_NEVER;
        timers_fire(&loop->env);
    }
}

static void on_libevent_message(int severity, const char *text)
{
    journal_write(severity == EVENT_LOG_ERR ? LEVEL_ERROR : LEVEL_DEBUG, text);
}

static struct event_base *new_base(void)
{
    struct event_config *config = must_exist(event_config_new());

    event_set_log_callback(on_libevent_message);
    event_config_require_features(config, EV_FEATURE_ET);
    /* The changelist merges the four changes that a request makes to its socket's events. It needs
     * that no descriptor is closed while a duplicate of it stays open. */
    event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV |
                                      EVENT_BASE_FLAG_EPOLL_USE_CHANGELIST);
    struct event_base *base = event_base_new_with_config(config);
    event_config_free(config);
    return base;
}

int loop_open(struct loop **out, const struct secret *seed, struct error *err)
{
    struct loop *loop = allocate(sizeof *loop);

    loop->env = (struct env){.now_us = now_us,
                             .wall_ns = wall_ns,
                             .random = fill_random,
                             .wake_at = wake_at,
                             .work = work,
                             .send = send_to_peer,
                             .drain = drain,
                             .note = note};
    loop->wake_us = TIME_NEVER;
    loop->base = new_base();
    loop->alarm_fd = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);
    const int code =
        loop->base == NULL || loop->alarm_fd < 0
            ? error_set(err, EMFILE, "cannot start the event loop: %s", strerror(errno))
            : workers_start(&loop->workers, loop->base, err);
    if (code != 0) {
        loop_close(loop);
        return code;
    }
    loop->alarm = must_exist(
        event_new(loop->base, loop->alarm_fd, EV_READ | EV_ET | EV_PERSIST, on_alarm, loop));
    event_add(loop->alarm, NULL);
    loop->client = peer_client_new(&loop->env, loop->base, seed);
    heap_watch(&loop->heap, &loop->env);
    *out = loop;
    return 0;
}

void loop_close(struct loop *loop)
{
    if (loop->workers != NULL) {
        heap_unwatch(&loop->heap);
        peer_client_free(loop->client);
        workers_stop(loop->workers);
        event_free(loop->alarm);
    }
    if (loop->alarm_fd >= 0)
        close(loop->alarm_fd);
    if (loop->base != NULL)
        event_base_free(loop->base);
    timers_free(&loop->env);
    free(loop);
}

struct env *loop_env(struct loop *loop)
{
    return &loop->env;
}

struct event_base *loop_base(const struct loop *loop)
{
    return loop->base;
}

#include "daemon/lifecycle.h"

#include "daemon/identity.h"
#include "daemon/loop.h"
#include "daemon/mounts.h"
#include "daemon/ports.h"
#include "daemon/routes.h"
#include "daemon/supervisor.h"
#include "src/cluster/membership.h"
#include "src/config/file.h"
#include "src/config/store_path.h"
#include "src/store/store.h"

#include <signal.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <unistd.h>

enum {
    FLUSH_TIME_MS = 1000,
    GOODBYE_TIME_MS = 1200,
    STOP_TIME_MS = 4800,
    /* For `replfs leave` to see that it is over. */
    AFTER_LEAVING_MS = 500,
};

int daemon_claim_store(const char *store, int *lock_fd, struct error *err)
{
    const struct path identity = store_file(store, STORE_IDENTITY);
    const struct path data = store_file(store, STORE_DATA_FOLDER);
    struct stat status;
    int code = store_make(store, err);

    if (code != 0)
        return code;
    if (stat(store, &status) == 0 && (status.st_mode & S_IWOTH) != 0)
        return error_set(err, EPERM,
                         "anybody may write to the store %s; run 'chmod 700' on it, or choose "
                         "another with --store",
                         shown(store).text);
    if (store_check_owner(store, err) != 0)
        return err->code;
    if (stat(identity.text, &status) == 0 && (status.st_mode & (S_IRWXG | S_IRWXO)) != 0)
        chmod(identity.text, S_IRUSR | S_IWUSR);
    if (mkdir(data.text, S_IRWXU) == 0)
        code = file_sync_name(data.text, err);
    else if (errno != EEXIST)
        code = file_error(err, "make", data.text);
    return code != 0 ? code : store_lock(store, lock_fd, err);
}

static int open_node(struct daemon *daemon, const struct secret *seed, struct error *err)
{
    struct env *env = loop_env(daemon->loop);
    int code = store_open(&daemon->local, env, STORE_LOCAL,
                          store_file(daemon->store_path, STORE_LOCAL_DATABASE).text, err);

    daemon->started_ms = env_now_ms(env);
    if (code == 0)
        code = store_open(&daemon->data, env, STORE_DATA,
                          store_file(daemon->store_path, STORE_DATA_DATABASE).text, err);
    if (code == 0)
        code = node_open(&daemon->node, env, &daemon->settings.node, seed, daemon->local,
                         daemon->data, err);
    return code;
}

int daemon_open(struct daemon *daemon, struct error *err)
{
    struct secret seed;
    int code = identity_load(daemon->store_path, &seed, err);

    if (code == 0)
        code = loop_open(&daemon->loop, &seed, err);
    if (code == 0)
        code = open_node(daemon, &seed, err);
    explicit_bzero(&seed, sizeof seed);
    if (code != 0)
        return code;
    api_open(daemon);
    code = mounts_open(daemon, err);
    return code != 0 ? code : ports_open(daemon, err);
}

/* Waiting for a completion, for a limited time. It may come later still, so this frees itself. */
struct wait {
    bool completed;
    bool abandoned;
};

static void on_completed(void *context, UNUSED const struct error *err)
{
    struct wait *wait = context;

    wait->completed = true;
    if (wait->abandoned)
        free(wait);
}

static void do_nothing(UNUSED void *context)
{
}

/* Serves until `wait`, unless that is NULL, has completed. */
static void serve_for(struct daemon *daemon, uint64_t time_ms, struct wait *wait)
{
    struct env *env = loop_env(daemon->loop);
    struct timer limit = {0};

    timer_start(env, &limit, time_ms, do_nothing, NULL);
    while (timer_running(&limit) && (wait == NULL || !wait->completed))
        loop_turn(daemon->loop);
    timer_stop(env, &limit);
    if (wait != NULL && wait->completed)
        free(wait);
    else if (wait != NULL)
        wait->abandoned = true;
}

static void flush(struct daemon *daemon)
{
    struct wait *wait = allocate(sizeof *wait);

    node_flush(daemon->node, (struct completion){on_completed, wait});
    serve_for(daemon, FLUSH_TIME_MS, wait);
}

static void say_goodbye(struct daemon *daemon)
{
    struct wait *wait = allocate(sizeof *wait);

    membership_goodbye(daemon->node, daemon->back_in_ms, (struct completion){on_completed, wait});
    serve_for(daemon, GOODBYE_TIME_MS, wait);
}

/* All that was acknowledged is on disk, so this is no worse than a crash. */
static void on_stop_overdue(UNUSED int signal_number)
{
    static const char text[] = "replfsd: stopping took too long, perhaps for a slow disk\n";

    UNUSED const ssize_t written = write(STDERR_FILENO, text, sizeof text - 1);
    _exit(EXIT_FAILURE);
}

static void limit_stop_time(unsigned time_ms)
{
    const struct sigaction action = {.sa_handler = on_stop_overdue};
    const struct itimerval limit = {
        .it_value = {.tv_sec = time_ms / 1000, .tv_usec = (suseconds_t)(time_ms % 1000) * 1000}};

    sigaction(SIGALRM, &action, NULL);
    setitimer(ITIMER_REAL, &limit, NULL);
}

/* A node that was removed, or left long ago, stays up so that `replfs status` can say so. */
static void serve_until_stopped(struct daemon *daemon)
{
    const struct peer *self = cluster_self(daemon->node);
    bool leaving = self->standing == STANDING_LEAVING;

    while (!daemon->stopping) {
        loop_turn(daemon->loop);
        if (leaving && self->standing == STANDING_GONE) {
            env_note(daemon->node->env, LEVEL_INFO, "this node has left its cluster");
            serve_for(daemon, AFTER_LEAVING_MS, NULL);
            daemon_stop(daemon, 0);
        }
        leaving = self->standing == STANDING_LEAVING;
    }
}

void daemon_run(struct daemon *daemon)
{
    serve_until_stopped(daemon);
    limit_stop_time(STOP_TIME_MS);
    supervisor_notify("STOPPING=1");
    env_note(daemon->node->env, LEVEL_INFO, "stopping");
    /* The first flush answers the writers that wait; the second takes what the mounts still held.
     */
    flush(daemon);
    mounts_close(daemon);
    flush(daemon);
    say_goodbye(daemon);
}

void daemon_close(struct daemon *daemon)
{
    daemon->stopping = true;
    if (daemon->node != NULL) {
        mounts_close(daemon);
        ports_stop(daemon);
        node_stop(daemon->node);
        ports_stop(daemon); /* For the streams that began as their waits ended. */
        daemon->node->env->drain(daemon->node->env);
        ports_close(daemon);
        if (daemon->api != NULL)
            api_close(daemon);
        node_close(daemon->node);
    }
    if (daemon->loop != NULL) {
        loop_env(daemon->loop)->drain(loop_env(daemon->loop));
        store_close(daemon->data);
        store_close(daemon->local);
        loop_close(daemon->loop);
    }
    limit_stop_time(0);
}

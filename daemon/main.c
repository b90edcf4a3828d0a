/* replfsd: the process, its signals and its exit status. */
#include "daemon/heap.h"
#include "daemon/journal.h"
#include "daemon/lifecycle.h"
#include "daemon/loop.h"
#include "daemon/options.h"
#include "daemon/supervisor.h"
#include "src/config/file.h"
#include "src/config/store_path.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    EXIT_USAGE = 2
};

struct process {
    struct options options;
    struct path store;
    struct daemon daemon;
    int starter_fd; /* -1 unless a process waits to hear of the start. */
};

/* libcurl may bring in GnuTLS for LDAP and RTMP, which never run here. This is GnuTLS's documented
 * way (GNUTLS_SKIP_GLOBAL_INIT) to save the time and memory of its setting itself up. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the name is GnuTLS's.
int _gnutls_global_init_skip(void);
int _gnutls_global_init_skip(void)
{
    return 1;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

/* A database opened in the place of a closed standard stream would be overwritten by log lines. */
static void occupy_standard_streams(void)
{
    int fd = STDIN_FILENO;

    while (fd >= 0 && fd <= STDERR_FILENO)
        fd = open("/dev/null", O_RDWR);
    if (fd >= 0)
        close(fd);
}

static void tune_process(void)
{
    struct rlimit files;

    umask(S_IRWXG | S_IRWXO);
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    heap_tune();
}

/* Before any thread starts, so that all inherit the mask. */
static int open_signals(void)
{
    sigset_t handled;

    sigemptyset(&handled);
    sigaddset(&handled, SIGTERM);
    sigaddset(&handled, SIGINT);
    sigaddset(&handled, SIGHUP);
    sigprocmask(SIG_SETMASK, &handled, NULL);
    (void)signal(SIGPIPE, SIG_IGN);
    (void)signal(SIGXFSZ, SIG_IGN);
    (void)signal(SIGCHLD, SIG_DFL);
    return signalfd(-1, &handled, SFD_CLOEXEC | SFD_NONBLOCK);
}

static void reload_settings(struct process *process)
{
    struct env *env = process->daemon.node->env;
    struct settings wanted;
    struct error err;

    if (options_settings(&process->options, process->store.text, &wanted, &err) != 0 ||
        daemon_reconfigure(&process->daemon, &wanted, &err) != 0)
        env_note(env, LEVEL_ERROR, "the settings stay as they were: %s", err.text);
    else
        env_note(env, LEVEL_INFO, "reloaded the settings");
}

static void on_signal(evutil_socket_t fd, UNUSED short what, void *context)
{
    struct process *process = context;
    struct signalfd_siginfo received;

    if (read(fd, &received, sizeof received) != (ssize_t)sizeof received)
        return;
    if (received.ssi_signo == SIGHUP)
        reload_settings(process);
    else
        daemon_stop(&process->daemon, 0);
}

static void announce_ready(struct process *process)
{
    struct node *node = process->daemon.node;

    env_note(node->env, LEVEL_INFO,
             "replfsd " PACKAGE_VERSION " is ready: node %s (%.16s), store %s", node->config.name,
             hex_of(BYTES_OF(node->id)).text, shown(process->store.text).text);
    supervisor_notify("READY=1");
    if (process->starter_fd >= 0)
        supervisor_report(process->starter_fd, NULL);
    process->starter_fd = -1;
}

/* Settings are saved only once they have worked. After that the file speaks for them. */
static int save_settings(struct process *process, struct error *err)
{
    struct options *options = &process->options;
    const size_t count = options->change_count;

    if (!options->save || count == 0)
        return 0;
    options->change_count = 0;
    return settings_save(process->store.text, options->changes, count, err);
}

static int serve_locked(struct process *process, int signal_fd, struct error *err)
{
    struct daemon *daemon = &process->daemon;

    journal_set_level(daemon->settings.log_level);
    if (daemon->detached)
        journal_move_to_store(daemon->store_path, daemon->settings.syslog);
    int code = daemon_open(daemon, err);
    if (code == 0)
        code = save_settings(process, err);
    /* The working directory may be on a mount, which it would keep busy. */
    if (code == 0 && chdir("/") != 0)
        code = file_error(err, "enter", "/");
    if (code == 0) {
        struct event *signals = must_exist(event_new(loop_base(daemon->loop), signal_fd,
                                                     EV_READ | EV_PERSIST, on_signal, process));
        event_add(signals, NULL);
        announce_ready(process);
        daemon_run(daemon);
        event_free(signals);
    }
    daemon_close(daemon);
    if (code == 0)
        journal_write(LEVEL_INFO, "stopped");
    return code;
}

static int serve(struct process *process, struct error *err)
{
    int lock_fd = -1;
    int code = process->options.detach ? supervisor_detach(&process->starter_fd, err) : 0;

    if (code != 0)
        return code;
    const int signal_fd = open_signals();
    if (signal_fd < 0)
        return file_error(err, "watch", "signals");
    process->daemon.store_path = process->store.text;
    process->daemon.detached = process->options.detach;
    code = daemon_claim_store(process->store.text, &lock_fd, err);
    if (code == 0) {
        tune_process();
        code = serve_locked(process, signal_fd, err);
        store_unlock(process->store.text, lock_fd);
    }
    close(signal_fd);
    return code;
}

static void print_settings(const struct settings *settings)
{
    for (size_t i = 0; setting_at(i) != NULL; i++) {
        struct buffer value = {0};
        settings_format(settings, setting_at(i), &value);
        printf("%s =%s%s\n", setting_at(i)->name, value.size > 0 ? " " : "", buffer_text(&value));
        buffer_free(&value);
    }
}

static int act(struct process *process, struct error *err)
{
    const struct options *options = &process->options;

    if (options->action == ACTION_HELP) {
        options_print_help(stdout);
        return 0;
    }
    if (options->action == ACTION_VERSION) {
        puts("replfsd " PACKAGE_VERSION);
        return 0;
    }
    int code = store_locate(options->store, &process->store, err);
    if (code == 0)
        code = options_settings(options, process->store.text, &process->daemon.settings, err);
    if (code != 0 || options->action == ACTION_SERVE)
        return code != 0 ? code : serve(process, err);
    print_settings(&process->daemon.settings);
    return 0;
}

int main(int count, char **words)
{
    struct process process = {.starter_fd = -1};
    struct error err;
    int status = EXIT_SUCCESS;

    occupy_standard_streams();
    if (options_parse(&process.options, count, words, &err) != 0) {
        fprintf(stderr, "replfsd: %s\nTry 'replfsd --help'.\n", err.text);
        status = EXIT_USAGE;
    } else if (act(&process, &err) != 0) {
        fprintf(stderr, "replfsd: %s\n", err.text);
        if (process.starter_fd >= 0)
            supervisor_report(process.starter_fd, &err);
        status = EXIT_FAILURE;
    }
    free(process.options.changes);
    return status;
}

#include "src/cli/launch.h"

#include "src/cli/client.h"
#include "src/cli/output.h"

#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define DAEMON_NAME "replfsd"

/* The build gives the real ones. */
#ifndef BINDIR
#define BINDIR "/usr/local/bin"
#endif
#ifndef SBINDIR
#define SBINDIR "/usr/local/sbin"
#endif

enum {
    TRANSITION_TIMEOUT_MS = 30000,
    TRANSITION_POLL_MS = 20,
};

int launch_inquire(struct command *command, json_t **report, struct error *err)
{
    const struct call call = call_of("GET", "/v1/admin/daemon");
    const uint64_t deadline_ms = monotonic_ms() + TRANSITION_TIMEOUT_MS;
    pid_t pid = 0;

    do {
        const int code = client_json(command, &call, report, err);
        if (code != ECONNREFUSED && code != ECONNRESET && code != ECANCELED)
            return code;
        if (!store_locked(command->store.text, &pid))
            return error_set(err, ECONNREFUSED, "no daemon runs on the store %s",
                             shown(command->store.text).text);
        store_wait_unlocked(command->store.text, TRANSITION_POLL_MS);
    } while (monotonic_ms() < deadline_ms);
    return error_set(err, EBUSY,
                     "the daemon (process %d) holds the store but does not answer; end it with "
                     "'kill %d' and try again",
                     (int)pid, (int)pid);
}

/* Beside this program, where it was installed, or else by PATH. */
static void find_daemon(struct path *program)
{
    static const char *const installed[] = {BINDIR "/" DAEMON_NAME, SBINDIR "/" DAEMON_NAME};
    const ssize_t size =
        readlink("/proc/self/exe", program->text, sizeof program->text - sizeof DAEMON_NAME);
    char *slash = size > 0 ? memrchr(program->text, '/', (size_t)size) : NULL;

    if (slash != NULL) {
        memcpy(slash + 1, DAEMON_NAME, sizeof DAEMON_NAME);
        if (access(program->text, X_OK) == 0)
            return;
    }
    const char *found = DAEMON_NAME;
    for (size_t i = COUNT_OF(installed); i > 0; i--) {
        if (access(installed[i - 1], X_OK) == 0)
            found = installed[i - 1];
    }
    snprintf(program->text, sizeof program->text, "%s", found);
}

/* Ends with NULL. The caller frees each, and the array. */
static char **daemon_arguments(const struct command *command, const struct given_option *settings,
                               size_t count, bool save)
{
    struct path program;

    find_daemon(&program);
    const char *const fixed[] = {program.text, "--detach", "--store", command->store.text,
                                 "--save"};
    const size_t fixed_count = COUNT_OF(fixed) - !save;
    char **arguments = allocate((fixed_count + count + 1) * sizeof *arguments);

    for (size_t i = 0; i < fixed_count; i++)
        arguments[i] = duplicate(fixed[i], strlen(fixed[i]));
    for (size_t i = 0; i < count; i++) {
        struct buffer flag = {0};
        buffer_print(&flag, "--%s=%s", settings[i].name, settings[i].value);
        arguments[fixed_count + i] = duplicate(flag.data, flag.size);
        buffer_free(&flag);
    }
    return arguments;
}

static int spawn(char *const *arguments, int complaints_fd, int *status, struct error *err)
{
    posix_spawn_file_actions_t actions;
    pid_t pid = 0;

    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, complaints_fd, STDERR_FILENO);
    /* A pipe that the daemon kept open would leave whoever reads our output waiting for ever. */
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    const int code = posix_spawnp(&pid, arguments[0], &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    if (code != 0)
        return error_set(err, code, "cannot run %s: %s; install it beside replfs or on the PATH",
                         shown(arguments[0]).text, strerror(code));
    /* If SIGCHLD is ignored there is no status, and whether the daemon answers decides. */
    TEMP_FAILURE_RETRY(waitpid(pid, status, 0));
    return 0;
}

/* The last line that the daemon printed is why it gave up. */
static int explain_exit(const struct command *command, int complaints_fd, struct error *err)
{
    static const char prefix[] = DAEMON_NAME ": ";
    char text[2 * sizeof err->text] = "";
    const off_t start = lseek(complaints_fd, 0, SEEK_END) - (off_t)(sizeof text - 1);
    const ssize_t size = pread(complaints_fd, text, sizeof text - 1, MAX(start, 0));
    const char *reason = NULL;

    for (const char *at = text; size > 0 && (at = strstr(at, prefix)) != NULL; at++)
        reason = at + strlen(prefix);
    if (reason != NULL)
        return error_set(err, EIO, "%.*s", (int)strcspn(reason, "\n"), reason);
    return error_set(err, EIO, "the daemon ended as it started; run 'replfsd -s %s' to see why",
                     shown(command->store.text).text);
}

int launch_start(struct command *command, const struct given_option *settings, size_t count,
                 bool save, struct error *err)
{
    const int complaints_fd = memfd_create(DAEMON_NAME, MFD_CLOEXEC);
    int status = 0;

    if (complaints_fd < 0)
        return error_set(err, errno, "cannot start the daemon: %s", strerror(errno));
    char **arguments = daemon_arguments(command, settings, count, save);
    int code = spawn(arguments, complaints_fd, &status, err);
    if (code == 0 && (status != 0 || !store_locked(command->store.text, NULL)))
        code = explain_exit(command, complaints_fd, err);
    for (char **argument = arguments; *argument != NULL; argument++)
        free(*argument);
    free(arguments);
    close(complaints_fd);
    return code;
}

int launch_ensure(struct command *command, struct error *err)
{
    struct error ignored;
    int code = launch_inquire(command, NULL, err);

    if (code != ECONNREFUSED)
        return code;
    code = launch_start(command, NULL, 0, false, err);
    /* Two mounts at boot both try, and either daemon will do. */
    return code == 0 || launch_inquire(command, NULL, &ignored) == 0 ? 0 : code;
}

int launch_stop(struct command *command, const char *back_in, struct error *err)
{
    struct call call = call_of("POST", "/v1/admin/stop");
    pid_t pid = 0;

    call_query(&call, "back-in", back_in);
    const int code = client_json(command, &call, NULL, err);
    client_close(command);
    if (code != 0 && code != ECONNRESET && code != ECANCELED)
        return code;
    if (store_wait_unlocked(command->store.text, TRANSITION_TIMEOUT_MS) ||
        !store_locked(command->store.text, &pid))
        return 0;
    return error_set(err, ETIMEDOUT,
                     "the daemon has not stopped; 'kill -9 %d' ends it and loses nothing that "
                     "was acknowledged",
                     (int)pid);
}

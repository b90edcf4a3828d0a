#include "daemon/supervisor.h"

#include "src/config/file.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum {
    STARTER_FD = STDERR_FILENO + 1
};

static _Noreturn void await_report(int fd)
{
    struct error outcome;

    if (TEMP_FAILURE_RETRY(read(fd, &outcome, sizeof outcome)) != (ssize_t)sizeof outcome)
        error_set(&outcome, EIO, "the daemon ended while starting; see replfsd.log in the store");
    if (outcome.code != 0)
        fprintf(stderr, "replfsd: %s\n", outcome.text);
    _exit(outcome.code != 0 ? EXIT_FAILURE : EXIT_SUCCESS);
}

/* A pipe of the starter's that stayed open here would keep its reader waiting for ever. */
static void keep_only(int report_fd, int null_fd)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        dup2(null_fd, fd);
    dup2(report_fd, STARTER_FD);
    closefrom(STARTER_FD + 1);
}

int supervisor_detach(int *starter_fd, struct error *err)
{
    int ends[2];
    const int null_fd = open("/dev/null", O_RDWR | O_CLOEXEC);
    const pid_t pid = null_fd >= 0 && pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;

    if (pid < 0)
        return file_error(err, "start", "a background process");
    if (pid > 0) {
        close(ends[1]);
        await_report(ends[0]);
    }
    setsid();
    keep_only(ends[1], null_fd);
    *starter_fd = STARTER_FD;
    return 0;
}

void supervisor_report(int starter_fd, const struct error *err)
{
    struct error outcome = {0};

    if (err != NULL)
        error_set(&outcome, err->code, "%s", err->text);
    /* A starter that was interrupted no longer wants to know. */
    __attribute__((unused)) const ssize_t written = write(starter_fd, &outcome, sizeof outcome);
    close(starter_fd);
}

void supervisor_notify(const char *state)
{
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    if (path == NULL || (path[0] != '/' && path[0] != '@') ||
        strlen(path) >= sizeof address.sun_path)
        return;
    const int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return;
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    if (path[0] == '@')
        address.sun_path[0] = '\0';
    (void)sendto(fd, state, strlen(state), MSG_NOSIGNAL, (const struct sockaddr *)&address,
                 (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path)));
    close(fd);
}

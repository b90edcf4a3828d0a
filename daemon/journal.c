#include "daemon/journal.h"

#include "src/config/store_path.h"
#include "src/util/text.h"

#include <fcntl.h>
#include <paths.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <syslog.h>
#include <time.h>
#include <unistd.h>

#define JOURNAL_SIZE_MAX ((off_t)MIB)

/* Like standard error itself, this belongs to the process. */
static struct {
    pthread_mutex_t lock;
    enum level level;
    const char *store; /* NULL in the foreground. */
    bool to_syslog;
} journal = {.lock = PTHREAD_MUTEX_INITIALIZER, .level = LEVEL_INFO};

static const struct {
    const char *word;
    int priority;
} levels[] = {
    [LEVEL_ERROR] = {"error", LOG_ERR},
    [LEVEL_WARNING] = {"warning", LOG_WARNING},
    [LEVEL_INFO] = {"info", LOG_INFO},
    [LEVEL_DEBUG] = {"debug", LOG_DEBUG},
};

void journal_set_level(enum level level)
{
    journal.level = level;
}

static void open_file(void)
{
    const int fd = open(store_file(journal.store, STORE_JOURNAL).text,
                        O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, S_IRUSR | S_IWUSR);

    if (fd >= 0) {
        dup2(fd, STDERR_FILENO);
        close(fd);
    }
}

void journal_move_to_store(const char *store, bool to_syslog)
{
    pthread_mutex_lock(&journal.lock);
    journal.store = store;
    journal.to_syslog = to_syslog;
    /* Standard output is /dev/null by now; let go of the starter's terminal whatever happens. */
    dup2(STDOUT_FILENO, STDERR_FILENO);
    open_file();
    pthread_mutex_unlock(&journal.lock);
}

static void rotate_if_full(void)
{
    struct stat status;

    if (fstat(STDERR_FILENO, &status) != 0 || status.st_size < JOURNAL_SIZE_MAX)
        return;
    (void)rename(store_file(journal.store, STORE_JOURNAL).text,
                 store_file(journal.store, STORE_JOURNAL ".1").text);
    open_file();
}

/* syslog(3) can block, and the syslog daemon may itself be waiting to write to one of our mounts.
 */
static void send_to_syslog(enum level level, const char *text)
{
    const struct sockaddr_un address = {.sun_family = AF_UNIX, .sun_path = _PATH_LOG};
    const int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    struct buffer line = {0};

    if (fd < 0)
        return;
    buffer_print(&line, "<%d>replfsd[%d]: %s", LOG_DAEMON | levels[level].priority, (int)getpid(),
                 text);
    (void)sendto(fd, line.data, line.size, MSG_NOSIGNAL, (const struct sockaddr *)&address,
                 sizeof address);
    buffer_free(&line);
    close(fd);
}

/* systemd names the stream that it reads, adds the time itself, and takes a priority in front. */
static bool read_by_systemd(void)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    char ours[48];

    if (stream == NULL || fstat(STDERR_FILENO, &status) != 0)
        return false;
    snprintf(ours, sizeof ours, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    return strcmp(stream, ours) == 0;
}

static void write_line(enum level level, const char *text)
{
    struct timespec now;
    struct tm parts;
    char stamp[32] = "";

    if (read_by_systemd()) {
        fprintf(stderr, "<%d>%s\n", levels[level].priority, text);
        return;
    }
    clock_gettime(CLOCK_REALTIME, &now);
    if (gmtime_r(&now.tv_sec, &parts) != NULL)
        strftime(stamp, sizeof stamp, "%Y-%m-%dT%H:%M:%S", &parts);
    fprintf(stderr, "%s.%03dZ %s: %s\n", stamp, (int)(now.tv_nsec / NS_PER_MS), levels[level].word,
            text);
}

void journal_write(enum level level, const char *text)
{
    if (level > journal.level)
        return;
    /* What a peer said must not pass for a line of its own. */
    json_t *line = json_sentence(text);
    pthread_mutex_lock(&journal.lock);
    if (journal.store != NULL)
        rotate_if_full();
    write_line(level, json_string_value(line));
    if (journal.to_syslog)
        send_to_syslog(level, json_string_value(line));
    pthread_mutex_unlock(&journal.lock);
    json_decref(line);
}

#include "src/cli/consumer.h"

#include <inttypes.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <strings.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    TIMEOUT_DEFAULT_MS = 10 * 60 * 1000,
    CONNECT_TIMEOUT_MS = 30000,
};

static int check_url(const char *url, struct error *err)
{
    CURLU *parsed = must_exist(curl_url());
    const bool web = strncasecmp(url, "http://", 7) == 0 || strncasecmp(url, "https://", 8) == 0;
    const CURLUcode result = curl_url_set(parsed, CURLUPART_URL, url, 0);

    curl_url_cleanup(parsed);
    /* The URL is not quoted: it may hold a password. */
    if (!web || result != CURLUE_OK)
        return error_set(err, ERROR_USAGE,
                         "--url needs a URL that starts with http:// or https://");
    return 0;
}

static void add_header(struct curl_slist **headers, const char *line)
{
    *headers = must_exist(curl_slist_append(*headers, line));
}

static int read_headers(struct consumer *consumer, const struct command *command, struct error *err)
{
    bool has_type = false;

    for (size_t i = 0; i < command->option_count; i++) {
        const char *line = command->options[i].value;
        if (strcmp(command->options[i].name, "header") != 0)
            continue;
        if (consumer->url == NULL)
            return error_set(err, ERROR_USAGE, "--header goes with --url");
        if (strchr(line, ':') == NULL || strpbrk(line, "\r\n") != NULL)
            return error_set(err, ERROR_USAGE, "--header needs one line like 'Name: value'");
        has_type |= strncasecmp(line, "Content-Type:", 13) == 0;
        add_header(&consumer->headers, line);
    }
    if (!has_type)
        add_header(&consumer->headers, "Content-Type: application/octet-stream");
    add_header(&consumer->headers, "Expect:");
    return 0;
}

int consumer_from_options(struct consumer *consumer, const struct command *command,
                          struct error *err)
{
    *consumer = (struct consumer){
        .queue = command->operands[0],
        .command = command_option(command, "exec"),
        .url = command_option(command, "url"),
        .timeout_ms = TIMEOUT_DEFAULT_MS,
    };
    if ((consumer->command == NULL) == (consumer->url == NULL))
        return error_set(err, ERROR_USAGE, "give either --exec CMD or --url URL");
    /* The shell succeeds at doing nothing, which would acknowledge every message. */
    if (consumer->command != NULL && text_trim(slice_text(consumer->command)).size == 0)
        return error_set(err, ERROR_USAGE, "--exec needs a command");
    if (command_duration(command, "timeout", &consumer->timeout_ms, err) != 0 ||
        (consumer->url != NULL && check_url(consumer->url, err) != 0))
        return err->code;
    return read_headers(consumer, command, err);
}

void consumer_free(struct consumer *consumer)
{
    curl_slist_free_all(consumer->headers);
}

/* A file in memory, not a pipe: a command may read it slowly or not at all. -1 on failure. */
static int input_of(struct slice body)
{
    const int fd = memfd_create("message", MFD_CLOEXEC);

    if (fd >= 0 && body.size > 0 && pwrite(fd, body.data, body.size, 0) != (ssize_t)body.size) {
        close(fd);
        errno = ENOMEM;
        return -1;
    }
    return fd;
}

static int spawn_shell(pid_t *child, const char *script, int input)
{
    char *const arguments[] = {(char *)"sh", (char *)"-c", (char *)script, NULL};
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t signals;

    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
    posix_spawnattr_init(&attributes);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigaddset(&signals, SIGPIPE);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    /* Its own session: Ctrl-C lets it finish, and a timeout can end its children too. */
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSID);
    const int code = posix_spawn(child, "/bin/sh", &actions, &attributes, arguments, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    return code;
}

/* Nothing of the message or of the queue's name ever becomes part of the command line. */
static void start_command(struct push *push, const struct consumer *consumer)
{
    const int input = input_of(buffer_slice(&push->body));
    int code = input < 0 ? errno : 0;
    struct label attempt;

    snprintf(attempt.text, sizeof attempt.text, "%" PRIu64, push->attempt);
    if (code == 0 && (setenv("REPLFS_MESSAGE_ID", push->id.text, 1) != 0 ||
                      setenv("REPLFS_QUEUE", consumer->queue, 1) != 0 ||
                      setenv("REPLFS_ATTEMPT", attempt.text, 1) != 0))
        code = ENOMEM;
    if (code == 0)
        code = spawn_shell(&push->child, consumer->command, input);
    if (input >= 0)
        close(input);
    if (code != 0) {
        push->child = 0;
        push->over = true;
        error_set(&push->outcome, code, "cannot start the command: %s", strerror(code));
    }
}

static size_t discard(UNUSED char *data, size_t size, size_t count, UNUSED void *context)
{
    return size * count;
}

static void start_request(struct push *push, const struct consumer *consumer)
{
    CURL *request = must_exist(curl_easy_init());
    struct buffer line = {0};

    for (const struct curl_slist *header = consumer->headers; header != NULL; header = header->next)
        add_header(&push->headers, header->data);
    buffer_print(&line, "Idempotency-Key: %s", push->id.text);
    add_header(&push->headers, buffer_text(&line));
    line.size = 0;
    buffer_print(&line, "Replfs-Attempt: %" PRIu64, push->attempt);
    add_header(&push->headers, buffer_text(&line));
    buffer_free(&line);

    curl_easy_setopt(request, CURLOPT_URL, consumer->url);
    curl_easy_setopt(request, CURLOPT_HTTPHEADER, push->headers);
    curl_easy_setopt(request, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)push->body.size);
    curl_easy_setopt(request, CURLOPT_POSTFIELDS, buffer_text(&push->body));
    curl_easy_setopt(request, CURLOPT_WRITEFUNCTION, discard);
    curl_easy_setopt(request, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
    curl_easy_setopt(request, CURLOPT_ERRORBUFFER, push->detail);
    push->request = request;
    curl_multi_add_handle(consumer->multi, request);
}

void push_start(struct push *push, const struct consumer *consumer)
{
    if (consumer->command != NULL)
        start_command(push, consumer);
    else
        start_request(push, consumer);
}

void push_poll(struct push *push)
{
    int status = 0;

    if (push->child == 0 || waitpid(push->child, &status, WNOHANG) != push->child)
        return;
    push->child = 0;
    push->over = true;
    if (WIFEXITED(status) && WEXITSTATUS(status) != 0)
        error_set(&push->outcome, EIO, "the command exited with %d", WEXITSTATUS(status));
    else if (WIFSIGNALED(status) && push->timed_out)
        error_set(&push->outcome, ETIMEDOUT, "the command did not end in time");
    else if (WIFSIGNALED(status))
        error_set(&push->outcome, EIO, "the command died: %s", strsignal(WTERMSIG(status)));
}

void push_answered(struct push *push, const struct consumer *consumer, CURLcode result)
{
    long status = 0;

    curl_easy_getinfo(push->request, CURLINFO_RESPONSE_CODE, &status);
    if (result != CURLE_OK)
        error_set(&push->outcome, EIO, "%s",
                  push->detail[0] != '\0' ? shown(push->detail).text : curl_easy_strerror(result));
    else if (status < 200 || status > 299)
        error_set(&push->outcome, EIO, "the server answered %ld", status);
    curl_multi_remove_handle(consumer->multi, push->request);
    curl_easy_cleanup(push->request);
    curl_slist_free_all(push->headers);
    push->request = NULL;
    push->headers = NULL;
    push->over = true;
}

void push_abort(struct push *push, const struct consumer *consumer)
{
    push->timed_out = true;
    if (push->child != 0)
        kill(-push->child, SIGKILL);
    if (push->request != NULL)
        push_answered(push, consumer, CURLE_OPERATION_TIMEDOUT);
}

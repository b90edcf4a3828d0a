#include "src/cli/client.h"

#include "src/cli/output.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

static void target_add(struct call *call, struct slice text)
{
    const size_t used = strlen(call->target);

    if (text.size < sizeof call->target - used)
        memcpy(call->target + used, text.data, text.size);
    else
        call->flaw = "a name or value is too long";
}

static void target_add_escaped(struct call *call, const char *text)
{
    char *escaped = must_exist(curl_easy_escape(NULL, text, 0));

    target_add(call, slice_text(escaped));
    curl_free(escaped);
}

struct call call_of(const char *method, const char *path, ...)
{
    struct call call = {.method = method, .timeout_ms = CALL_TIMEOUT_MS};
    va_list arguments;

    va_start(arguments, path);
    for (const char *mark; (mark = strstr(path, "%s")) != NULL; path = mark + 2) {
        const char *segment = va_arg(arguments, const char *);
        if (name_check(slice_text(segment), NULL) != 0)
            call.flaw = "a name holds 1 to 255 bytes, has no '/', and is not '.' or '..'";
        target_add(&call, slice_of(path, (size_t)(mark - path)));
        target_add_escaped(&call, segment);
    }
    va_end(arguments);
    target_add(&call, slice_text(path));
    return call;
}

void call_query(struct call *call, const char *name, const char *value)
{
    if (value == NULL)
        return;
    target_add(call, slice_text(strchr(call->target, '?') != NULL ? "&" : "?"));
    target_add(call, slice_text(name));
    target_add(call, slice_text("="));
    target_add_escaped(call, value);
}

/* A path too long for a socket address goes through a descriptor of the store, which stays open
 * for curl's later connections. curl 7.88 cannot be handed a socket that is connected already. */
static struct path socket_path(const char *store)
{
    static int store_fd = -1;
    struct path path = store_file(store, STORE_SOCKET);

    if (strlen(path.text) < sizeof((struct sockaddr_un *)NULL)->sun_path)
        return path;
    if (store_fd < 0)
        store_fd = open(store, O_PATH | O_DIRECTORY | O_CLOEXEC);
    snprintf(path.text, sizeof path.text, "/proc/self/fd/%d/" STORE_SOCKET, store_fd);
    return path;
}

CURL *client_handle(const struct command *command)
{
    CURL *handle = must_exist(curl_easy_init());

    curl_easy_setopt(handle, CURLOPT_UNIX_SOCKET_PATH, socket_path(command->store.text).text);
    curl_easy_setopt(handle, CURLOPT_PROXY, "");
    curl_easy_setopt(handle, CURLOPT_PATH_AS_IS, 1L);
    return handle;
}

void client_close(struct command *command)
{
    if (command->connection != NULL)
        curl_easy_cleanup(command->connection);
    command->connection = NULL;
}

static int error_of_json(const json_t *object, struct error *err)
{
    const int code = error_code_named(field_text(object, "code"));

    if (field_text(object, "error")[0] == '\0')
        return error_set(err, EPROTO,
                         "the daemon's answer is not understood; if replfs was upgraded, run "
                         "'replfs stop' and 'replfs start'");
    return error_set(err, code, "%s", field_text(object, "error"));
}

static json_t *json_of(struct slice text)
{
    return json_loadb((const char *)text.data, text.size, 0, NULL);
}

int client_refusal(struct slice body, struct error *err)
{
    json_t *object = json_of(body);
    const int code = error_of_json(object, err);

    json_decref(object);
    return code;
}

struct transfer {
    CURL *handle;
    const struct call *call;
    struct sink sink;
    struct buffer refusal;
    struct error *err;
    bool sink_failed;
};

static bool refused(const struct transfer *transfer)
{
    long status = 0;

    curl_easy_getinfo(transfer->handle, CURLINFO_RESPONSE_CODE, &status);
    return status / 100 != 2;
}

static size_t on_data(char *data, size_t size, size_t count, void *context)
{
    struct transfer *transfer = context;
    const struct slice piece = slice_of(data, size * count);

    if (refused(transfer))
        buffer_put_slice(&transfer->refusal, piece);
    else
        transfer->sink_failed = transfer->sink.write(transfer->sink.context, piece, transfer->err);
    return transfer->sink_failed ? 0 : piece.size;
}

static int on_waiting(void *context, curl_off_t down_total UNUSED, curl_off_t down UNUSED,
                      curl_off_t up_total UNUSED, curl_off_t up UNUSED)
{
    const struct transfer *transfer = context;
    curl_off_t elapsed_us = 0;

    curl_easy_getinfo(transfer->handle, CURLINFO_TOTAL_TIME_T, &elapsed_us);
    if (transfer->call->waiting != NULL && elapsed_us >= 1000000)
        progress_show("%s: %" PRId64 " s", transfer->call->waiting, (int64_t)elapsed_us / 1000000);
    return 0;
}

static CURLcode perform(struct transfer *transfer)
{
    const struct call *call = transfer->call;
    CURL *handle = transfer->handle;
    struct curl_slist *headers = must_exist(curl_slist_append(NULL, "Expect:"));
    struct buffer url = {0};

    buffer_print(&url, CLIENT_ORIGIN "%s", call->target);
    curl_easy_setopt(handle, CURLOPT_URL, buffer_text(&url));
    curl_easy_setopt(handle, CURLOPT_HTTPGET, 1L);
    if (strcmp(call->method, "GET") != 0) {
        curl_easy_setopt(handle, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)call->body.size);
        curl_easy_setopt(handle, CURLOPT_POSTFIELDS,
                         call->body.size > 0 ? (const char *)call->body.data : "");
    }
    curl_easy_setopt(handle, CURLOPT_CUSTOMREQUEST, call->method);
    curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(handle, CURLOPT_TIMEOUT_MS, (long)MIN(call->timeout_ms, INT32_MAX));
    curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(handle, CURLOPT_WRITEDATA, transfer);
    curl_easy_setopt(handle, CURLOPT_XFERINFOFUNCTION, on_waiting);
    curl_easy_setopt(handle, CURLOPT_XFERINFODATA, transfer);
    curl_easy_setopt(handle, CURLOPT_NOPROGRESS, 0L);
    const CURLcode result = curl_easy_perform(handle);
    curl_easy_setopt(handle, CURLOPT_NOPROGRESS, 1L);
    curl_slist_free_all(headers);
    buffer_free(&url);
    return result;
}

static int refuse_broken(const struct command *command, struct error *err)
{
    return error_set(err, ECONNRESET, "the daemon ended before it had answered; see %s",
                     shown(store_file(command->store.text, STORE_JOURNAL).text).text);
}

static int explain_failure(const struct command *command, CURLcode result, struct error *err)
{
    int fd = -1;

    if (result == CURLE_OPERATION_TIMEDOUT)
        return error_set(err, ETIMEDOUT,
                         "the daemon did not answer in time, and may yet do the work; see %s",
                         shown(store_file(command->store.text, STORE_JOURNAL).text).text);
    if (result != CURLE_COULDNT_CONNECT)
        return refuse_broken(command, err);
    /* curl does not keep the reason. */
    if (store_connect(command->store.text, STORE_SOCKET, SOCK_STREAM, &fd, err) != 0)
        return err->code;
    close(fd);
    return error_set(err, ECONNREFUSED, "the daemon was only just starting; try again");
}

int client_stream(struct command *command, const struct call *call, struct sink sink,
                  struct error *err)
{
    if (call->flaw != NULL)
        return error_set(err, ERROR_USAGE, "%s", call->flaw);
    if (command->connection == NULL)
        command->connection = client_handle(command);

    struct transfer transfer = {command->connection, call, sink, .err = err};
    const CURLcode result = perform(&transfer);
    int code = 0;
    /* The store may not have existed when the handle was made. */
    if (result == CURLE_COULDNT_CONNECT)
        client_close(command);
    if (transfer.sink_failed)
        code = err->code;
    else if (result != CURLE_OK)
        code = explain_failure(command, result, err);
    else if (refused(&transfer))
        code = client_refusal(buffer_slice(&transfer.refusal), err);
    buffer_free(&transfer.refusal);
    return code;
}

static int collect(void *context, struct slice data, struct error *err UNUSED)
{
    buffer_put_slice(context, data);
    return 0;
}

int client_bytes(struct command *command, const struct call *call, struct buffer *out,
                 struct error *err)
{
    return client_stream(command, call, (struct sink){collect, out}, err);
}

int client_json(struct command *command, const struct call *call, json_t **out, struct error *err)
{
    struct buffer body = {0};
    int code = client_bytes(command, call, &body, err);

    if (code == 0 && out != NULL) {
        *out = json_of(buffer_slice(&body));
        code = *out != NULL ? 0 : error_of_json(NULL, err);
    }
    buffer_free(&body);
    return code;
}

int client_send_json(struct command *command, const struct call *call, const json_t *body,
                     json_t **out, struct error *err)
{
    char *text = must_exist(json_dumps(body, JSON_COMPACT));
    struct call filled = *call;

    filled.body = slice_text(text);
    const int code = client_json(command, &filled, out, err);
    free(text);
    return code;
}

int client_report(struct command *command, const struct call *call,
                  void (*print)(const json_t *answer), struct error *err)
{
    json_t *answer = NULL;
    const int code = client_json(command, call, &answer, err);

    if (code == 0)
        output_report(command, answer, print);
    json_decref(answer);
    return code;
}

struct task_reader {
    void (*show)(const json_t *progress);
    struct buffer line;
    json_t *last;
};

static int read_task_lines(void *context, struct slice data, struct error *err UNUSED)
{
    struct task_reader *reader = context;

    for (size_t i = 0; i < data.size; i++) {
        buffer_put_u8(&reader->line, data.data[i]);
        if (data.data[i] != '\n')
            continue;
        json_decref(reader->last);
        reader->last = json_of(buffer_slice(&reader->line));
        reader->line.size = 0;
        if (json_object_get(reader->last, "progress") != NULL)
            reader->show(json_object_get(reader->last, "progress"));
    }
    return 0;
}

int client_task(struct command *command, const struct call *call,
                void (*show)(const json_t *progress), json_t **out, struct error *err)
{
    struct task_reader reader = {.show = show};
    struct call unhurried = *call;

    unhurried.timeout_ms = 0;
    int code = client_stream(command, &unhurried, (struct sink){read_task_lines, &reader}, err);
    *out = json_incref(json_object_get(reader.last, "result"));
    if (*out != NULL)
        code = 0;
    else if (code == 0 || json_object_get(reader.last, "error") != NULL)
        code = error_of_json(reader.last, err);
    json_decref(reader.last);
    buffer_free(&reader.line);
    return code;
}

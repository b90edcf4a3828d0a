/* Requests to the store's daemon, over STORE/replfsd.sock. */
#pragma once

#include "src/cli/command.h"

#include <curl/curl.h>

enum {
    CALL_TIMEOUT_MS = 60000,
    CALL_TARGET_SIZE_MAX = 8192,
};

struct call {
    const char *method;
    char target[CALL_TARGET_SIZE_MAX]; /* The path and the query, escaped. */
    const char *flaw;                  /* Why the target cannot be sent, or NULL. */
    struct slice body;
    uint64_t timeout_ms; /* 0: none. */
    const char *waiting; /* Optional: shown as progress until the answer comes. */
};

/* Each %s in `path` stands for one path segment of any bytes. There are no other conversions. */
struct call call_of(const char *method, const char *path, ...)
    __attribute__((format(printf, 2, 3)));
/* Adds to the query, unless `value` is NULL. */
void call_query(struct call *call, const char *name, const char *value);

/* Takes the body of a successful answer, piece by piece. A failure ends the call. */
struct sink {
    int (*write)(void *context, struct slice data, struct error *err);
    void *context;
};

/* A refusal keeps the daemon's code and text. With no daemon the code is ECONNREFUSED, and if it
 * goes away in mid-answer, ECONNRESET. */
int client_stream(struct command *command, const struct call *call, struct sink sink,
                  struct error *err);
/* Appends the answer to `out`. */
int client_bytes(struct command *command, const struct call *call, struct buffer *out,
                 struct error *err);
/* The answer as JSON, which the caller releases. `out` may be NULL. */
int client_json(struct command *command, const struct call *call, json_t **out, struct error *err);
/* The same with `body` as the request's. */
int client_send_json(struct command *command, const struct call *call, const json_t *body,
                     json_t **out, struct error *err);
/* As client_json, for long work (daemon/api/task.h), with no time limit. `show` gets its progress.
 */
int client_task(struct command *command, const struct call *call,
                void (*show)(const json_t *progress), json_t **out, struct error *err);
/* Makes the call and prints its answer as output_report does. */
int client_report(struct command *command, const struct call *call,
                  void (*print)(const json_t *answer), struct error *err);
void client_close(struct command *command);

/* For a verb that runs several requests at once: a new handle that reaches the daemon, whatever
 * follows CLIENT_ORIGIN in its URL. */
#define CLIENT_ORIGIN "http://127.0.0.1"
CURL *client_handle(const struct command *command);
/* The error that the JSON `body` of a refusal stands for. */
int client_refusal(struct slice body, struct error *err);

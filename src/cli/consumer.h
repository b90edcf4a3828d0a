/* The consumer of `replfs forward`: a command or a URL, and one message on its way to it. */
#pragma once

#include "src/cli/client.h"

struct consumer {
    const char *queue;
    const char *command; /* One of these two is NULL. */
    const char *url;
    struct curl_slist *headers;
    uint64_t timeout_ms;
    CURLM *multi; /* Runs the requests; the caller drives it. */
};

struct push {
    struct label id;
    uint64_t attempt;
    struct buffer body;
    bool over;
    struct error outcome; /* Once it is over; code 0 for success. */

    /* The rest is the consumer's. */
    pid_t child;
    bool timed_out;
    CURL *request;
    struct curl_slist *headers;
    char detail[CURL_ERROR_SIZE];
};

/* Fills in all but `multi` from --exec, --url, --header and --timeout. Fails with ERROR_USAGE. */
int consumer_from_options(struct consumer *consumer, const struct command *command,
                          struct error *err);
void consumer_free(struct consumer *consumer);

/* A push that cannot start is over at once. */
void push_start(struct push *push, const struct consumer *consumer);
/* Sees whether its command has ended. */
void push_poll(struct push *push);
/* Its `request` has ended with `result`. */
void push_answered(struct push *push, const struct consumer *consumer, CURLcode result);
/* Ends a command with all its children, or drops a request. It is over soon after. */
void push_abort(struct push *push, const struct consumer *consumer);

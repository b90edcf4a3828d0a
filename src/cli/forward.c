/* One loop runs a claim that waits in the daemon, the pushes, and the acknowledgements. */
#include "src/cli/consumer.h"
#include "src/cli/output.h"
#include "src/cli/verbs.h"
#include "src/util/env.h"
#include "src/util/units.h"

#include <inttypes.h>
#include <openssl/evp.h>
#include <signal.h>
#include <string.h>
#include <sys/signalfd.h>
#include <unistd.h>

enum {
    PARALLEL_DEFAULT = 4,
    PARALLEL_MAX = 256,
    BACKOFF_DEFAULT_MS = 1000,
    BACKOFF_DOUBLINGS_MAX = 8,
    RECONNECT_MS = 250,
    CLAIM_WAIT_MS = 5 * 60 * 1000,
};

/* A request to the daemon that the loop does not wait for. */
struct errand {
    CURL *handle;
    bool running;
    struct buffer answer;
};

struct slot {
    bool busy;
    uint64_t deadline_ms;
    struct push push;
};

struct forwarder {
    struct command *command;
    struct consumer consumer;
    uint64_t parallel;
    uint64_t backoff_ms;
    bool drain;
    int signals;

    struct slot *slots;
    size_t busy;
    struct errand claim;
    struct errand acks;
    json_t *delivered; /* The ids to acknowledge; the first `acks_sent` are on their way. */
    size_t acks_sent;

    uint64_t lease_ms;
    uint64_t renew_ms;
    uint64_t resume_ms; /* No claim before this. */
    uint64_t reconnect_ms;
    uint64_t failures_in_a_row;
    bool disconnected;
    bool stopping;
    bool signalled;
    uint64_t delivered_count;
    uint64_t failed_count;
    struct error fatal;
};

static size_t keep_answer(char *data, size_t size, size_t count, void *answer)
{
    buffer_put(answer, data, size * count);
    return size * count;
}

static void errand_start(struct forwarder *forwarder, struct errand *errand,
                         const struct call *call, const char *body)
{
    struct buffer url = {0};

    if (errand->handle == NULL)
        errand->handle = client_handle(forwarder->command);
    buffer_print(&url, CLIENT_ORIGIN "%s", call->target);
    curl_easy_setopt(errand->handle, CURLOPT_URL, buffer_text(&url));
    curl_easy_setopt(errand->handle, CURLOPT_COPYPOSTFIELDS, body);
    curl_easy_setopt(errand->handle, CURLOPT_TIMEOUT_MS, (long)call->timeout_ms);
    curl_easy_setopt(errand->handle, CURLOPT_WRITEFUNCTION, keep_answer);
    curl_easy_setopt(errand->handle, CURLOPT_WRITEDATA, &errand->answer);
    curl_multi_add_handle(forwarder->consumer.multi, errand->handle);
    errand->answer.size = 0;
    errand->running = true;
    buffer_free(&url);
}

static void errand_stop(struct forwarder *forwarder, struct errand *errand)
{
    if (errand->running)
        curl_multi_remove_handle(forwarder->consumer.multi, errand->handle);
    errand->running = false;
}

static void give_up(struct forwarder *forwarder, const struct error *err)
{
    if (forwarder->fatal.code == 0)
        forwarder->fatal = *err;
    forwarder->stopping = true;
    json_array_clear(forwarder->delivered);
    errand_stop(forwarder, &forwarder->acks);
}

/* The answer, or NULL. A daemon that restarts is waited for; a queue that is gone is not. */
static json_t *errand_end(struct forwarder *forwarder, struct errand *errand, CURLcode result)
{
    json_t *answer = NULL;
    long status = 0;
    struct error err;

    errand_stop(forwarder, errand);
    curl_easy_getinfo(errand->handle, CURLINFO_RESPONSE_CODE, &status);
    if (result == CURLE_OK && status == 200)
        answer = json_loadb(buffer_text(&errand->answer), errand->answer.size, 0, NULL);
    if (answer != NULL) {
        forwarder->disconnected = false;
        return answer;
    }
    if (result == CURLE_OK)
        client_refusal(buffer_slice(&errand->answer), &err);
    else
        error_set(&err, ECONNRESET, "the daemon does not answer");
    if (err.code == ENOENT || (errand == &forwarder->acks && forwarder->stopping))
        give_up(forwarder, &err);
    else if (!forwarder->disconnected)
        output_remark("%s; trying again", err.text);
    forwarder->disconnected = true;
    forwarder->reconnect_ms = monotonic_ms() + RECONNECT_MS;
    return NULL;
}

static void read_body(const json_t *message, struct buffer *out)
{
    const struct slice digits = slice_text(field_text(message, "body_base64"));

    buffer_put_slice(out, slice_text(field_text(message, "body")));
    if (digits.size < 4)
        return;
    const int size =
        EVP_DecodeBlock(buffer_reserve(out, digits.size), digits.data, (int)digits.size);
    const int padding =
        (digits.data[digits.size - 1] == '=') + (digits.data[digits.size - 2] == '=');
    out->size += (size_t)MAX(size - padding, 0);
}

static void on_claimed(struct forwarder *forwarder, json_t *answer)
{
    const json_t *messages = json_object_get(answer, "messages");
    const uint64_t timeout_ms = forwarder->consumer.timeout_ms;
    size_t taken = 0;

    if (answer == NULL)
        return;
    forwarder->lease_ms = field_count(answer, "lease_ms");
    forwarder->renew_ms = MIN(forwarder->busy > 0 ? forwarder->renew_ms : TIME_NEVER,
                              monotonic_ms() + forwarder->lease_ms / 3);
    for (size_t i = 0; i < forwarder->parallel && taken < json_array_size(messages); i++) {
        struct slot *slot = &forwarder->slots[i];
        if (slot->busy)
            continue;
        const json_t *message = json_array_get(messages, taken++);
        *slot =
            (struct slot){.busy = true,
                          .deadline_ms = timeout_ms > 0 ? monotonic_ms() + timeout_ms : TIME_NEVER,
                          .push.attempt = field_count(message, "attempt")};
        snprintf(slot->push.id.text, sizeof slot->push.id.text, "%s", field_text(message, "id"));
        read_body(message, &slot->push.body);
        forwarder->busy++;
        push_start(&slot->push, &forwarder->consumer);
    }
    forwarder->stopping |= forwarder->drain && taken == 0;
    json_decref(answer);
}

static void on_acknowledged(struct forwarder *forwarder, json_t *answer)
{
    for (size_t i = 0; answer != NULL && i < forwarder->acks_sent; i++)
        json_array_remove(forwarder->delivered, 0);
    json_decref(answer);
}

static void add_claim(json_t *claims, const struct push *push)
{
    json_array_append_new(
        claims, json_pack("{s:s, s:o}", "id", push->id.text, "attempt", json_count(push->attempt)));
}

/* A failure is harmless: the lease ends by itself. Releases `claims`. */
static void change_claims(struct forwarder *forwarder, const struct call *call, json_t *claims)
{
    json_t *body = must_exist(json_pack("{s:o}", "messages", claims));
    struct error ignored;

    client_send_json(forwarder->command, call, body, NULL, &ignored);
    json_decref(body);
}

/* It names the lease that it plans with, since the queue's setting may have been lowered. */
static void renew(struct forwarder *forwarder)
{
    struct call call = call_of("POST", "/v1/queues/%s/renewals", forwarder->consumer.queue);
    json_t *claims = must_exist(json_array());

    for (size_t i = 0; i < forwarder->parallel; i++) {
        if (forwarder->slots[i].busy)
            add_claim(claims, &forwarder->slots[i].push);
    }
    call_query(&call, "lease", format_duration(forwarder->lease_ms).text);
    change_claims(forwarder, &call, claims);
    forwarder->renew_ms = monotonic_ms() + forwarder->lease_ms / 3 + 1;
}

static void release(struct forwarder *forwarder, const struct push *push)
{
    const uint64_t delay_ms = forwarder->backoff_ms
                              << MIN(push->attempt - 1, BACKOFF_DOUBLINGS_MAX);
    struct call call = call_of("POST", "/v1/queues/%s/releases", forwarder->consumer.queue);
    json_t *claims = must_exist(json_array());

    output_remark("message %s, attempt %" PRIu64 ": %s", push->id.text, push->attempt,
                  push->outcome.text);
    add_claim(claims, push);
    call_query(&call, "delay", format_duration(delay_ms).text);
    change_claims(forwarder, &call, claims);
    forwarder->failed_count++;
    /* The consumer seems to be down: do not use up the attempts of the whole queue. */
    if (++forwarder->failures_in_a_row >= forwarder->parallel)
        forwarder->resume_ms = monotonic_ms() + forwarder->backoff_ms;
}

static void tend_slot(struct forwarder *forwarder, struct slot *slot)
{
    if (!slot->push.over && monotonic_ms() >= slot->deadline_ms) {
        slot->deadline_ms = TIME_NEVER;
        push_abort(&slot->push, &forwarder->consumer);
    }
    push_poll(&slot->push);
    if (!slot->push.over)
        return;
    if (slot->push.outcome.code != 0) {
        release(forwarder, &slot->push);
    } else {
        json_array_append_new(forwarder->delivered, json_string(slot->push.id.text));
        forwarder->delivered_count++;
        forwarder->failures_in_a_row = forwarder->resume_ms = 0;
    }
    buffer_free(&slot->push.body);
    slot->busy = false;
    forwarder->busy--;
}

static void send_acks(struct forwarder *forwarder)
{
    const struct call call = call_of("POST", "/v1/queues/%s/acks", forwarder->consumer.queue);
    json_t *body = must_exist(json_pack("{s:O}", "ids", forwarder->delivered));
    char *text = must_exist(json_dumps(body, JSON_COMPACT));

    forwarder->acks_sent = json_array_size(forwarder->delivered);
    errand_start(forwarder, &forwarder->acks, &call, text);
    free(text);
    json_decref(body);
}

static void send_claim(struct forwarder *forwarder)
{
    struct call call = call_of("POST", "/v1/queues/%s/claims", forwarder->consumer.queue);
    struct label max;

    snprintf(max.text, sizeof max.text, "%" PRIu64, forwarder->parallel - forwarder->busy);
    call_query(&call, "max", max.text);
    call_query(&call, "wait", format_duration(forwarder->drain ? 0 : CLAIM_WAIT_MS).text);
    call.timeout_ms += CLAIM_WAIT_MS;
    errand_start(forwarder, &forwarder->claim, &call, "");
}

/* Starts what is due, and returns when to look again. */
static uint64_t send_errands(struct forwarder *forwarder)
{
    const size_t unacknowledged = json_array_size(forwarder->delivered);

    if (forwarder->stopping)
        errand_stop(forwarder, &forwarder->claim);
    if (monotonic_ms() < forwarder->reconnect_ms)
        return forwarder->reconnect_ms;
    if (unacknowledged > 0 && !forwarder->acks.running)
        send_acks(forwarder);
    /* A daemon that has restarted offers again what it has not heard to be delivered. */
    if (forwarder->stopping || forwarder->claim.running || forwarder->busy == forwarder->parallel ||
        unacknowledged > forwarder->parallel ||
        (forwarder->disconnected && unacknowledged + forwarder->busy > 0))
        return TIME_NEVER;
    if (monotonic_ms() < forwarder->resume_ms)
        return forwarder->resume_ms;
    send_claim(forwarder);
    return TIME_NEVER;
}

static void on_transfer_ended(struct forwarder *forwarder, const CURL *handle, CURLcode result)
{
    if (handle == forwarder->claim.handle) {
        on_claimed(forwarder, errand_end(forwarder, &forwarder->claim, result));
    } else if (handle == forwarder->acks.handle) {
        on_acknowledged(forwarder, errand_end(forwarder, &forwarder->acks, result));
    } else {
        for (size_t i = 0; i < forwarder->parallel; i++) {
            if (forwarder->slots[i].push.request == handle)
                push_answered(&forwarder->slots[i].push, &forwarder->consumer, result);
        }
    }
}

/* The first signal lets the pushes finish, and a second ends them. */
static void read_signals(struct forwarder *forwarder)
{
    struct signalfd_siginfo signal;

    while (read(forwarder->signals, &signal, sizeof signal) == sizeof signal) {
        if (signal.ssi_signo == SIGCHLD)
            continue;
        for (size_t i = 0; forwarder->signalled && i < forwarder->parallel; i++)
            forwarder->slots[i].deadline_ms = 0;
        forwarder->stopping = forwarder->signalled = true;
    }
}

static void wait_for_events(struct forwarder *forwarder, uint64_t until_ms)
{
    struct curl_waitfd signals = {.fd = forwarder->signals, .events = CURL_WAIT_POLLIN};
    CURLM *multi = forwarder->consumer.multi;
    const uint64_t began_ms = monotonic_ms();
    int count = 0;

    for (size_t i = 0; i < forwarder->parallel; i++) {
        if (forwarder->slots[i].busy)
            until_ms = MIN(until_ms, MIN(forwarder->slots[i].deadline_ms, forwarder->renew_ms));
    }
    const uint64_t timeout_ms = until_ms - MIN(until_ms, began_ms);
    curl_multi_poll(multi, &signals, 1, (int)MIN(timeout_ms, CLAIM_WAIT_MS), NULL);
    read_signals(forwarder);
    curl_multi_perform(multi, &count);
    for (const CURLMsg *message; (message = curl_multi_info_read(multi, &count)) != NULL;)
        on_transfer_ended(forwarder, message->easy_handle, message->data.result);
}

static void forward(struct forwarder *forwarder)
{
    while (!forwarder->stopping || forwarder->busy + json_array_size(forwarder->delivered) > 0) {
        wait_for_events(forwarder, send_errands(forwarder));
        for (size_t i = 0; i < forwarder->parallel; i++) {
            if (forwarder->slots[i].busy)
                tend_slot(forwarder, &forwarder->slots[i]);
        }
        if (forwarder->busy > 0 && monotonic_ms() >= forwarder->renew_ms)
            renew(forwarder);
    }
}

static int watch_signals(struct forwarder *forwarder, struct error *err)
{
    sigset_t signals;

    /* If it were inherited as ignored, no command could be waited for. */
    signal(SIGCHLD, SIG_DFL);
    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    forwarder->signals = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    if (forwarder->signals < 0)
        return error_set(err, errno, "cannot watch for signals: %s", strerror(errno));
    return 0;
}

static int prepare(struct forwarder *forwarder, struct error *err)
{
    struct command *command = forwarder->command;
    const struct call probe = call_of("POST", "/v1/queues/%s/acks", command->operands[0]);
    json_t *nothing = must_exist(json_pack("{s:[]}", "ids"));
    const bool failed =
        consumer_from_options(&forwarder->consumer, command, err) != 0 ||
        command_number(command, "parallel", 1, PARALLEL_MAX, &forwarder->parallel, err) != 0 ||
        command_duration(command, "backoff", &forwarder->backoff_ms, err) != 0 ||
        client_send_json(command, &probe, nothing, NULL, err) != 0 ||
        watch_signals(forwarder, err) != 0;

    json_decref(nothing);
    return failed ? err->code : 0;
}

static int conclude(const struct forwarder *forwarder, struct error *err)
{
    json_t *report =
        must_exist(json_pack("{s:o, s:o}", "delivered", json_count(forwarder->delivered_count),
                             "failed", json_count(forwarder->failed_count)));

    output_report(forwarder->command, report, NULL);
    json_decref(report);
    if (forwarder->fatal.code != 0)
        return error_set(err, forwarder->fatal.code, "%s", forwarder->fatal.text);
    return forwarder->drain && forwarder->failed_count > 0 ? ERROR_REPORTED : 0;
}

static int run(struct command *command, struct error *err)
{
    struct forwarder forwarder = {
        .command = command,
        .parallel = PARALLEL_DEFAULT,
        .backoff_ms = BACKOFF_DEFAULT_MS,
        .drain = command_option(command, "drain") != NULL,
    };
    int code = prepare(&forwarder, err);

    if (code == 0) {
        forwarder.consumer.multi = must_exist(curl_multi_init());
        forwarder.slots = allocate(forwarder.parallel * sizeof *forwarder.slots);
        forwarder.delivered = must_exist(json_array());
        forward(&forwarder);
        code = conclude(&forwarder, err);
        errand_stop(&forwarder, &forwarder.claim);
        curl_easy_cleanup(forwarder.claim.handle);
        curl_easy_cleanup(forwarder.acks.handle);
        curl_multi_cleanup(forwarder.consumer.multi);
        buffer_free(&forwarder.claim.answer);
        buffer_free(&forwarder.acks.answer);
        json_decref(forwarder.delivered);
        free(forwarder.slots);
        close(forwarder.signals);
    }
    consumer_free(&forwarder.consumer);
    return code;
}

static const struct verb_option options[] = {
    {"exec", "CMD", "run this with sh for each message", 0},
    {"url", "URL", "POST each message here", 0},
    {"header", "LINE", "add a header to each POST; may be repeated", 0},
    {"parallel", "N", "push so many at a time (4)", 'j'},
    {"timeout", "DURATION", "fail a push after so long (10m; 0 for never)", 0},
    {"backoff", "DURATION", "the first wait after a failure; it doubles (1s)", 0},
    {"drain", NULL, "exit once nothing is ready; with 1 if a push failed", 0},
    {0},
};

const struct verb verb_forward = {
    .name = "forward",
    .operands = "QUEUE",
    .summary = "Push a queue's messages to a command or a URL",
    .details =
        "A command gets the body on standard input, and REPLFS_MESSAGE_ID, REPLFS_QUEUE and\n"
        "REPLFS_ATTEMPT in its environment. A URL gets the id as Idempotency-Key. A message\n"
        "is acknowledged after exit status 0 or a 2xx answer, and otherwise tried again\n"
        "until max-attempts. Run it on every node: each delivers its own messages.\n",
    .options = options,
    .operands_min = 1,
    .operands_max = 1,
    .run = run,
};

#include "daemon/peer_client.h"

#include "daemon/refusal.h"
#include "daemon/tls.h"
#include "daemon/transfers.h"
#include "src/cluster/net.h"
#include "src/config/endpoint.h"
#include "src/util/map.h"
#include "src/util/units.h"

#include <stdio.h>
#include <string.h>

/* A burst of calls to one peer shares a few connections, since a handshake costs far more than a
 * wait. A call that has run for a while no longer counts against the burst: it may be held open.
 * Few handshakes run at once, or a peer that is slow for lack of time would be given more to do.
 * For the same reason a small call that times out goes on as an orphan, with no caller: ending it
 * would close its connection, and the next call would need another handshake. */
enum {
    BURST_CALLS_MAX = 16,
    BURST_TIME_MS = 50,
    HANDSHAKES_MAX = 2,
    HANDSHAKE_TIME_MS = 1000,
    ORPHANS_MAX = 8,
    ORPHAN_BODY_SIZE_MAX = 4096,
    PEER_CALLS_MAX = 512,
    SPARE_HANDLES_MAX = 32,
    CONNECTION_IDLE_SECONDS = 60,
    TRANSFER_BUFFER_SIZE = 64 * 1024,
};

/* The calls to one peer. */
struct lane {
    struct peer_client *client;
    struct label pin;
    struct list running;    /* Oldest first. */
    struct list connecting; /* Those of them that have no connection yet. */
    struct list waiting;
    size_t idle_count; /* Connections that ended calls left, unless they have closed since. */
    size_t orphan_count;
    struct timer timer;
};

struct call {
    struct outgoing *outgoing; /* NULL in an orphan. */
    struct lane *lane;
    struct link lane_link;
    struct link connecting_link;
    bool connecting;
    bool accepted; /* The peer's host took the connection, so it may be slow but is in reach. */
    struct link client_link;
    struct timer deadline;
    uint64_t started_ms;
    CURL *handle; /* NULL while it waits. */
    struct buffer answer;
    struct error failure; /* What it ends with at its deadline, if not a timeout. */
};

struct peer_client {
    struct env *env;
    struct event_base *base;
    struct secret seed;
    struct credentials credentials;
    struct transfers *transfers; /* NULL until the first call. */
    struct curl_slist *headers;
    struct map lanes;
    struct list calls;
    CURL *spare_handles[SPARE_HANDLES_MAX];
    size_t spare_count;
    bool cancelling;
};

static CURLcode on_tls_context(UNUSED CURL *handle, void *tls, void *context)
{
    struct call *call = context;

    call->accepted = true;
    return tls_configure(tls, &call->lane->client->credentials) ? CURLE_OK : CURLE_SSL_CERTPROBLEM;
}

static size_t on_answer(char *data, UNUSED size_t one, size_t size, void *context)
{
    struct call *call = context;
    curl_off_t whole_size = 0;

    if (call->answer.size + size > MESSAGE_SIZE_MAX)
        return 0;
    if (call->answer.size == 0 &&
        curl_easy_getinfo(call->handle, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &whole_size) ==
            CURLE_OK &&
        whole_size > 0)
        buffer_reserve(&call->answer, MIN((size_t)whole_size, MESSAGE_SIZE_MAX));
    buffer_put(&call->answer, data, size);
    return size;
}

static void lane_advance(void *context);

static void stop_connecting(struct call *call)
{
    if (call->connecting)
        list_remove(&call->lane->connecting, &call->connecting_link);
    call->connecting = false;
}

// NOLINTNEXTLINE(readability-non-const-parameter): the type is curl's.
static int on_connected(void *context, UNUSED char *host, UNUSED char *own_host, UNUSED int port,
                        UNUSED int own_port)
{
    struct call *call = context;
    struct lane *lane = call->lane;

    call->accepted = true;
    stop_connecting(call);
    /* curl is on the stack, and must not be given another call yet. */
    if (lane->waiting.count > 0)
        timer_start(lane->client->env, &lane->timer, 0, lane_advance, lane);
    return CURL_PREREQFUNC_OK;
}

static CURL *new_handle(struct peer_client *client)
{
    CURL *handle = must_exist(curl_easy_init());

    curl_easy_setopt(handle, CURLOPT_PROXY, "");
    curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(handle, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(handle, CURLOPT_HTTPHEADER, client->headers);
    curl_easy_setopt(handle, CURLOPT_TCP_NODELAY, 1L);
    curl_easy_setopt(handle, CURLOPT_MAXAGE_CONN, (long)CONNECTION_IDLE_SECONDS);
    curl_easy_setopt(handle, CURLOPT_BUFFERSIZE, (long)TRANSFER_BUFFER_SIZE);
    curl_easy_setopt(handle, CURLOPT_MAXFILESIZE_LARGE, (curl_off_t)MESSAGE_SIZE_MAX);
    curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, on_answer);
    curl_easy_setopt(handle, CURLOPT_PREREQFUNCTION, on_connected);
    curl_easy_setopt(handle, CURLOPT_DNS_CACHE_TIMEOUT, 5L);
#if LIBCURL_VERSION_NUM >= 0x075700
    /* Or giving up on a call would block the loop until its name lookup ends. */
    curl_easy_setopt(handle, CURLOPT_QUICK_EXIT, 1L);
#endif
    /* The pinned key takes the place of authorities and host names. */
    curl_easy_setopt(handle, CURLOPT_SSL_VERIFYPEER, 0L);
    curl_easy_setopt(handle, CURLOPT_SSL_VERIFYHOST, 0L);
    curl_easy_setopt(handle, CURLOPT_CAINFO, NULL);
    curl_easy_setopt(handle, CURLOPT_CAPATH, NULL);
    curl_easy_setopt(handle, CURLOPT_SSL_SESSIONID_CACHE, 0L);
    curl_easy_setopt(handle, CURLOPT_SSL_CTX_FUNCTION, on_tls_context);
    return handle;
}

static void start(struct call *call)
{
    struct lane *lane = call->lane;
    struct peer_client *client = lane->client;
    const struct outgoing *outgoing = call->outgoing;
    CURL *handle =
        client->spare_count > 0 ? client->spare_handles[--client->spare_count] : new_handle(client);
    char url[2 * ADDRESS_SIZE_MAX];

    snprintf(url, sizeof url, "https://%s/peer/v%d/%s", outgoing->address, PROTOCOL_VERSION,
             outgoing->route);
    if (curl_easy_setopt(handle, CURLOPT_PINNEDPUBLICKEY, lane->pin.text) != CURLE_OK)
        must_exist(NULL);
    curl_easy_setopt(handle, CURLOPT_URL, url);
    curl_easy_setopt(handle, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)outgoing->body.size);
    if (curl_easy_setopt(handle,
                         outgoing->body.size <= ORPHAN_BODY_SIZE_MAX ? CURLOPT_COPYPOSTFIELDS
                                                                     : CURLOPT_POSTFIELDS,
                         outgoing->body.size > 0 ? (const char *)outgoing->body.data : "") !=
        CURLE_OK)
        must_exist(NULL);
    curl_easy_setopt(handle, CURLOPT_WRITEDATA, call);
    curl_easy_setopt(handle, CURLOPT_SSL_CTX_DATA, call);
    curl_easy_setopt(handle, CURLOPT_PREREQDATA, call);
    curl_easy_setopt(handle, CURLOPT_PRIVATE, call);
    call->handle = handle;
    call->started_ms = env_now_ms(client->env);
    call->connecting = true;
    list_append(&lane->running, &call->lane_link);
    list_append(&lane->connecting, &call->connecting_link);
    transfers_add(client->transfers, handle);
    lane->idle_count = call->connecting || lane->idle_count == 0 ? 0 : lane->idle_count - 1;
}

/* The link that is `count` from the end, or NULL if the list is shorter. */
static struct link *from_end(const struct list *list, size_t count)
{
    struct link *at = list->count >= count ? list->last : NULL;

    for (size_t i = 1; at != NULL && i < count; i++)
        at = at->previous;
    return at;
}

/* Doubles with each further handshake that the peer has accepted and not finished. */
static uint64_t handshake_time_ms(const struct lane *lane)
{
    size_t accepted = 0;

    list_each (at, &lane->connecting)
        accepted += CONTAINER_OF(at, struct call, connecting_link)->accepted;
    return (uint64_t)HANDSHAKE_TIME_MS
           << (MIN(MAX(accepted, HANDSHAKES_MAX), ORPHANS_MAX) - HANDSHAKES_MAX);
}

/* How long until the lane may start another call, or TIME_NEVER if one has to end first. */
static uint64_t lane_delay_ms(const struct lane *lane)
{
    struct link *in_burst = from_end(&lane->running, BURST_CALLS_MAX);
    struct link *in_handshake = from_end(&lane->connecting, HANDSHAKES_MAX);
    const uint64_t now_ms = env_now_ms(lane->client->env);
    uint64_t due_ms = now_ms;

    if (lane->running.count >= PEER_CALLS_MAX)
        return TIME_NEVER;
    if (lane->idle_count > 0)
        return 0;
    if (in_burst != NULL)
        due_ms =
            MAX(due_ms, CONTAINER_OF(in_burst, struct call, lane_link)->started_ms + BURST_TIME_MS);
    if (in_handshake != NULL)
        due_ms = MAX(due_ms, CONTAINER_OF(in_handshake, struct call, connecting_link)->started_ms +
                                 handshake_time_ms(lane));
    return due_ms - now_ms;
}

static void lane_advance(void *context)
{
    struct lane *lane = context;
    struct env *env = lane->client->env;

    timer_stop(env, &lane->timer);
    while (lane->waiting.count > 0 && !lane->client->cancelling) {
        const uint64_t delay_ms = lane_delay_ms(lane);
        if (delay_ms > 0) {
            if (delay_ms != TIME_NEVER)
                timer_start(env, &lane->timer, delay_ms, lane_advance, lane);
            return;
        }
        start(CONTAINER_OF(list_pop(&lane->waiting), struct call, lane_link));
    }
}

static struct lane *lane_to(struct peer_client *client, const struct public_key *to)
{
    struct lane *lane = map_get(&client->lanes, BYTES_OF(*to));

    if (lane == NULL) {
        lane = allocate(sizeof *lane);
        *lane = (struct lane){.client = client, .pin = tls_pin(to)};
        map_put(&client->lanes, BYTES_OF(*to), lane);
    }
    return lane;
}

/* Its transfer, if it had one, has been removed. */
static void end(struct call *call, bool answered, const struct error *err)
{
    struct lane *lane = call->lane;
    struct peer_client *client = lane->client;

    timer_stop(client->env, &call->deadline);
    stop_connecting(call);
    lane->idle_count += answered;
    lane->orphan_count -= call->outgoing == NULL;
    list_remove(&client->calls, &call->client_link);
    if (call->failure.code == 0)
        list_remove(call->handle != NULL ? &lane->running : &lane->waiting, &call->lane_link);
    if (call->handle != NULL && client->spare_count < SPARE_HANDLES_MAX)
        client->spare_handles[client->spare_count++] = call->handle;
    else if (call->handle != NULL)
        curl_easy_cleanup(call->handle);
    lane_advance(lane);
    if (call->outgoing != NULL)
        call->outgoing->done(call->outgoing, answered, err,
                             err == NULL && call->answer.size > 0 ? buffer_slice(&call->answer)
                                                                  : slice_text(""));
    buffer_free(&call->answer);
    free(call);
}

static void abandon(struct call *call, const struct error *err)
{
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misses that an ended call leaves the list.
    if (call->handle != NULL)
        transfers_remove(call->lane->client->transfers, call->handle);
    end(call, false, err);
}

static void on_deadline(void *context)
{
    struct call *call = context;
    struct lane *lane = call->lane;
    struct outgoing *outgoing = call->outgoing;
    struct error err = call->failure;

    if (outgoing != NULL && err.code == 0)
        error_set(&err, ETIMEDOUT, "%s did not answer within %s", outgoing->address,
                  format_duration(outgoing->timeout_ms).text);
    if (outgoing == NULL || outgoing->body.size > ORPHAN_BODY_SIZE_MAX || call->handle == NULL ||
        !call->accepted || lane->orphan_count == ORPHANS_MAX) {
        abandon(call, &err);
        return;
    }
    call->outgoing = NULL;
    lane->orphan_count++;
    timer_start(lane->client->env, &call->deadline, OUTGOING_LATE_MS_MAX, on_deadline, call);
    outgoing->done(outgoing, false, &err, slice_text(""));
}

static const char *cause_of(CURL *handle, CURLcode result)
{
    long system_code = 0;

    curl_easy_getinfo(handle, CURLINFO_OS_ERRNO, &system_code);
    switch (result) {
    case CURLE_COULDNT_CONNECT:
        return strerror(system_code != 0 ? (int)system_code : EHOSTUNREACH);
    case CURLE_COULDNT_RESOLVE_HOST:
        return "the host name is unknown";
    case CURLE_SSL_PINNEDPUBKEYNOTMATCH:
        return "another node answers there";
    case CURLE_SSL_CONNECT_ERROR:
        return "what answers there is no replfs peer";
    case CURLE_WRITE_ERROR:
    case CURLE_FILESIZE_EXCEEDED:
        return "the answer is too large";
    case CURLE_GOT_NOTHING:
    case CURLE_PARTIAL_FILE:
    case CURLE_RECV_ERROR:
    case CURLE_SEND_ERROR:
        return "the connection broke";
    default:
        return curl_easy_strerror(result);
    }
}

static void on_finished(CURL *handle, CURLcode result)
{
    char *context = NULL;
    long status = 0;
    struct error err;

    curl_easy_getinfo(handle, CURLINFO_PRIVATE, &context);
    curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &status);
    struct call *call = (struct call *)(void *)context;
    if (call->outgoing == NULL) {
        end(call, result == CURLE_OK, NULL);
        return;
    }
    if (result != CURLE_OK)
        error_set(&err, EHOSTUNREACH, "cannot reach %s: %s", call->outgoing->address,
                  cause_of(handle, result));
    else if (status != 200)
        refusal_parse(status, buffer_slice(&call->answer), &err);
    end(call, result == CURLE_OK, result == CURLE_OK && status == 200 ? NULL : &err);
}

static void set_up(struct peer_client *client)
{
    /* An empty value takes away a header that curl would add; Expect would cost a round trip. */
    static const char *const unwanted[] = {"Expect:", "Accept:", "Content-Type:"};

    client->credentials = credentials_of_node(&client->seed);
    client->transfers = transfers_new(client->base, on_finished);
    for (size_t i = 0; i < COUNT_OF(unwanted); i++)
        client->headers = must_exist(curl_slist_append(client->headers, unwanted[i]));
}

void peer_client_send(struct peer_client *client, struct outgoing *outgoing)
{
    struct call *call = allocate(sizeof *call);
    struct endpoint address;

    if (client->transfers == NULL)
        set_up(client);
    call->outgoing = outgoing;
    call->lane = lane_to(client, &outgoing->to);
    list_append(&client->calls, &call->client_link);
    /* The address came from another node, and must not be able to reshape the URL. */
    if (endpoint_parse(outgoing->address, &address, NULL) != 0 || endpoint_is_wildcard(&address)) {
        error_set(&call->failure, EHOSTUNREACH, "'%s' is no address to call",
                  shown(outgoing->address).text);
        timer_start(client->env, &call->deadline, 0, on_deadline, call);
        return;
    }
    timer_start(client->env, &call->deadline, outgoing->timeout_ms, on_deadline, call);
    list_append(&call->lane->waiting, &call->lane_link);
    lane_advance(call->lane);
}

void peer_client_cancel(struct peer_client *client)
{
    struct error err;

    error_set(&err, ECANCELED, "the daemon is stopping");
    client->cancelling = true;
    while (client->calls.count > 0)
        abandon(CONTAINER_OF(client->calls.first, struct call, client_link), &err);
    client->cancelling = false;
}

struct peer_client *peer_client_new(struct env *env, struct event_base *base,
                                    const struct secret *seed)
{
    struct peer_client *client = allocate(sizeof *client);

    *client = (struct peer_client){.env = env, .base = base, .seed = *seed};
    return client;
}

static void lane_free(void *value)
{
    struct lane *lane = value;

    timer_stop(lane->client->env, &lane->timer);
    free(lane);
}

void peer_client_free(struct peer_client *client)
{
    while (client->spare_count > 0)
        curl_easy_cleanup(client->spare_handles[--client->spare_count]);
    if (client->transfers != NULL)
        transfers_free(client->transfers);
    curl_slist_free_all(client->headers);
    credentials_free(&client->credentials);
    map_clear(&client->lanes, lane_free);
    explicit_bzero(&client->seed, sizeof client->seed);
    free(client);
}

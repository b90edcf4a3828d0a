#include "daemon/transfers.h"

#include "src/util/memory.h"

enum {
    KEPT_CONNECTIONS_MAX = 256
};

struct transfers {
    struct event_base *base;
    CURLM *multi;
    struct event *timeout;
    struct event *collection;
    void (*finished)(CURL *, CURLcode);
};

static void collect(UNUSED evutil_socket_t fd, UNUSED short what, void *context)
{
    struct transfers *transfers = context;
    const CURLMsg *message = NULL;
    int left = 0;

    while ((message = curl_multi_info_read(transfers->multi, &left)) != NULL) {
        CURL *handle = message->easy_handle;
        const CURLcode result = message->data.result;
        transfers_remove(transfers, handle);
        transfers->finished(handle, result);
    }
}

static void act(struct transfers *transfers, curl_socket_t fd, int readiness)
{
    int running = 0;

    curl_multi_socket_action(transfers->multi, fd, readiness, &running);
    event_active(transfers->collection, EV_TIMEOUT, 1);
}

static void on_ready(evutil_socket_t fd, short what, void *context)
{
    act(context, fd,
        ((what & EV_READ) != 0 ? CURL_CSELECT_IN : 0) |
            ((what & EV_WRITE) != 0 ? CURL_CSELECT_OUT : 0));
}

static void on_timeout(UNUSED evutil_socket_t fd, UNUSED short what, void *context)
{
    act(context, CURL_SOCKET_TIMEOUT, 0);
}

static int watch_socket(UNUSED CURL *handle, curl_socket_t fd, int wanted, void *context,
                        void *old_watch)
{
    struct transfers *transfers = context;
    const int events = ((wanted & CURL_POLL_IN) != 0 ? EV_READ : 0) |
                       ((wanted & CURL_POLL_OUT) != 0 ? EV_WRITE : 0);
    struct event *watch = NULL;

    if (wanted != CURL_POLL_REMOVE && events != 0) {
        watch = must_exist(
            event_new(transfers->base, fd, (short)(events | EV_PERSIST), on_ready, transfers));
        event_add(watch, NULL);
    }
    if (old_watch != NULL)
        event_free(old_watch);
    if (wanted != CURL_POLL_REMOVE)
        curl_multi_assign(transfers->multi, fd, watch);
    return 0;
}

static int set_timeout(UNUSED CURLM *multi, long delay_ms, void *context)
{
    struct transfers *transfers = context;
    const struct timeval delay = {.tv_sec = delay_ms / 1000, .tv_usec = delay_ms % 1000 * 1000};

    if (delay_ms < 0)
        event_del(transfers->timeout);
    else
        event_add(transfers->timeout, &delay);
    return 0;
}

struct transfers *transfers_new(struct event_base *base, void (*finished)(CURL *, CURLcode))
{
    struct transfers *transfers = allocate(sizeof *transfers);

    curl_global_init(CURL_GLOBAL_DEFAULT);
    transfers->base = base;
    transfers->finished = finished;
    transfers->timeout = must_exist(event_new(base, -1, 0, on_timeout, transfers));
    transfers->collection = must_exist(event_new(base, -1, 0, collect, transfers));
    transfers->multi = must_exist(curl_multi_init());
    curl_multi_setopt(transfers->multi, CURLMOPT_SOCKETFUNCTION, watch_socket);
    curl_multi_setopt(transfers->multi, CURLMOPT_SOCKETDATA, transfers);
    curl_multi_setopt(transfers->multi, CURLMOPT_TIMERFUNCTION, set_timeout);
    curl_multi_setopt(transfers->multi, CURLMOPT_TIMERDATA, transfers);
    curl_multi_setopt(transfers->multi, CURLMOPT_MAXCONNECTS, (long)KEPT_CONNECTIONS_MAX);
    curl_multi_setopt(transfers->multi, CURLMOPT_PIPELINING, (long)CURLPIPE_NOTHING);
    return transfers;
}

void transfers_free(struct transfers *transfers)
{
    curl_multi_cleanup(transfers->multi);
    event_free(transfers->timeout);
    event_free(transfers->collection);
    free(transfers);
    curl_global_cleanup();
}

void transfers_add(struct transfers *transfers, CURL *handle)
{
    if (curl_multi_add_handle(transfers->multi, handle) != CURLM_OK)
        must_exist(NULL);
    act(transfers, CURL_SOCKET_TIMEOUT, 0);
}

void transfers_remove(struct transfers *transfers, CURL *handle)
{
    curl_multi_remove_handle(transfers->multi, handle);
}

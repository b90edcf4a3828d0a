/* libcurl's multi interface on the event loop. */
#pragma once

#include <curl/curl.h>
#include <event2/event.h>

struct transfers;

/* `finished` is called from the loop, with the handle already removed. */
struct transfers *transfers_new(struct event_base *base, void (*finished)(CURL *, CURLcode));
void transfers_free(struct transfers *transfers);

/* Sends what it can at once, without waiting for the loop's next turn. */
void transfers_add(struct transfers *transfers, CURL *handle);
/* Gives up a transfer that has not finished. */
void transfers_remove(struct transfers *transfers, CURL *handle);

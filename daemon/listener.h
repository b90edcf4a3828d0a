/* Listening TCP sockets. */
#pragma once

#include "src/util/error.h"

#include <stddef.h>

enum {
    LISTENERS_MAX = 8
};

/* One for each address that a host name has. Zeroed is none. */
struct listeners {
    int fds[LISTENERS_MAX];
    size_t count;
};

/* Listens on `address`, the value of the setting `setting`, which errors name. Connections come
 * without Nagle's algorithm, and end by themselves if the other machine vanishes. */
int listeners_open(struct listeners *listeners, const char *setting, const char *address,
                   struct error *err);
void listeners_close(struct listeners *listeners);

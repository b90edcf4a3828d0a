/* A real loop and one TLS server on loopback, on a clock that a test can put forward. */
#pragma once

#include "daemon/loop.h"
#include "daemon/server_private.h"
#include "daemon/tls.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define RIG_BODY_SIZE_MAX (8 * MIB)
#define RIG_TOKEN "Bearer known"

enum {
    RIG_CONNECTIONS_MAX = 200,
    RIG_HELD_MAX = 64,
};

/* The server echoes the body, unless the path ends in /hold. It knows the loop's own key, and
 * callers that send RIG_TOKEN. */
struct rig {
    struct loop *loop;
    struct env *env;
    struct server *server;
    struct public_key server_key;
    struct public_key client_key;
    uint16_t port;
    char address[32];

    size_t request_count;
    struct public_key last_caller;
    struct connection *held[RIG_HELD_MAX];
    size_t held_count;
    size_t peak_input_size;
};

int rig_setup(void **state);
int rig_teardown(void **state);
#define RIG_TEST(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

/* A socket bound to a free port of loopback, which refuses connections and keeps others off it. */
int rig_reserve_port(uint16_t *port);

/* Handles what is ready; fails the test once it has had to wait for too long. */
void rig_turn(struct rig *rig);
#define RIG_UNTIL(rig, condition) \
    while (!(condition))          \
    rig_turn(rig)
/* Puts the clock forward and fires what is then due. */
void rig_skip(struct rig *rig, uint64_t time_ms);

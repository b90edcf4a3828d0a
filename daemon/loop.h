/* The event loop, and the real `struct env` on top of it. */
#pragma once

#include "src/util/env.h"

#include <event2/event.h>

struct loop;

/* `seed` is the node's, for the key that it proves to the peers that it calls. */
int loop_open(struct loop **out, const struct secret *seed, struct error *err);
/* The environment is drained, and no event of another module is left. */
void loop_close(struct loop *loop);

struct env *loop_env(struct loop *loop);
struct event_base *loop_base(const struct loop *loop);

/* Waits until something is ready, handles all that is, then fires the timers that are due. */
void loop_turn(struct loop *loop);

/* The kernel's random bytes, for use before there is a loop. */
void loop_random(void *out, size_t size);

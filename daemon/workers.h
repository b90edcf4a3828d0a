/* The worker threads, and the way their finished jobs come back to the loop. */
#pragma once

#include "src/util/env.h"

#include <event2/event.h>

struct workers;

int workers_start(struct workers **out, struct event_base *base, struct error *err);
/* No job is left. */
void workers_stop(struct workers *workers);

void workers_submit(struct workers *workers, enum worker worker, struct job *job);
/* Waits for a job to finish and calls its `done`. False if there is none to wait for. */
bool workers_finish_one(struct workers *workers);

/* Waiting for a put or delete to arrive on a node, woken by its commit. */
#pragma once

#include "src/kv/state.h"

void waits_open(struct kv *kv);
void waits_stop(struct kv *kv);
void waits_close(struct kv *kv);

/* Calls `arrived` once `peer`, which may be this node, has stored what `mark` names, or with an
 * error after `timeout_ms`; never from inside this call. Fails with EAGAIN if too many wait. */
int waits_start(const struct kv_key *key, struct kv_mark mark, struct peer *peer,
                uint64_t timeout_ms, net_answered *arrived, void *context, struct error *err);

/* The key's record on disk is now this. */
void waits_wake(const struct kv_key *key, const struct kv_record *record);

/* Lending dots.
 *
 * A clock's entry stands for all earlier dots of its actor, so whoever makes the next dot on a key
 * must know them all. Only a node that stores the key does. It therefore lends the dot along with
 * its record, to itself or to the node that a client called, and lends no other of that actor on
 * that key until it has stored the put. The put itself is then a plain merge, which goes to every
 * holder at once and is harmless if it comes late or twice.
 *
 * An actor is drawn from a random seed, the partition's generation and a lane. Puts of one key
 * through several nodes at once get a lane each. The generation moves on whenever this node may
 * have lost sight of a dot. The seed is never stored, so that no restart, wipe, restore or clone
 * can repeat a dot; sweep.c takes the old actors out of the clocks. */
#pragma once

#include "src/kv/state.h"

enum {
    LOAN_DOTS_MAX = 64
};

void loans_open(struct kv *kv);
void loans_close(struct kv *kv);

/* The first of `count` dots in a row, or a zeroed one if too many are out. Send it with the record
 * as it is on disk now. */
struct dot loans_lend(const struct kv_key *key, size_t count);
/* Ends the key's loans that `clock` covers: they are stored, or will not be used. */
void loans_settle(const struct kv_key *key, const struct dots *clock);
/* Retires the actors of a partition. */
void loans_renew(struct kv_store *store, size_t partition);
/* Gives up on the loans that are overdue. */
void loans_expire(struct kv *kv);

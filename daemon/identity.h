/* STORE/identity: the seed of the node's key, which is the node. One line of text:
 * "replfs-identity", the version 1, the seed in hex, and the first 8 bytes of its SHA-256 in hex.
 */
#pragma once

#include "src/util/crypto.h"
#include "src/util/error.h"

/* Reads the seed, or makes one for a new store. The caller holds the store's lock. */
int identity_load(const char *store, struct secret *seed, struct error *err);

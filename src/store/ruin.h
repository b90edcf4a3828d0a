/* A ruined database of a data store, opened for salvage. Its readable rows are first copied into a
 * temporary database, so that those who salvage use plain queries and meet no bad page. */
#pragma once

#include "src/store/store.h"

struct ruin;

/* The first ruin of `store` that waits to be salvaged, or NULL. */
struct ruin *ruin_next(struct store *store);
const char *ruin_path(const struct ruin *ruin);
uint64_t ruin_bytes(const struct ruin *ruin);

/* Makes the temporary database, in steps on the disk worker. Fails with ECANCELED once `*stop` is
 * set. */
void ruin_read(struct ruin *ruin, const bool *stop, struct completion completion);
/* After ruin_read: a connection for the loop. It also has the table of memo.h. */
struct sql *ruin_rows(struct ruin *ruin);

/* Removes the temporary database. Unless `salvaged`, ruin_next gives this ruin again, also after a
 * restart. The ruin's own files always stay. */
void ruin_close(struct ruin *ruin, bool salvaged);

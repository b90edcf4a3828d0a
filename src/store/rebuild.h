/* Copies every readable row of a ruined database into a sound one with the same tables. */
#pragma once

#include "src/store/database.h"

struct rebuild;

/* Fails with EPROTONOSUPPORT if the ruin has another version of the schema than `target`. */
int rebuild_start(struct rebuild **out, const char *ruin_path, struct database *target,
                  struct error *err);
/* Copies a bounded amount in one transaction; sets `more` if any is left. */
int rebuild_step(struct rebuild *rebuild, bool *more, struct error *err);
/* Tells the operator how much was readable. */
void rebuild_note(const struct rebuild *rebuild, struct env *env, const char *ruin_path);
/* Accepts NULL. */
void rebuild_free(struct rebuild *rebuild);

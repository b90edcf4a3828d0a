/* A record as the routes show it. */
#pragma once

#include "src/log/view.h"

/* Number, address, predecessor, time and, as api_set_bytes puts it, body. The record was read with
 * its hashes. */
json_t *record_json(const struct record *record);

/* Sets "file" in `object` to the path of `file`, or to null if a hole or damage hides its name.
 * Fails only with EAGAIN. */
int record_json_name_file(json_t *object, const struct view *view, uint64_t file,
                          struct need *need);

/* The table of members, which `peers` and `status` both show. */
#pragma once

#include <jansson.h>

void peers_print(const json_t *peers);

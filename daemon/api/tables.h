/* The route tables, each defined in the file of its name and listed in api.c. */
#pragma once

#include "daemon/http.h"

extern const struct http_route record_routes[], follow_routes[], head_routes[], kv_routes[],
    queue_routes[], status_routes[], member_routes[], directory_routes[], history_routes[],
    verify_routes[], bundle_routes[], key_routes[], token_routes[];

/* /metrics, in Prometheus's text format, and /healthz. */
#pragma once

#include "daemon/http.h"

extern const struct http_route metrics_routes[];

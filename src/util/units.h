/* Numbers, sizes, durations and times as people type them. Parsers ignore letter case and white
 * space at the ends, and fail with EINVAL, quoting the value and showing a good one. */
#pragma once

#include "src/util/text.h"

/* Decimal digits alone, from `min` to `max`. */
int parse_number(const char *text, uint64_t min, uint64_t max, uint64_t *out, struct error *err);
/* 4096, 10K, 10M, 10MiB, 1.5G (powers of 1,024); 10MB (powers of 1,000). */
int parse_size(const char *text, uint64_t *bytes, struct error *err);
/* 500ms, 3s, 1.5h, 1h30m, 30d, 2w; at most 100 years. Only 0 may go without a unit. */
int parse_duration(const char *text, uint64_t *ms, struct error *err);
/* yes, no, true, false, on, off, 1, 0. */
int parse_bool(const char *text, bool *out, struct error *err);
/* ISO 8601: a date, or a date and time with optional fraction and zone; local time without one. */
int parse_time(const char *text, int64_t *wall_ns, struct error *err);

/* Exact, so that the parsers give the same value back: 100M, 90s. */
struct label format_size(uint64_t bytes);
struct label format_duration(uint64_t ms);
/* ISO 8601 in UTC, with nanoseconds. */
struct label format_time(int64_t wall_ns);

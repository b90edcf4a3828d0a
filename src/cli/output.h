/* What the command prints: results on standard output, remarks and progress on standard error.
 * Strings in the daemon's JSON are escaped already, and safe on a terminal. */
#pragma once

#include "src/cli/command.h"

enum colour {
    COLOUR_NONE,
    COLOUR_BOLD,
    COLOUR_GREEN,
    COLOUR_YELLOW,
    COLOUR_RED,
};

/* Prints in colour if standard output is a terminal and NO_COLOR is unset or empty. */
void output_coloured(enum colour colour, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
/* Prints `report` as JSON with --json, else through `print`, which may be NULL. */
void output_report(const struct command *command, const json_t *report,
                   void (*print)(const json_t *report));
/* One line on standard error, after "replfs: ". */
void output_remark(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Redraws the line of progress, a few times a second at most, if standard error is a terminal. */
void progress_show(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Wipes that line. The functions above do so themselves. */
void progress_clear(void);

uint64_t monotonic_ms(void);

/* Fields of a report; one that is absent is "", 0 or false. An array counts its items. */
const char *field_text(const json_t *object, const char *key);
uint64_t field_count(const json_t *object, const char *key);
bool field_flag(const json_t *object, const char *key);

/* Cut to fit. */
struct label label_of(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Rounded for people: 1.5 MiB; 3 h 20 min. */
struct label rounded_size(uint64_t bytes);
struct label rounded_duration(uint64_t ms);
/* "1 record", "2 records". */
struct label counted(uint64_t count, const char *noun);
/* "record 7", "records 7-9". */
struct label record_range(uint64_t first, uint64_t last);

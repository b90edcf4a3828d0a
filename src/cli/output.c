#include "src/cli/output.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define WIPE_LINE "\r\033[K"

enum {
    PROGRESS_INTERVAL_MS = 100,
    COLUMNS_DEFAULT = 80,
};

/* When the line of progress was drawn; 0 while none is on the screen. */
static uint64_t progress_drawn_ms;

uint64_t monotonic_ms(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000 + (uint64_t)now.tv_nsec / 1000000;
}

static bool is_capable_terminal(int fd)
{
    const char *terminal = getenv("TERM");

    return isatty(fd) && (terminal == NULL || strcmp(terminal, "dumb") != 0);
}

void output_coloured(enum colour colour, const char *format, ...)
{
    static const int codes[] = {
        [COLOUR_BOLD] = 1, [COLOUR_GREEN] = 32, [COLOUR_YELLOW] = 33, [COLOUR_RED] = 31};
    const char *refusal = getenv("NO_COLOR");
    const bool coloured = colour != COLOUR_NONE && (refusal == NULL || refusal[0] == '\0') &&
                          is_capable_terminal(STDOUT_FILENO);
    va_list arguments;

    progress_clear();
    if (coloured)
        printf("\033[%dm", codes[colour]);
    va_start(arguments, format);
    vprintf(format, arguments);
    va_end(arguments);
    if (coloured)
        fputs("\033[0m", stdout);
}

void output_report(const struct command *command, const json_t *report,
                   void (*print)(const json_t *report))
{
    progress_clear();
    if (command->json) {
        json_dumpf(report, stdout, JSON_INDENT(2));
        putchar('\n');
    } else if (print != NULL) {
        print(report);
    }
}

void output_remark(const char *format, ...)
{
    char text[4096];
    va_list arguments;

    progress_clear();
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    fflush(stdout);
    fprintf(stderr, "replfs: %s\n", text);
}

void progress_show(const char *format, ...)
{
    struct winsize window = {0};
    char text[256];
    va_list arguments;

    if ((progress_drawn_ms != 0 && monotonic_ms() - progress_drawn_ms < PROGRESS_INTERVAL_MS / 2) ||
        !is_capable_terminal(STDERR_FILENO))
        return;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    /* A line that wrapped could not be wiped. */
    ioctl(STDERR_FILENO, TIOCGWINSZ, &window);
    fprintf(stderr, WIPE_LINE "%.*s", (window.ws_col > 0 ? window.ws_col : COLUMNS_DEFAULT) - 1,
            text);
    progress_drawn_ms = monotonic_ms();
}

void progress_clear(void)
{
    if (progress_drawn_ms != 0)
        fputs(WIPE_LINE, stderr);
    progress_drawn_ms = 0;
}

const char *field_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));

    return text != NULL ? text : "";
}

uint64_t field_count(const json_t *object, const char *key)
{
    const json_t *value = json_object_get(object, key);

    return json_is_array(value) ? json_array_size(value) : (uint64_t)json_integer_value(value);
}

bool field_flag(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

struct label label_of(const char *format, ...)
{
    struct label label;
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(label.text, sizeof label.text, format, arguments);
    va_end(arguments);
    return label;
}

struct label rounded_size(uint64_t bytes)
{
    static const char *const units[] = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    double amount = (double)bytes / (double)KIB;
    size_t unit = 0;

    if (bytes < KIB)
        return label_of("%" PRIu64 " B", bytes);
    for (; amount >= (double)KIB; unit++)
        amount /= (double)KIB;
    return label_of("%.1f %s", amount, units[unit]);
}

struct label rounded_duration(uint64_t ms)
{
    const uint64_t minutes = ms / 60000;
    const uint64_t hours = minutes / 60;

    if (minutes == 0)
        return label_of("%" PRIu64 " s", ms / 1000);
    if (hours == 0)
        return label_of("%" PRIu64 " min", minutes);
    if (hours < 48)
        return label_of("%" PRIu64 " h %" PRIu64 " min", hours, minutes % 60);
    return counted(hours / 24, "day");
}

struct label counted(uint64_t count, const char *noun)
{
    const bool sibilant = slice_ends_with(slice_text(noun), slice_text("ch"));
    const char *plural = sibilant ? "es" : "s";

    return label_of("%" PRIu64 " %s%s", count, noun, count == 1 ? "" : plural);
}

struct label record_range(uint64_t first, uint64_t last)
{
    if (first == last)
        return label_of("record %" PRIu64, first);
    return label_of("records %" PRIu64 "-%" PRIu64, first, last);
}

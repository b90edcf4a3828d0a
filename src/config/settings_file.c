/* STORE/replfs.conf. Lines go to inih one at a time, so that an indented line never continues the
 * one before it and saving can tell which line holds which setting. */
#include "src/config/settings.h"

#include "src/config/file.h"
#include "src/config/store_path.h"

#include <iconv.h>
#include <ini.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#define SETTINGS_SIZE_MAX (64 * KIB)

/* Debian's inih lets its limit of 200 bytes a line be raised; other builds lack the variable. */
extern int ini_max_line __attribute__((weak)); // NOLINT(readability-redundant-declaration)

struct line {
    struct slice text;
    bool given;
    bool too_long;
    char *name; /* NULL for a blank line, a comment or a section. */
    char *value;
};

static bool convert_utf16(struct slice text, struct buffer *out)
{
    iconv_t converter = iconv_open("UTF-8", "UTF-16");
    size_t room = text.size * 2;
    char *from = duplicate(text.data, text.size);
    char *next = from;
    char *to = (char *)buffer_reserve(out, room);
    const bool opened = (intptr_t)converter != -1;
    const bool converted = opened && iconv(converter, &next, &text.size, &to, &room) != (size_t)-1;

    out->size = (size_t)(to - (char *)out->data);
    if (opened)
        iconv_close(converter);
    free(from);
    return converted;
}

/* Gives the text as UTF-8 without a byte-order mark. */
static int decode(struct slice text, const char *file_name, struct buffer *out, struct error *err)
{
    const struct slice mark = slice_text("\xEF\xBB\xBF");
    bool valid = true;

    if (slice_starts_with(text, slice_text("\xFF\xFE")) ||
        slice_starts_with(text, slice_text("\xFE\xFF")))
        valid = convert_utf16(text, out);
    else if (slice_starts_with(text, mark))
        buffer_put_slice(out, slice_part(text, mark.size, text.size - mark.size));
    else
        buffer_put_slice(out, text);
    if (!valid || strlen(buffer_text(out)) != out->size)
        return error_set(err, EINVAL, "%s is not text; save it as UTF-8", shown(file_name).text);
    /* Text copied from a web page has no-break spaces. */
    for (char *at = (char *)out->data; at != NULL && (at = strstr(at, "\xC2\xA0")) != NULL;)
        memset(at, ' ', 2);
    return 0;
}

/* Takes the next line off `rest`. Lines end in LF, CRLF or CR. */
static struct slice next_line(struct slice *rest)
{
    size_t size = 0;

    while (size < rest->size && rest->data[size] != '\n' && rest->data[size] != '\r')
        size++;
    const struct slice line = slice_part(*rest, 0, size);
    *rest = slice_part(*rest, size, rest->size - size);
    const size_t ending = slice_starts_with(*rest, slice_text("\r\n")) ? 2 : MIN(rest->size, 1);
    *rest = slice_part(*rest, ending, rest->size - ending);
    return line;
}

static char *give_line(char *to, int room, void *context)
{
    struct line *line = context;

    line->too_long = line->text.size + 3 > (size_t)room;
    if (line->given || line->too_long || line->text.size == 0)
        return NULL;
    line->given = true;
    snprintf(to, (size_t)room, "%.*s", (int)line->text.size, (const char *)line->text.data);
    return to;
}

/* inih knows neither quotes nor a comment that begins with # after a value. */
static char *bare_value(const char *value)
{
    const char *quote = value[0] == '"' || value[0] == '\'' ? strchr(value + 1, value[0]) : NULL;
    size_t size = 0;

    if (quote != NULL) {
        const char after = quote[1 + strspn(quote + 1, " \t")];
        if (after == '\0' || after == '#')
            return duplicate(value + 1, (size_t)(quote - value - 1));
    }
    while (value[size] != '\0' &&
           (value[size] != '#' || (size > 0 && strchr(" \t", value[size - 1]) == NULL)))
        size++;
    return duplicate(value, size);
}

static int take_pair(void *context, UNUSED const char *section, const char *name, const char *value)
{
    struct line *line = context;

    line->name = duplicate(name, strlen(name));
    line->value = bare_value(value != NULL ? value : "");
    return 1;
}

static int line_parse(struct line *line, struct slice text, struct error *err)
{
    *line = (struct line){.text = text_trim(text)};
    if (slice_starts_with(line->text, slice_text("#")) ||
        slice_starts_with(line->text, slice_text(";")))
        return 0;
    if (&ini_max_line != NULL)
        ini_max_line = 2 * PATH_MAX;
    const int failed = ini_parse_stream(give_line, line, take_pair, line);
    if (line->too_long)
        return error_set(err, EINVAL, "the line is too long");
    if (failed == 0)
        return 0;
    char *copy = duplicate(line->text.data, line->text.size);
    error_set(err, EINVAL, "'%s' is not a setting; write NAME = VALUE", shown(copy).text);
    free(copy);
    return EINVAL;
}

static void line_free(struct line *line)
{
    free(line->name);
    free(line->value);
}

int settings_parse(struct settings *settings, struct slice text, const char *file_name,
                   struct error *err)
{
    struct buffer decoded = {0};
    int code = decode(text, file_name, &decoded, err);
    struct slice rest = buffer_slice(&decoded);

    for (size_t number = 1; code == 0 && rest.size > 0; number++) {
        struct line line;
        code = line_parse(&line, next_line(&rest), err);
        if (code == 0 && line.name != NULL)
            code = settings_set(settings, line.name, line.value, err);
        if (code != 0 && err != NULL)
            error_wrap(err, "%s:%zu", shown(file_name).text, number);
        line_free(&line);
    }
    buffer_free(&decoded);
    return code;
}

static int read_if_there(const char *path, struct buffer *text, struct error *err)
{
    const int code = file_read(path, SETTINGS_SIZE_MAX, text, err);

    return code == ENOENT || code == ENOTDIR ? 0 : code;
}

int settings_load(struct settings *settings, const char *store, struct error *err)
{
    const struct path path = store_file(store, STORE_SETTINGS);
    struct buffer text = {0};
    int code = read_if_there(path.text, &text, err);

    if (code == 0)
        code = settings_parse(settings, buffer_slice(&text), path.text, err);
    buffer_free(&text);
    return code;
}

/* Appends the line for a change, having checked that it reads back as the same value. */
static int print_change(const struct setting_change *change, struct buffer *out, struct error *err)
{
    struct settings settings;
    struct buffer value = {0};
    struct line line = {0};
    const size_t start = out->size;

    settings_init(&settings);
    int code = settings_set(&settings, change->setting->name, change->value, err);
    if (code != 0 || text_trim(slice_text(change->value)).size == 0)
        return code;
    settings_format(&settings, change->setting, &value);
    const char *text = buffer_text(&value);
    const char *quote = strpbrk(text, "#'") != NULL ? "\"" : "";
    buffer_print(out, "%s = %s%s%s\n", change->setting->name, quote, text, quote);
    struct slice written = slice_part(buffer_slice(out), start, out->size - start);
    if (line_parse(&line, next_line(&written), NULL) != 0 || line.value == NULL ||
        strcmp(line.value, text) != 0)
        code = error_set(err, EINVAL, "%s: '%s' cannot be written in " STORE_SETTINGS,
                         change->setting->name, shown(text).text);
    line_free(&line);
    buffer_free(&value);
    return code;
}

/* Rewrites `text` with the change in place of the setting's lines, or after all the others. */
static int apply_change(struct buffer *text, const struct setting_change *change, struct error *err)
{
    struct buffer old = buffer_take(text);
    struct buffer replacement = {0};
    const int code = print_change(change, &replacement, err);

    for (struct slice rest = buffer_slice(&old); rest.size > 0;) {
        const struct slice raw = next_line(&rest);
        struct line line;
        if (line_parse(&line, raw, NULL) == 0 && line.name != NULL &&
            setting_find(line.name) == change->setting) {
            buffer_put_slice(text, buffer_slice(&replacement));
            replacement.size = 0;
        } else {
            buffer_put_slice(text, raw);
            buffer_put_u8(text, '\n');
        }
        line_free(&line);
    }
    buffer_put_slice(text, buffer_slice(&replacement));
    buffer_free(&replacement);
    buffer_free(&old);
    return code;
}

int settings_save(const char *store, const struct setting_change *changes, size_t count,
                  struct error *err)
{
    const struct path name = store_file(store, STORE_SETTINGS);
    struct path target;
    /* An administrator may keep the file elsewhere, behind a link. */
    const char *path = realpath(name.text, target.text) != NULL ? target.text : name.text;
    struct buffer old = {0};
    struct buffer text = {0};
    int code = read_if_there(path, &old, err);

    if (code == 0)
        code = decode(buffer_slice(&old), path, &text, err);
    for (size_t i = 0; code == 0 && i < count; i++)
        code = apply_change(&text, &changes[i], err);
    if (code == 0 && !slice_equal(buffer_slice(&old), buffer_slice(&text)))
        code = file_write_atomic(path, buffer_slice(&text), S_IRUSR | S_IWUSR, err);
    buffer_free(&old);
    buffer_free(&text);
    return code;
}

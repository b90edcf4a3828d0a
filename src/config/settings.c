/* The table of settings and their values. settings_file.c reads and writes them. */
#include "src/config/settings.h"

#include "src/cluster/cluster.h"
#include "src/config/endpoint.h"
#include "src/util/units.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

enum value_type {
    VALUE_NAME,
    VALUE_ADDRESS,
    VALUE_PATH,
    VALUE_DURATION,
    VALUE_FANOUT,
    VALUE_SWITCH,
    VALUE_RECONCILE,
    VALUE_LEVEL,
};

struct entry {
    struct setting setting;
    enum value_type type;
    size_t offset;
    size_t size;
};

#define FIELD(member) offsetof(struct settings, member), sizeof(((struct settings *)NULL)->member)

static const struct entry entries[] = {
    {{"name", "NAME", "this node's name (the host's)"}, VALUE_NAME, FIELD(node.name)},
    {{"listen", "HOST:PORT", "where to accept peers (none)"}, VALUE_ADDRESS, FIELD(listen)},
    {{"advertise", "HOST:PORT", "where peers reach this node (as listen)"},
     VALUE_ADDRESS,
     FIELD(advertise)},
    {{"api-listen", "HOST:PORT", "where to accept HTTPS clients (none)"},
     VALUE_ADDRESS,
     FIELD(api_listen)},
    {{"api-cert", "FILE", "certificate chain for api-listen (self-signed)"},
     VALUE_PATH,
     FIELD(api_cert)},
    {{"api-key", "FILE", "private key of api-cert"}, VALUE_PATH, FIELD(api_key)},
    {{"heartbeat", "DURATION", "time between rounds of gossip (500ms)"},
     VALUE_DURATION,
     FIELD(node.heartbeat_ms)},
    {{"fanout", "N", "peers in each round (auto: log2 of the members)"},
     VALUE_FANOUT,
     FIELD(node.fanout)},
    {{"suspect-after", "DURATION", "silence that makes a peer suspect (3s)"},
     VALUE_DURATION,
     FIELD(node.suspect_after_ms)},
    {{"dead-after", "DURATION", "silence that makes a peer terminated (30s)"},
     VALUE_DURATION,
     FIELD(node.dead_after_ms)},
    {{"replace-after", "DURATION", "how long a terminated peer keeps its share (10m)"},
     VALUE_DURATION,
     FIELD(node.replace_after_ms)},
    {{"ack-timeout", "DURATION", "how long to wait for a quorum (5s)"},
     VALUE_DURATION,
     FIELD(node.ack_timeout_ms)},
    {{"reconcile", "graph|set", "how replicas are compared (graph)"},
     VALUE_RECONCILE,
     FIELD(node.reconcile)},
    {{"keep-all", NULL, "be an archive: ignore retention and destroy"},
     VALUE_SWITCH,
     FIELD(node.keep_all)},
    {{"log-level", "LEVEL", "error, warning, info or debug (info)"}, VALUE_LEVEL, FIELD(log_level)},
    {{"syslog", NULL, "in the background, also log to syslog (yes)"}, VALUE_SWITCH, FIELD(syslog)},
};

static const char *const reconcile_words[] = {
    [RECONCILE_GRAPH] = "graph", [RECONCILE_SET] = "set", NULL};
static const char *const level_words[] = {[LEVEL_ERROR] = "error",
                                          [LEVEL_WARNING] = "warning",
                                          [LEVEL_INFO] = "info",
                                          [LEVEL_DEBUG] = "debug",
                                          NULL};

const struct setting *setting_at(size_t index)
{
    return index < COUNT_OF(entries) ? &entries[index].setting : NULL;
}

static const struct entry *find_entry(const char *name)
{
    const struct slice typed = text_trim(slice_text(name));

    for (const struct entry *entry = entries; entry < entries + COUNT_OF(entries); entry++) {
        bool same = strlen(entry->setting.name) == typed.size;
        for (size_t i = 0; same && i < typed.size; i++)
            same = entry->setting.name[i] == (typed.data[i] == '_' ? '-' : tolower(typed.data[i]));
        if (same)
            return entry;
    }
    return NULL;
}

const struct setting *setting_find(const char *name)
{
    const struct entry *entry = find_entry(name);

    return entry != NULL ? &entry->setting : NULL;
}

static int parse_name(const char *text, char *name, struct error *err)
{
    const size_t size = strlen(text);

    if (size > NODE_NAME_SIZE_MAX || strpbrk(text, " @/") != NULL ||
        strcmp(shown(text).text, text) != 0)
        return error_set(err, EINVAL,
                         "'%s' cannot name a node; use up to %d bytes of UTF-8 text without "
                         "spaces, @, / or %%",
                         shown(text).text, NODE_NAME_SIZE_MAX);
    memcpy(name, text, size + 1);
    return 0;
}

void settings_init(struct settings *settings)
{
    char host[HOST_NAME_MAX + 1] = "";

    *settings =
        (struct settings){.node = node_config_default(), .log_level = LEVEL_INFO, .syslog = true};
    if (gethostname(host, sizeof host - 1) != 0 || host[0] == '\0' ||
        parse_name(host, settings->node.name, NULL) != 0)
        snprintf(settings->node.name, sizeof settings->node.name, "node");
}

static int parse_address(const char *text, char *out, struct error *err)
{
    struct endpoint address;

    if (strcasecmp(text, "none") == 0) {
        out[0] = '\0';
        return 0;
    }
    const int code = endpoint_parse(text, &address, err);
    if (code == 0)
        endpoint_format(&address, out);
    return code;
}

/* The daemon does not keep its working directory, so a relative path is fixed here. */
static int parse_path(const char *text, char *out, struct error *err)
{
    char folder[PATH_MAX] = "";
    const bool relative = text[0] != '/';

    if ((relative && getcwd(folder, sizeof folder) == NULL) ||
        strlen(folder) + 1 + strlen(text) >= PATH_MAX)
        return error_set(err, EINVAL, "the path '%s' is too long", shown(text).text);
    stpcpy(stpcpy(stpcpy(out, folder), relative ? "/" : ""), text);
    return 0;
}

static int parse_interval(const char *text, uint64_t *out, struct error *err)
{
    uint64_t ms = 0;
    const int code = parse_duration(text, &ms, err);

    if (code != 0)
        return code;
    if (ms == 0)
        return error_set(err, EINVAL, "'%s' is too short; the least is 1ms", shown(text).text);
    *out = ms;
    return 0;
}

static int parse_fanout(const char *text, uint32_t *out, struct error *err)
{
    uint64_t count = 0;
    const int code =
        strcasecmp(text, "auto") == 0 ? 0 : parse_number(text, 1, MEMBERS_MAX, &count, err);

    if (code == 0)
        *out = (uint32_t)count;
    return code;
}

static int parse_word(const char *text, const char *const *words, unsigned *out, struct error *err)
{
    struct buffer choices = {0};

    for (unsigned i = 0; words[i] != NULL; i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *out = i;
            return 0;
        }
    }
    for (unsigned i = 0; words[i] != NULL; i++)
        buffer_print(&choices, "%s%s", i > 0 ? ", " : "", words[i]);
    error_set(err, EINVAL, "'%s' is not one of %s", shown(text).text, buffer_text(&choices));
    buffer_free(&choices);
    return EINVAL;
}

static int parse_value(enum value_type type, const char *text, void *field, struct error *err)
{
    switch (type) {
    case VALUE_NAME:
        return parse_name(text, field, err);
    case VALUE_ADDRESS:
        return parse_address(text, field, err);
    case VALUE_PATH:
        return parse_path(text, field, err);
    case VALUE_DURATION:
        return parse_interval(text, field, err);
    case VALUE_FANOUT:
        return parse_fanout(text, field, err);
    case VALUE_SWITCH:
        return parse_bool(text, field, err);
    case VALUE_RECONCILE:
        return parse_word(text, reconcile_words, field, err);
    case VALUE_LEVEL:
        return parse_word(text, level_words, field, err);
    }
    return EINVAL;
}

static int refuse_unknown(const char *name, struct error *err)
{
    struct buffer names = {0};

    for (size_t i = 0; i < COUNT_OF(entries); i++)
        buffer_print(&names, "%s%s", i > 0 ? ", " : "", entries[i].setting.name);
    error_set(err, EINVAL, "unknown setting '%s'; the settings are %s", shown(name).text,
              buffer_text(&names));
    buffer_free(&names);
    return EINVAL;
}

int settings_set(struct settings *settings, const char *name, const char *value, struct error *err)
{
    const struct entry *entry = find_entry(name);
    const struct slice trimmed = text_trim(slice_text(value));

    if (entry == NULL)
        return refuse_unknown(name, err);
    char *field = (char *)settings + entry->offset;
    if (trimmed.size == 0) {
        struct settings defaults;
        settings_init(&defaults);
        memcpy(field, (const char *)&defaults + entry->offset, entry->size);
        return 0;
    }
    char *text = duplicate(trimmed.data, trimmed.size);
    const int code = parse_value(entry->type, text, field, err);
    free(text);
    if (code != 0 && err != NULL)
        error_wrap(err, "%s", entry->setting.name);
    return code;
}

void settings_format(const struct settings *settings, const struct setting *setting,
                     struct buffer *out)
{
    const struct entry *entry = find_entry(setting->name);
    const void *field = (const char *)settings + entry->offset;

    switch (entry->type) {
    case VALUE_NAME:
    case VALUE_PATH:
        buffer_print(out, "%s", (const char *)field);
        break;
    case VALUE_ADDRESS:
        buffer_print(out, "%s", *(const char *)field != '\0' ? (const char *)field : "none");
        break;
    case VALUE_DURATION:
        buffer_print(out, "%s", format_duration(*(const uint64_t *)field).text);
        break;
    case VALUE_FANOUT:
        if (settings->node.fanout == 0)
            buffer_print(out, "auto");
        else
            buffer_print(out, "%u", settings->node.fanout);
        break;
    case VALUE_SWITCH:
        buffer_print(out, "%s", *(const bool *)field ? "yes" : "no");
        break;
    case VALUE_RECONCILE:
        buffer_print(out, "%s", reconcile_words[settings->node.reconcile]);
        break;
    case VALUE_LEVEL:
        buffer_print(out, "%s", level_words[settings->log_level]);
        break;
    }
}

json_t *settings_json(const struct settings *settings)
{
    json_t *values = must_exist(json_object());
    struct buffer value = {0};

    for (size_t i = 0; i < COUNT_OF(entries); i++) {
        value.size = 0;
        settings_format(settings, &entries[i].setting, &value);
        json_object_set_new(values, entries[i].setting.name, json_name(buffer_text(&value)));
    }
    buffer_free(&value);
    return values;
}

int settings_set_json(struct settings *settings, json_t *values, struct error *err)
{
    for (void *at = json_object_iter(values); at != NULL; at = json_object_iter_next(values, at)) {
        const char *name = json_object_iter_key(at);
        const char *escaped = json_string_value(json_object_iter_value(at));
        char *value = escaped != NULL ? text_unescaped(slice_text(escaped)) : NULL;
        const int code =
            value != NULL
                ? settings_set(settings, name, value, err)
                : error_set(err, EINVAL, "%s: the value is no escaped string", shown(name).text);
        free(value);
        if (code != 0)
            return code;
    }
    return 0;
}

static int choose_address(struct settings *settings, struct error *err)
{
    const bool advertised = settings->advertise[0] != '\0';
    struct endpoint address;

    settings->node.address[0] = '\0';
    if (settings->listen[0] == '\0')
        return 0;
    const int code =
        endpoint_parse(advertised ? settings->advertise : settings->listen, &address, err);
    if (code != 0)
        return code;
    if (advertised && endpoint_is_wildcard(&address))
        return error_set(err, EINVAL, "advertise: %s names no host; give one that peers can reach",
                         settings->advertise);
    endpoint_resolve_wildcard(&address);
    endpoint_format(&address, settings->node.address);
    return 0;
}

int settings_finish(struct settings *settings, struct error *err)
{
    const struct node_config *node = &settings->node;

    if (node->suspect_after_ms <= node->heartbeat_ms)
        return error_set(err, EINVAL,
                         "suspect-after (%s) must be longer than heartbeat (%s), or every peer "
                         "would be suspect between heartbeats",
                         format_duration(node->suspect_after_ms).text,
                         format_duration(node->heartbeat_ms).text);
    if (node->dead_after_ms < node->suspect_after_ms)
        return error_set(err, EINVAL, "dead-after (%s) must be at least suspect-after (%s)",
                         format_duration(node->dead_after_ms).text,
                         format_duration(node->suspect_after_ms).text);
    if ((settings->api_cert[0] == '\0') != (settings->api_key[0] == '\0'))
        return error_set(err, EINVAL, "api-cert and api-key go together; set both or neither");
    return choose_address(settings, err);
}

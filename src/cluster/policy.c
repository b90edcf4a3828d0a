#include "src/cluster/policy.h"

#include "src/cluster/cluster.h"
#include "src/util/units.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

enum {
    FOR_LOG = 1 << DIRECTORY_LOG,
    FOR_KV = 1 << DIRECTORY_KV,
    FOR_QUEUE = 1 << DIRECTORY_QUEUE,
    FIELDS_MAX = 64,
    FAILURES_MAX = 15,
    KV_QUORUM_DEFAULT = 2,
};

#define DAY_MS UINT64_C(86400000)

enum value_type {
    VALUE_NUMBER,
    VALUE_REPLICAS, /* A number or "all". */
    VALUE_QUORUM,   /* The same, or "majority". */
    VALUE_DURATION,
    VALUE_SIZE,
    VALUE_BOOL,
};

struct setting {
    const char *name;
    size_t offset;
    unsigned kinds;
    enum value_type type;
    uint64_t min;
    uint64_t max;
    const char *unset; /* The word for POLICY_UNSET, if it may be. */
};

#define FIELD(member) offsetof(struct policy, member)

/* A setting's number in the encoding is its place here, from 1: add new ones at the end. */
static const struct setting settings[] = {
    {"replicas", FIELD(replicas), FOR_LOG | FOR_KV, VALUE_REPLICAS, 1, MEMBERS_MAX, NULL},
    {"acks", FIELD(acks), FOR_LOG | FOR_KV, VALUE_QUORUM, 1, MEMBERS_MAX, NULL},
    {"reads", FIELD(reads), FOR_LOG | FOR_KV, VALUE_QUORUM, 1, MEMBERS_MAX, NULL},
    {"retain-age", FIELD(retain_age_ms), FOR_LOG, VALUE_DURATION, 1, 36525 * DAY_MS, "none"},
    {"retain-bytes", FIELD(retain_bytes), FOR_LOG, VALUE_SIZE, 1, INT64_MAX, "none"},
    {"writer-keeps", FIELD(writer_keeps), FOR_LOG, VALUE_SIZE, 0, INT64_MAX, "none"},
    {"encrypt", FIELD(encrypt), FOR_LOG, VALUE_BOOL, 0, 1, NULL},
    {"failures", FIELD(failures), FOR_QUEUE, VALUE_NUMBER, 0, FAILURES_MAX, "auto"},
    {"min-rtt", FIELD(min_rtt_ms), FOR_QUEUE, VALUE_DURATION, 0, 60000, NULL},
    {"lease", FIELD(lease_ms), FOR_QUEUE, VALUE_DURATION, 1, 365 * DAY_MS, NULL},
    {"max-attempts", FIELD(max_attempts), FOR_QUEUE, VALUE_NUMBER, 1, 1000000, NULL},
    {"max-messages", FIELD(max_messages), FOR_QUEUE, VALUE_NUMBER, 1, UINT32_MAX, NULL},
};

static const char *const kind_names[] = {
    [DIRECTORY_LOG] = "a log",
    [DIRECTORY_KV] = "a key-value store",
    [DIRECTORY_QUEUE] = "a queue",
};

enum directory_kind directory_kind_of(const char *name)
{
    if (slice_ends_with(slice_text(name), slice_text(".kv")))
        return DIRECTORY_KV;
    return slice_ends_with(slice_text(name), slice_text(".queue")) ? DIRECTORY_QUEUE
                                                                   : DIRECTORY_LOG;
}

struct policy policy_default(enum directory_kind kind)
{
    const uint64_t quorum = kind == DIRECTORY_KV ? KV_QUORUM_DEFAULT : 1;

    return (struct policy){
        .replicas = 3,
        .acks = quorum,
        .reads = quorum,
        .retain_age_ms = POLICY_UNSET,
        .retain_bytes = POLICY_UNSET,
        .writer_keeps = POLICY_UNSET,
        .failures = POLICY_UNSET,
        .lease_ms = 30000,
        .max_attempts = 10,
        .max_messages = 10000000,
    };
}

static bool applies(const struct setting *setting, enum directory_kind kind)
{
    return (setting->kinds & 1U << kind) != 0;
}

static uint64_t value_get(const struct policy *policy, const struct setting *setting)
{
    uint64_t value;

    memcpy(&value, (const char *)policy + setting->offset, sizeof value);
    return value;
}

static void value_put(struct policy *policy, const struct setting *setting, uint64_t value)
{
    memcpy((char *)policy + setting->offset, &value, sizeof value);
}

/* The word that stands for `value`, or NULL if it is a plain amount. */
static const char *word_for(const struct setting *setting, uint64_t value)
{
    if (value == POLICY_UNSET)
        return setting->unset;
    if (value == QUORUM_ALL && (setting->type == VALUE_QUORUM || setting->type == VALUE_REPLICAS))
        return "all";
    return value == QUORUM_MAJORITY && setting->type == VALUE_QUORUM ? "majority" : NULL;
}

static bool value_valid(const struct setting *setting, uint64_t value)
{
    return word_for(setting, value) != NULL || (value >= setting->min && value <= setting->max);
}

static struct label value_format(const struct setting *setting, uint64_t value)
{
    const char *word = word_for(setting, value);
    struct label label;

    if (word != NULL)
        snprintf(label.text, sizeof label.text, "%s", word);
    else if (setting->type == VALUE_BOOL)
        snprintf(label.text, sizeof label.text, "%s", value ? "yes" : "no");
    else if (setting->type == VALUE_DURATION)
        label = format_duration(value);
    else if (setting->type == VALUE_SIZE)
        label = format_size(value);
    else
        snprintf(label.text, sizeof label.text, "%" PRIu64, value);
    return label;
}

static bool typed_as(struct slice typed, const char *word)
{
    typed = text_trim(typed);
    return word != NULL && typed.size == strlen(word) &&
           strncasecmp((const char *)typed.data, word, typed.size) == 0;
}

static int amount_parse(const struct setting *setting, const char *text, uint64_t *out,
                        struct error *err)
{
    bool yes = false;

    switch (setting->type) {
    case VALUE_DURATION:
        return parse_duration(text, out, err);
    case VALUE_SIZE:
        return parse_size(text, out, err);
    case VALUE_BOOL:
        if (parse_bool(text, &yes, err) != 0)
            return EINVAL;
        *out = yes;
        return 0;
    case VALUE_NUMBER:
        return parse_number(text, setting->min, setting->max, out, err);
    case VALUE_REPLICAS:
    case VALUE_QUORUM:
        break;
    }
    if (parse_number(text, setting->min, setting->max, out, NULL) == 0)
        return 0;
    return error_set(err, EINVAL, "'%.80s' is not a number from 1 to %d%s or 'all'",
                     shown(text).text, MEMBERS_MAX,
                     setting->type == VALUE_QUORUM ? ", 'majority'" : "");
}

static int value_parse(const struct setting *setting, const char *text, uint64_t *out,
                       struct error *err)
{
    static const uint64_t named[] = {POLICY_UNSET, QUORUM_ALL, QUORUM_MAJORITY};

    for (size_t i = 0; i < COUNT_OF(named); i++) {
        if (typed_as(slice_text(text), word_for(setting, named[i]))) {
            *out = named[i];
            return 0;
        }
    }
    if (amount_parse(setting, text, out, err) != 0)
        return EINVAL;
    if (value_valid(setting, *out))
        return 0;
    return error_set(err, EINVAL, "'%.80s' is out of range: it must be at %s %s%s%s",
                     shown(text).text, *out < setting->min ? "least" : "most",
                     value_format(setting, *out < setting->min ? setting->min : setting->max).text,
                     setting->unset != NULL ? ", or " : "",
                     setting->unset != NULL ? setting->unset : "");
}

static int refuse_unknown(enum directory_kind kind, const char *assignment, struct error *err)
{
    struct buffer known = {0};

    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (applies(&settings[i], kind))
            buffer_print(&known, "%s%s", known.size > 0 ? ", " : "", settings[i].name);
    }
    error_set(err, EINVAL, "'%.80s' is not a setting of %s; write KEY=VALUE with one of %s",
              shown(assignment).text, kind_names[kind], buffer_text(&known));
    buffer_free(&known);
    return EINVAL;
}

int policy_set(struct policy *policy, enum directory_kind kind, bool creating,
               const char *assignment, struct error *err)
{
    const size_t key_size = strcspn(assignment, "=");
    const struct setting *setting = NULL;
    struct error cause;
    uint64_t value = 0;

    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (applies(&settings[i], kind) &&
            typed_as(slice_of(assignment, key_size), settings[i].name))
            setting = &settings[i];
    }
    if (setting == NULL || assignment[key_size] != '=')
        return refuse_unknown(kind, assignment, err);
    if (value_parse(setting, assignment + key_size + 1, &value, &cause) != 0)
        return error_set(err, EINVAL, "%s: %s", setting->name, cause.text);
    if (!creating && setting->offset == FIELD(encrypt) && value != policy->encrypt)
        return error_set(err, EINVAL,
                         "encrypt is fixed when a log is made; use 'replfs create NAME encrypt=%s'",
                         value_format(setting, value).text);
    value_put(policy, setting, value);
    return 0;
}

static int quorum_check(const char *name, uint64_t quorum, const struct policy *policy,
                        enum directory_kind kind, struct error *err)
{
    /* The default is capped like any quorum, so that replicas=1 needs no other setting. */
    if (quorum >= QUORUM_MAJORITY || quorum <= policy->replicas ||
        (kind == DIRECTORY_KV && quorum == KV_QUORUM_DEFAULT))
        return 0;
    return error_set(err, EINVAL,
                     "%s=%" PRIu64 " is more than replicas=%" PRIu64 "; lower %s or raise replicas",
                     name, quorum, policy->replicas, name);
}

int policy_check(const struct policy *policy, enum directory_kind kind, struct error *err)
{
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (applies(&settings[i], kind) &&
            !value_valid(&settings[i], value_get(policy, &settings[i])))
            return error_set(err, EINVAL, "%s is out of range", settings[i].name);
    }
    if (kind == DIRECTORY_QUEUE)
        return 0;
    const int code = quorum_check("acks", policy->acks, policy, kind, err);
    return code != 0 ? code : quorum_check("reads", policy->reads, policy, kind, err);
}

int quorum_parse(const char *text, uint64_t *out, struct error *err)
{
    static const struct setting quorum = {.type = VALUE_QUORUM, .min = 1, .max = MEMBERS_MAX};

    return value_parse(&quorum, text, out, err);
}

size_t quorum_size(uint64_t setting, size_t holders)
{
    const uint64_t wanted = setting == QUORUM_MAJORITY ? holders / 2 + 1 : setting;
    const size_t capped = (size_t)MIN(wanted, holders);

    return MAX(capped, 1);
}

void policy_print(const struct policy *policy, enum directory_kind kind, struct buffer *out)
{
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (applies(&settings[i], kind))
            buffer_print(out, "%s: %s\n", settings[i].name,
                         value_format(&settings[i], value_get(policy, &settings[i])).text);
    }
}

json_t *policy_json(const struct policy *policy, enum directory_kind kind)
{
    json_t *object = must_exist(json_object());

    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (!applies(&settings[i], kind))
            continue;
        const struct label value = value_format(&settings[i], value_get(policy, &settings[i]));
        json_object_set_new(object, settings[i].name, json_sentence(value.text));
    }
    return object;
}

static bool encoded(const struct policy *policy, enum directory_kind kind, size_t index)
{
    return applies(&settings[index], kind) && value_get(policy, &settings[index]) != POLICY_UNSET;
}

void policy_encode(const struct policy *policy, enum directory_kind kind, struct buffer *out)
{
    size_t count = 0;

    for (size_t i = 0; i < COUNT_OF(settings); i++)
        count += encoded(policy, kind, i);
    buffer_put_varint(out, count);
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        if (encoded(policy, kind, i)) {
            buffer_put_varint(out, i + 1);
            buffer_put_varint(out, value_get(policy, &settings[i]));
        }
    }
}

void policy_decode(struct policy *policy, enum directory_kind kind, struct reader *reader)
{
    uint64_t previous = 0;

    *policy = policy_default(kind);
    for (uint64_t left = read_bounded(reader, FIELDS_MAX); left > 0; left--) {
        const uint64_t number = read_varint(reader);
        const uint64_t value = read_varint(reader);
        reader_require(reader, number > previous);
        if (reader->failed)
            return;
        previous = number;
        if (number > COUNT_OF(settings) || !applies(&settings[number - 1], kind))
            continue;
        reader_require(reader, value_valid(&settings[number - 1], value));
        if (!reader->failed)
            value_put(policy, &settings[number - 1], value);
    }
}

/* What people type or paste: tokens, paths, addresses and settings. Each parser gets the whole
 * input, and what it accepts must come back the same when printed and parsed again. */
#include "tests/fuzz/cluster.h"
#include "tests/fuzz/fuzz.h"

#include "daemon/api/tokens.h"
#include "src/cluster/token.h"
#include "src/config/endpoint.h"
#include "src/config/settings.h"
#include "src/kv/kv.h"
#include "src/log/append.h"
#include "src/log/branch.h"
#include "src/log/keys.h"
#include "src/queue/message.h"
#include "src/util/units.h"

#include <string.h>

static bool try_invitation(const char *text)
{
    struct invitation_token token;
    struct invitation_token again;
    struct buffer printed = {0};
    struct error err;

    if (invitation_token_parse(&token, text, &err) != 0)
        return false;
    invitation_token_format(&token, &printed);
    fuzz_require(invitation_token_parse(&again, buffer_text(&printed), &err) == 0);
    fuzz_require(strcmp(token.address, again.address) == 0 &&
                 public_key_equal(&token.inviter, &again.inviter));
    buffer_free(&printed);
    return true;
}

static bool try_kv_tokens(struct node *node, const char *text)
{
    struct kv_context context;
    struct kv_mark mark;
    struct kv_key key;
    struct error err;

    fuzz_require(kv_key_make(&key, kv_find(node, "keys.kv"), slice_text("key"), &err) == 0);
    if (kv_context_parse(&key, text, &context, &err) != 0)
        return kv_mark_parse(text, &mark, &err) == 0;
    dots_free(&context.clock);
    return true;
}

static bool run_token(struct slice input)
{
    char *text = duplicate(input.data, input.size);
    struct sim *sim = cluster_get();
    struct node *node = sim->nodes[1]->node;
    struct buffer name = {0};
    struct sim_wait wait;
    struct error err;

    /* The cluster has made no token for clients. */
    fuzz_require(token_check(node, text, ACCESS_READ, "door", &err) == EKEYREJECTED);
    log_key_import(node, text, &name, sim_completion(&wait));
    const bool accepted =
        sim_await(sim, &wait) == 0 || try_invitation(text) || try_kv_tokens(node, text);
    buffer_free(&name);
    free(text);
    return accepted;
}

static void add_and_clear(struct seeds *seeds, struct buffer *text)
{
    seeds->add(seeds, buffer_slice(text));
    buffer_free(text);
}

static void seed_token(struct seeds *seeds)
{
    struct node *node = cluster_get()->nodes[0]->node;
    struct buffer text = {0};
    struct kv_key key;

    invitation_token_format(&(struct invitation_token){.address = "localhost:7400"}, &text);
    add_and_clear(seeds, &text);
    for (int read_only = 0; read_only < 2; read_only++) {
        fuzz_require(log_key_export(log_find(node, "vault"), read_only, &text, NULL) == 0);
        add_and_clear(seeds, &text);
    }
    fuzz_require(kv_key_make(&key, kv_find(node, "keys.kv"), slice_text("key"), NULL) == 0);
    kv_context_format(&key, &(struct kv_context){0}, &text);
    add_and_clear(seeds, &text);
    buffer_print(&text, "%s", kv_mark_format((struct kv_mark){{1, 2}}).text);
    add_and_clear(seeds, &text);
    buffer_print(&text, "rft1.%016d.%064d", 1, 2);
    add_and_clear(seeds, &text);
}

static void check_escaping(struct slice input)
{
    struct buffer escaped = {0};
    struct buffer raw = {0};

    text_escape(input, &escaped);
    json_t *string = json_stringn(buffer_text(&escaped), escaped.size);
    fuzz_require(string != NULL);
    fuzz_require(text_unescape(buffer_slice(&escaped), &raw) &&
                 slice_equal(buffer_slice(&raw), input));
    text_unescape(input, &raw);
    json_decref(string);
    buffer_free(&escaped);
    buffer_free(&raw);
}

static bool try_address(const char *text)
{
    struct address address;
    struct address again;

    if (!address_parse(text, &address))
        return false;
    fuzz_require(address_parse(address_format(&address).text, &again) &&
                 again.number == address.number);
    return true;
}

static bool try_endpoint(const char *text)
{
    char printed[ADDRESS_SIZE_MAX + 1];
    struct endpoint endpoint;
    struct endpoint again;
    struct error err;

    if (endpoint_parse(text, &endpoint, &err) != 0)
        return false;
    endpoint_format(&endpoint, printed);
    fuzz_require(strpbrk(printed, "/@?# \r\n") == NULL);
    fuzz_require(endpoint_parse(printed, &again, &err) == 0 && again.port == endpoint.port &&
                 strcmp(again.host, endpoint.host) == 0);
    return true;
}

static bool run_path(struct slice input)
{
    char *text = duplicate(input.data, input.size);
    struct sim *sim = cluster_get();
    struct node *node = sim->nodes[0]->node;
    struct log *log = log_find(node, "solo");
    struct message_id message;
    struct file_state file;
    struct branch branch;
    struct need need = {0};
    struct error err;

    check_escaping(input);
    bool accepted = try_address(text);
    accepted |= try_endpoint(text);
    accepted |= message_id_parse(text, &message);
    accepted |= log_find(node, text) != NULL;
    accepted |= log_find_branch(log, text, &branch, &need, &err) == 0;
    if (file_at_path(log, text, &file, &need, &err) == 0) {
        fuzz_require(name_check(slice_text(file.name), &err) == 0);
        accepted = true;
    }
    free(text);
    return accepted;
}

static void seed_path(struct seeds *seeds)
{
    static const char *const texts[] = {
        "000000000042",   "42-0123abcd",
        "main",           "door@0123456789abcdef",
        "a/b/c.log",      "%41\xff\n.swp",
        "localhost:7400", "[::1]:7400",
        ":7400",          "0123456789abcdef0123456789abcdef-1",
    };

    seeds_add_texts(seeds, texts, COUNT_OF(texts));
}

static bool try_units(const char *text)
{
    struct error err;
    uint64_t value;
    uint64_t again;
    int64_t time_ns;
    int64_t time_again;
    bool flag;

    if (parse_size(text, &value, &err) == 0)
        fuzz_require(parse_size(format_size(value).text, &again, &err) == 0 && again == value);
    else if (parse_duration(text, &value, &err) == 0)
        fuzz_require(parse_duration(format_duration(value).text, &again, &err) == 0 &&
                     again == value);
    else if (parse_time(text, &time_ns, &err) == 0)
        fuzz_require(parse_time(format_time(time_ns).text, &time_again, &err) == 0 &&
                     time_again == time_ns);
    else
        return parse_bool(text, &flag, &err) == 0 ||
               parse_number(text, 0, UINT64_MAX, &value, &err) == 0;
    return true;
}

static bool try_policy(const char *text, enum directory_kind kind)
{
    struct policy policy = policy_default(kind);
    struct policy again;
    struct buffer wire = {0};
    struct error err;

    if (policy_set(&policy, kind, true, text, &err) != 0 || policy_check(&policy, kind, &err) != 0)
        return false;
    policy_encode(&policy, kind, &wire);
    struct reader reader = reader_of(buffer_slice(&wire));
    policy_decode(&again, kind, &reader);
    fuzz_require(reader_done(&reader) && slice_equal(KEY_OF(policy), KEY_OF(again)));
    buffer_free(&wire);
    return true;
}

static bool try_file(struct slice input)
{
    struct settings settings;
    struct error err;

    settings_init(&settings);
    if (settings_parse(&settings, input, "replfs.conf", &err) != 0)
        return false;
    for (size_t i = 0; setting_at(i) != NULL; i++) {
        struct buffer value = {0};
        settings_format(&settings, setting_at(i), &value);
        fuzz_require(settings_set(&settings, setting_at(i)->name, buffer_text(&value), &err) == 0);
        buffer_free(&value);
    }
    return true;
}

static bool run_settings(struct slice input)
{
    char *text = duplicate(input.data, input.size);
    bool accepted = try_file(input);

    accepted |= try_units(text);
    for (enum directory_kind kind = 0; kind < DIRECTORY_KIND_COUNT; kind++)
        accepted |= try_policy(text, kind);
    free(text);
    return accepted;
}

static void seed_settings(struct seeds *seeds)
{
    static const char *const texts[] = {
        "\xef\xbb\xbf# node\r\nName = a\r\nlisten=:7400\r\nheartbeat = 500ms\r\nkeep_all = yes\r\n",
        "[replfs]\nadvertise = [::1]:7400\nfanout=3\nreconcile=set ; slow\nlog-level=debug\n",
        "1.5GiB",
        "1h30m",
        "2024-02-29T08:01:02.5+01:00",
        "retain-bytes=100M",
        "acks=majority",
        "lease=30s",
    };

    seeds_add_texts(seeds, texts, COUNT_OF(texts));
}

const struct fuzz_target token_target = {"token", run_token, seed_token};
const struct fuzz_target path_target = {"path", run_path, seed_path};
const struct fuzz_target settings_target = {"settings", run_settings, seed_settings};

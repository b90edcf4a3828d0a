/* A token reads rft1.ID.SECRET, both in hex. The registry maps "token/" and ID to a grant; the
 * bytes are in docs/protocol/cluster.md. Any member can write there, so a grant on a log counts
 * only with the seal of the log's key. */
#include "daemon/api/tokens.h"

#include "daemon/api/api.h"
#include "daemon/api/tables.h"
#include "src/cluster/collection.h"
#include "src/cluster/registry.h"
#include "src/log/keys.h"
#include "src/util/units.h"

#include <stdio.h>
#include <string.h>

#define TOKEN_PREFIX "rft1."
#define KEY_PREFIX "token/"
#define REVOKED_SUFFIX "/revoked"

enum {
    GRANT_VERSION = 1,
    TOKEN_ID_SIZE = 8,
    TOKEN_ID_DIGITS = TOKEN_ID_SIZE * 2,
    TOKENS_MAX = 10000,
};

enum right {
    RIGHT_REVOKED,
    RIGHT_READ,
    RIGHT_WRITE,
};

struct token_id {
    uint8_t bytes[TOKEN_ID_SIZE];
};

/* The last proof derived. Deriving one costs a tenth of a small request. */
struct derivation {
    bool made;
    struct token_id id;
    struct secret secret;
    struct secret proof;
};

struct tokens {
    struct node *node;
    struct list watches;
    struct derivation last;
};

struct grant {
    enum right right;
    struct secret proof;   /* Derived from the token's secret, which is stored nowhere. */
    struct hash directory; /* So that a later directory of the same name is not covered. */
    int64_t created_ns;
    char name[NAME_SIZE_MAX + 1];
    /* A node that can only decrypt a log must be able to check a token that may write it too. */
    struct secret reading_seal;
    struct secret writing_seal;
};

static struct label key_of(const struct token_id *id, const char *suffix)
{
    struct label key;

    snprintf(key.text, sizeof key.text, KEY_PREFIX "%.16s%s", hex_of(BYTES_OF(*id)).text, suffix);
    return key;
}

static struct secret proof_of(const struct token_id *id, const struct secret *secret)
{
    return secret_derive(secret, "replfs token 1", BYTES_OF(*id));
}

static bool token_parse(struct slice text, struct token_id *id, struct secret *secret)
{
    struct reader reader = reader_of(text_trim(text));
    const struct slice prefix = slice_text(TOKEN_PREFIX);

    reader_require(&reader, slice_equal(read_slice(&reader, prefix.size), prefix));
    reader_require(&reader,
                   hex_parse(read_slice(&reader, TOKEN_ID_DIGITS), id->bytes, TOKEN_ID_SIZE));
    reader_require(&reader, read_u8(&reader) == '.');
    reader_require(&reader,
                   hex_parse(read_slice(&reader, 2 * sizeof *secret), secret->bytes, KEY_SIZE));
    return reader_done(&reader);
}

static bool grant_decode(struct slice value, struct grant *grant)
{
    struct reader reader = reader_of(value);

    *grant = (struct grant){0};
    reader_require(&reader, read_u8(&reader) == GRANT_VERSION);
    grant->right = (enum right)read_bounded(&reader, RIGHT_WRITE);
    read_into(&reader, &grant->proof, sizeof grant->proof);
    read_into(&reader, &grant->directory, sizeof grant->directory);
    grant->created_ns = (int64_t)read_u64(&reader);
    read_into(&reader, grant->name, read_bounded(&reader, NAME_SIZE_MAX));
    read_into(&reader, &grant->reading_seal, sizeof grant->reading_seal);
    read_into(&reader, &grant->writing_seal, sizeof grant->writing_seal);
    return !reader.failed;
}

static void grant_put(struct node *node, const struct token_id *id, const struct grant *grant,
                      struct completion completion)
{
    const struct label key = key_of(id, "");
    struct buffer value = {0};

    buffer_put_u8(&value, GRANT_VERSION);
    buffer_put_varint(&value, grant->right);
    buffer_put_slice(&value, BYTES_OF(grant->proof));
    buffer_put_slice(&value, BYTES_OF(grant->directory));
    buffer_put_u64(&value, (uint64_t)grant->created_ns);
    buffer_put_sized(&value, slice_text(grant->name));
    buffer_put_slice(&value, BYTES_OF(grant->reading_seal));
    buffer_put_slice(&value, BYTES_OF(grant->writing_seal));
    registry_put(node, slice_text(key.text), buffer_slice(&value), completion);
    buffer_free(&value);
}

static bool grant_find(const struct node *node, const struct token_id *id, struct grant *grant)
{
    const struct registry_entry *entry = registry_get(node, slice_text(key_of(id, "").text));

    if (entry == NULL || !grant_decode(entry->value, grant))
        return false;
    if (registry_get(node, slice_text(key_of(id, REVOKED_SUFFIX).text)) != NULL)
        grant->right = RIGHT_REVOKED;
    return true;
}

static int grant_seal(const struct log *log, const struct token_id *id, const struct grant *grant,
                      bool writing, struct secret *seal, struct error *err)
{
    const struct {
        struct token_id id;
        uint8_t right;
        struct secret proof;
    } statement = {*id, (uint8_t)grant->right, grant->proof};

    _Static_assert(sizeof statement == TOKEN_ID_SIZE + 1 + KEY_SIZE, "a statement has no padding");
    return log_key_seal(log, writing, slice_of(&statement, sizeof statement), seal, err);
}

/* A node that lacks the key refuses here and now: the key might arrive while the request waits. */
static int check_seal(const struct log *log, const struct token_id *id, const struct grant *grant,
                      bool writing, struct error *err)
{
    struct secret seal;
    const int code = grant_seal(log, id, grant, writing, &seal, err);

    if (code != 0 || secret_equal(&seal, writing ? &grant->writing_seal : &grant->reading_seal))
        return code;
    return error_set(err, EKEYREJECTED,
                     "the token was not made with the key of log '%s'; 'replfs token create' on "
                     "its writer makes one",
                     shown(log_name(log)).text);
}

static bool directory_identity(const struct node *node, const char *name, struct hash *out)
{
    const struct log *log = log_find(node, name);
    const struct collection *collection = log == NULL ? collection_find(node, name) : NULL;

    *out = log != NULL ? *log_id(log) : (struct hash){{0}};
    if (collection != NULL)
        store_u64(out->bytes, collection->id);
    return log != NULL || collection != NULL;
}

static bool grant_covers(const struct node *node, const struct grant *grant, const char *name)
{
    struct hash identity;

    /* If its own directory is gone, the bearer may learn that from the route. */
    if (!directory_identity(node, name, &identity))
        return strcmp(name, grant->name) == 0;
    return hash_equal(&identity, &grant->directory);
}

static int check(struct node *node, struct derivation *last, const char *token,
                 enum http_access access, const char *name, struct error *err)
{
    struct token_id id = {{0}};
    struct secret secret = {{0}};
    struct grant grant = {0};

    if (token == NULL || !token_parse(slice_text(token), &id, &secret))
        return error_set(err, EKEYREJECTED,
                         "send 'Authorization: Bearer TOKEN' with the whole token that "
                         "'replfs token create' printed");
    if (!last->made || !slice_equal(BYTES_OF(id), BYTES_OF(last->id)) ||
        !secret_equal(&secret, &last->secret))
        *last = (struct derivation){true, id, secret, proof_of(&id, &secret)};
    if (!grant_find(node, &id, &grant) || !secret_equal(&last->proof, &grant.proof))
        return error_set(err, EKEYREJECTED,
                         "the token is not one of this cluster; 'replfs token create' makes one");
    if (grant.right == RIGHT_REVOKED)
        return error_set(err, EKEYREJECTED,
                         "the token was revoked; 'replfs token create' makes another");
    if (access == ACCESS_TOKEN)
        return 0;
    if (!grant_covers(node, &grant, name))
        return error_set(err, EACCES, "the token is for %s'%s'",
                         strcmp(name, grant.name) == 0 ? "another directory named " : "",
                         shown(grant.name).text);
    if (access != ACCESS_READ && access != ACCESS_SUMMARY && grant.right != RIGHT_WRITE)
        return error_set(err, EACCES,
                         "the token may only read; 'replfs token create NAME write' makes one "
                         "that may write");

    const struct log *log = access != ACCESS_SUMMARY ? log_find(node, name) : NULL;
    return log != NULL ? check_seal(log, &id, &grant, access != ACCESS_READ, err) : 0;
}

int token_check(struct node *node, const char *token, enum http_access access, const char *name,
                struct error *err)
{
    return check(node, &(struct derivation){0}, token, access, name, err);
}

int tokens_check(struct tokens *tokens, const char *token, enum http_access access,
                 const char *name, struct error *err)
{
    return check(tokens->node, &tokens->last, token, access, name, err);
}

static struct list *watches_of(const struct token_watch *watch)
{
    return &http_daemon(watch->request)->api->tokens->watches;
}

void token_watch(struct token_watch *watch, struct http_request *request,
                 void (*revoked)(struct token_watch *watch, const struct error *err))
{
    if (http_token(request) == NULL)
        return;
    *watch = (struct token_watch){.revoked = revoked, .request = request};
    list_append(watches_of(watch), &watch->link);
}

void token_unwatch(struct token_watch *watch)
{
    if (watch->request != NULL)
        list_remove(watches_of(watch), &watch->link);
    watch->request = NULL;
}

static void on_grant_changed(void *context, const struct registry_entry *entry UNUSED)
{
    struct tokens *tokens = context;
    struct error err;

    list_each (at, &tokens->watches) {
        struct token_watch *watch = CONTAINER_OF(at, struct token_watch, link);
        if (token_check(tokens->node, http_token(watch->request), ACCESS_TOKEN, NULL, &err) != 0) {
            token_unwatch(watch);
            watch->revoked(watch, &err);
        }
    }
}

struct tokens *tokens_open(struct node *node)
{
    struct tokens *tokens = allocate(sizeof *tokens);

    tokens->node = node;
    registry_watch(node, KEY_PREFIX, on_grant_changed, tokens);
    return tokens;
}

void tokens_close(struct tokens *tokens)
{
    free(tokens);
}

static json_t *grant_json(const struct token_id *id, const struct grant *grant)
{
    static const char *const rights[] = {
        [RIGHT_REVOKED] = "revoked", [RIGHT_READ] = "read", [RIGHT_WRITE] = "write"};

    return must_exist(json_pack("{s:s, s:o, s:s, s:s}", "id", hex_of(BYTES_OF(*id)).text, "name",
                                json_name(grant->name), "access", rights[grant->right], "created",
                                format_time(grant->created_ns).text));
}

/* The tokens in force. */
struct census {
    const struct node *node;
    size_t count;
    json_t *grants; /* NULL to count only. */
};

static void visit_grant(void *context, const struct registry_entry *entry)
{
    const size_t skipped = strlen(KEY_PREFIX);
    struct census *census = context;
    struct token_id id;
    struct grant grant;

    if (!hex_parse(slice_part(entry->key, skipped, entry->key.size - skipped), id.bytes,
                   TOKEN_ID_SIZE) ||
        !grant_find(census->node, &id, &grant) || grant.right == RIGHT_REVOKED)
        return;
    census->count++;
    if (census->grants != NULL)
        json_array_append_new(census->grants, grant_json(&id, &grant));
}

static size_t count_grants(const struct node *node, json_t *grants)
{
    struct census census = {.node = node, .grants = grants};

    registry_each(node, KEY_PREFIX, visit_grant, &census);
    return census.count;
}

static void handle_list(struct http_request *request)
{
    json_t *grants = must_exist(json_array());

    count_grants(http_node(request), grants);
    api_sort_by_name(grants);
    http_reply_json(request, 200, grants);
}

static void issue(struct http_request *request, struct grant *grant)
{
    struct node *node = http_node(request);
    const struct log *log = log_find(node, grant->name);
    struct token_id id;
    struct secret secret;
    struct error err;

    node->env->random(node->env, &id, sizeof id);
    node->env->random(node->env, &secret, sizeof secret);
    grant->proof = proof_of(&id, &secret);
    grant->created_ns = node->env->wall_ns(node->env);
    if (log != NULL && ((grant->right == RIGHT_WRITE &&
                         grant_seal(log, &id, grant, true, &grant->writing_seal, &err) != 0) ||
                        grant_seal(log, &id, grant, false, &grant->reading_seal, &err) != 0)) {
        http_reply_error(request, &err);
        return;
    }

    json_t *result = grant_json(&id, grant);
    json_object_set_new(result, "token",
                        json_sprintf(TOKEN_PREFIX "%s.%s", hex_of(BYTES_OF(id)).text,
                                     hex_of(BYTES_OF(secret)).text));
    grant_put(node, &id, grant, api_reply_later(request, result));
}

static void handle_create(struct http_request *request)
{
    const char *name = http_parameter(request, "name");
    struct grant grant = {0};
    struct error err;
    bool write = false;

    if (api_directory(request) == NULL)
        return;
    if (http_query_bool(request, "write", &write, &err) != 0) {
        http_reply_error(request, &err);
    } else if (count_grants(http_node(request), NULL) >= TOKENS_MAX) {
        http_reply_failure(request, EDQUOT, "a cluster has at most %d tokens; revoke some first",
                           TOKENS_MAX);
    } else {
        grant.right = write ? RIGHT_WRITE : RIGHT_READ;
        snprintf(grant.name, sizeof grant.name, "%s", name);
        directory_identity(http_node(request), name, &grant.directory);
        issue(request, &grant);
    }
}

/* The body is an id or a whole token. */
static void handle_revoke(struct http_request *request)
{
    const struct slice text = text_trim(http_body(request));
    struct token_id id;
    struct secret secret;
    struct grant grant;

    if (!hex_parse(text, id.bytes, TOKEN_ID_SIZE) && !token_parse(text, &id, &secret)) {
        http_reply_failure(request, EINVAL,
                           "that is neither a token nor an id; 'replfs token list' shows the ids");
    } else if (!grant_find(http_node(request), &id, &grant)) {
        http_reply_failure(request, ENOENT,
                           "no token has the id %s; 'replfs token list' shows the ids",
                           hex_of(BYTES_OF(id)).text);
    } else {
        /* No member can take the mark back. The grant changes too, as a full registry takes no
         * new key. */
        registry_put(http_node(request), slice_text(key_of(&id, REVOKED_SUFFIX).text),
                     slice_text(""), (struct completion){0});
        grant.right = RIGHT_REVOKED;
        grant_put(http_node(request), &id, &grant,
                  api_reply_later(request, grant_json(&id, &grant)));
    }
}

const struct http_route token_routes[] = {
    {HTTP_GET, "/v1/admin/tokens", ACCESS_SOCKET, handle_list},
    {HTTP_POST, "/v1/admin/tokens/revoke", ACCESS_SOCKET, handle_revoke},
    {HTTP_POST, "/v1/admin/directories/{name}/tokens", ACCESS_SOCKET, handle_create},
    {0},
};

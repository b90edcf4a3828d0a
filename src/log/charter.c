#include "src/log/charter.h"

#include <string.h>

static const char charter_magic[] = "RFLC";

struct log_secrets secrets_from_signing(const struct secret *signing)
{
    return (struct log_secrets){
        .can_sign = true,
        .can_read = true,
        .signing = *signing,
        .reading = secret_derive(signing, "replfs reading key", (struct slice){0}),
    };
}

struct log_secrets secrets_of_creator(const struct secret *node_seed, const struct charter *charter)
{
    const struct secret signing = secret_derive(node_seed, "replfs signing key",
                                                slice_of(charter->nonce, sizeof charter->nonce));

    return secrets_from_signing(&signing);
}

static struct secret key_check_of(const struct log_secrets *secrets)
{
    return secret_derive(&secrets->reading, "replfs key check", (struct slice){0});
}

bool secrets_fit(const struct log_secrets *secrets, const struct charter *charter)
{
    const struct secret check = key_check_of(secrets);

    return secret_equal(&check, &charter->key_check);
}

static bool ends_in_id(struct slice name)
{
    uint8_t id[LOG_SHOWN_ID_SIZE];
    const size_t digits = 2 * sizeof id;

    return name.size > digits && name.data[name.size - digits - 1] == '@' &&
           hex_parse(slice_part(name, name.size - digits, digits), id, sizeof id);
}

int log_name_check(struct slice name, struct error *err)
{
    if (name.size > LOG_NAME_SIZE_MAX)
        return error_set(err, ENAMETOOLONG, "a log's name holds at most %d bytes",
                         LOG_NAME_SIZE_MAX);
    if (slice_ends_with(name, slice_text(".kv")) || slice_ends_with(name, slice_text(".queue")))
        return error_set(err, EINVAL, "a log's name cannot end in .kv or .queue");
    if (ends_in_id(name))
        return error_set(err, EINVAL,
                         "a log's name cannot end in @ and %d hex digits, which tell two logs of "
                         "one name apart",
                         2 * LOG_SHOWN_ID_SIZE);
    return name_check(name, err);
}

static struct hash signed_digest(struct slice unsigned_part)
{
    return hash_parts("replfs charter 1", &unsigned_part, 1);
}

struct hash charter_id(struct slice wire)
{
    return hash_parts("replfs log id", &wire, 1);
}

void charter_seal(struct charter *charter, const struct log_secrets *secrets, struct buffer *wire)
{
    struct signer *signer = signer_new(&secrets->signing);

    charter->key = signer_public_key(signer);
    charter->key_check = key_check_of(secrets);
    buffer_put_slice(wire, slice_text(charter_magic));
    buffer_put_u8(wire, LOG_FORMAT_VERSION);
    buffer_put_slice(wire, BYTES_OF(charter->key));
    buffer_put_slice(wire, BYTES_OF(charter->creator));
    buffer_put(wire, charter->nonce, sizeof charter->nonce);
    buffer_put_slice(wire, BYTES_OF(charter->key_check));
    buffer_put_u64(wire, (uint64_t)charter->created_ns);
    buffer_put_sized(wire, slice_text(charter->name));
    policy_encode(&charter->policy, DIRECTORY_LOG, wire);

    const struct hash digest = signed_digest(buffer_slice(wire));
    const struct signature signature = signer_sign(signer, &digest);
    buffer_put_slice(wire, BYTES_OF(signature));
    charter->id = charter_id(buffer_slice(wire));
    signer_free(signer);
}

int log_format_read(struct reader *reader, const char *magic, const char *what, struct error *err)
{
    const bool recognised = slice_equal(read_slice(reader, strlen(magic)), slice_text(magic));
    const uint8_t version = read_u8(reader);

    if (!recognised || version == 0)
        return error_set(err, EBADMSG, "this is not a %s", what);
    if (version > LOG_FORMAT_VERSION)
        return error_set(err, EPROTONOSUPPORT,
                         "a %s has format %u, and this release reads up to %d; upgrade replfs",
                         what, version, LOG_FORMAT_VERSION);
    return 0;
}

int charter_parse(struct charter *charter, struct slice wire, struct error *err)
{
    struct reader reader = reader_of(wire);
    const int code = log_format_read(&reader, charter_magic, "log's first entry", err);

    if (code != 0)
        return code;
    *charter = (struct charter){.id = charter_id(wire)};
    read_into(&reader, &charter->key, sizeof charter->key);
    read_into(&reader, &charter->creator, sizeof charter->creator);
    read_into(&reader, charter->nonce, sizeof charter->nonce);
    read_into(&reader, &charter->key_check, sizeof charter->key_check);
    charter->created_ns = (int64_t)read_u64(&reader);
    const struct slice name = read_sized(&reader, LOG_NAME_SIZE_MAX);
    policy_decode(&charter->policy, DIRECTORY_LOG, &reader);
    read_slice(&reader, SIGNATURE_SIZE);
    if (!reader_done(&reader) || wire.size > CHARTER_SIZE_MAX || log_name_check(name, NULL) != 0)
        return error_set(err, EBADMSG, "a log's first entry is malformed");
    memcpy(charter->name, name.data, name.size);
    return 0;
}

int charter_open(struct charter *charter, struct slice wire, struct error *err)
{
    const int code = charter_parse(charter, wire, err);

    if (code != 0)
        return code;
    const size_t signed_size = wire.size - SIGNATURE_SIZE;
    const struct hash digest = signed_digest(slice_part(wire, 0, signed_size));
    struct signature signature;
    memcpy(signature.bytes, wire.data + signed_size, SIGNATURE_SIZE);
    if (!signature_valid(&charter->key, &digest, &signature))
        return error_set(err, EKEYREJECTED, "the first entry of log '%s' has a wrong signature",
                         shown(charter->name).text);
    return 0;
}

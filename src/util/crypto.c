/* The SHA256_* calls run the same hardware code as EVP without allocating for each hash, which
 * matters at two hashes a record. OpenSSL 3 offers them under the 1.1.1 interface. */
#define OPENSSL_API_COMPAT 10101

#include "src/util/crypto.h"

#include "src/util/memory.h"

#include <openssl/err.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <string.h>

enum {
    CIPHER_NONCE_SIZE = 12
};

struct signer {
    EVP_PKEY *pair;
};

/* With well-formed arguments these calls fail only when OpenSSL itself is broken. */
static void must_succeed(int result)
{
    if (result != 1) {
        ERR_print_errors_fp(stderr);
        abort();
    }
}

struct hash hash_of(struct slice data)
{
    struct hash hash;
    SHA256_CTX context;

    SHA256_Init(&context);
    SHA256_Update(&context, data.data, data.size);
    SHA256_Final(hash.bytes, &context);
    return hash;
}

struct hash hash_parts(const char *domain, const struct slice *parts, size_t count)
{
    struct hash hash;
    SHA256_CTX context;

    SHA256_Init(&context);
    SHA256_Update(&context, domain, strlen(domain) + 1);
    for (size_t i = 0; i < count; i++)
        SHA256_Update(&context, parts[i].data, parts[i].size);
    SHA256_Final(hash.bytes, &context);
    return hash;
}

bool hash_equal(const struct hash *a, const struct hash *b)
{
    return memcmp(a->bytes, b->bytes, HASH_SIZE) == 0;
}

uint64_t hash_tag(const struct hash *hash)
{
    return load_u64(hash->bytes);
}

struct secret secret_derive(const struct secret *key, const char *purpose, struct slice context)
{
    const struct hash message = hash_parts(purpose, &context, 1);
    struct secret derived;

    must_exist(
        HMAC(EVP_sha256(), key->bytes, KEY_SIZE, message.bytes, HASH_SIZE, derived.bytes, NULL));
    return derived;
}

bool secret_equal(const struct secret *a, const struct secret *b)
{
    return CRYPTO_memcmp(a->bytes, b->bytes, KEY_SIZE) == 0;
}

struct signer *signer_new(const struct secret *seed)
{
    struct signer *signer = allocate(sizeof *signer);

    signer->pair =
        must_exist(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, seed->bytes, KEY_SIZE));
    return signer;
}

void signer_free(struct signer *signer)
{
    if (signer != NULL)
        EVP_PKEY_free(signer->pair);
    free(signer);
}

struct public_key signer_public_key(const struct signer *signer)
{
    struct public_key key;
    size_t size = KEY_SIZE;

    must_succeed(EVP_PKEY_get_raw_public_key(signer->pair, key.bytes, &size));
    return key;
}

struct signature signer_sign(const struct signer *signer, const struct hash *digest)
{
    EVP_MD_CTX *context = must_exist(EVP_MD_CTX_new());
    struct signature signature;
    size_t size = SIGNATURE_SIZE;

    must_succeed(EVP_DigestSignInit(context, NULL, NULL, NULL, signer->pair));
    must_succeed(EVP_DigestSign(context, signature.bytes, &size, digest->bytes, HASH_SIZE));
    EVP_MD_CTX_free(context);
    return signature;
}

bool signature_valid(const struct public_key *key, const struct hash *digest,
                     const struct signature *signature)
{
    EVP_PKEY *public = EVP_PKEY_new_raw_public_key(EVP_PKEY_ED25519, NULL, key->bytes, KEY_SIZE);
    EVP_MD_CTX *context = must_exist(EVP_MD_CTX_new());
    const bool valid =
        public != NULL && EVP_DigestVerifyInit(context, NULL, NULL, NULL, public) == 1 &&
        EVP_DigestVerify(context, signature->bytes, SIGNATURE_SIZE, digest->bytes, HASH_SIZE) == 1;

    EVP_MD_CTX_free(context);
    EVP_PKEY_free(public);
    /* A leftover error would be taken for a failure of the thread's next TLS call. */
    if (!valid)
        ERR_clear_error();
    return valid;
}

bool public_key_equal(const struct public_key *a, const struct public_key *b)
{
    return memcmp(a->bytes, b->bytes, KEY_SIZE) == 0;
}

static EVP_CIPHER_CTX *cipher_run(const struct secret *key, uint8_t nonce, bool encrypt,
                                  struct slice in, uint8_t *out)
{
    const uint8_t vector[CIPHER_NONCE_SIZE] = {[CIPHER_NONCE_SIZE - 1] = nonce};
    EVP_CIPHER_CTX *context = must_exist(EVP_CIPHER_CTX_new());
    int size;

    must_succeed(EVP_CipherInit_ex(context, EVP_aes_256_gcm(), NULL, key->bytes, vector, encrypt));
    if (in.size > 0)
        must_succeed(EVP_CipherUpdate(context, out, &size, in.data, (int)in.size));
    return context;
}

void cipher_seal(const struct secret *key, uint8_t nonce, struct slice plain, struct buffer *out)
{
    uint8_t *sealed = buffer_reserve(out, plain.size + CIPHER_TAG_SIZE);
    EVP_CIPHER_CTX *context = cipher_run(key, nonce, true, plain, sealed);
    int size;

    must_succeed(EVP_CipherFinal_ex(context, sealed + plain.size, &size));
    must_succeed(
        EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, CIPHER_TAG_SIZE, sealed + plain.size));
    EVP_CIPHER_CTX_free(context);
    out->size += plain.size + CIPHER_TAG_SIZE;
}

bool cipher_open(const struct secret *key, uint8_t nonce, struct slice sealed, struct buffer *out)
{
    if (sealed.size < CIPHER_TAG_SIZE)
        return false;
    const size_t plain_size = sealed.size - CIPHER_TAG_SIZE;
    uint8_t *plain = buffer_reserve(out, plain_size);
    EVP_CIPHER_CTX *context =
        cipher_run(key, nonce, false, slice_part(sealed, 0, plain_size), plain);
    uint8_t tag[CIPHER_TAG_SIZE];
    int size;

    memcpy(tag, sealed.data + plain_size, sizeof tag);
    must_succeed(EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, sizeof tag, tag));
    const bool valid = EVP_CipherFinal_ex(context, plain + plain_size, &size) == 1;
    EVP_CIPHER_CTX_free(context);
    if (valid)
        out->size += plain_size;
    else
        ERR_clear_error();
    return valid;
}

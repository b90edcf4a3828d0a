#include "daemon/tls.h"

#include "daemon/certificate.h"
#include "daemon/loop.h"
#include "src/config/file.h"
#include "src/config/store_path.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CIPHER_SUITES "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384"
/* A system may prefer P-384, on which a handshake costs several times as much, and a node that
 * starts has two to make with every peer. */
#define PEER_GROUPS "X25519:P-256:P-384"

enum {
    PEER_CERTIFICATE_SIZE_MAX = 4096
};

struct credentials credentials_of_node(const struct secret *seed)
{
    EVP_PKEY *key = must_exist(
        EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, NULL, seed->bytes, sizeof seed->bytes));

    return (struct credentials){key, certificate_self_signed(key, "replfs", false)};
}

void credentials_free(struct credentials *credentials)
{
    EVP_PKEY_free(credentials->key);
    X509_free(credentials->certificate);
    *credentials = (struct credentials){0};
}

static bool restrict_protocol(SSL_CTX *context)
{
    SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF | SSL_OP_NO_TICKET);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
    return SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) == 1 &&
           SSL_CTX_set_ciphersuites(context, CIPHER_SUITES) == 1;
}

static bool use_credentials(SSL_CTX *context, const struct credentials *credentials)
{
    return restrict_protocol(context) && SSL_CTX_use_cert_and_key(context, credentials->certificate,
                                                                  credentials->key, NULL, 1) == 1;
}

bool tls_configure(SSL_CTX *context, const struct credentials *credentials)
{
    return use_credentials(context, credentials) &&
           SSL_CTX_set1_groups_list(context, PEER_GROUPS) == 1;
}

/* No session is resumed, so every connection proves its key and a stranger leaves nothing behind.
 * OpenSSL wants a session id context all the same once it asks for certificates. */
static SSL_CTX *new_server(void)
{
    static const unsigned char name[] = "replfs";
    SSL_CTX *context = must_exist(SSL_CTX_new(TLS_server_method()));

    SSL_CTX_set_session_id_context(context, name, sizeof name - 1);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    return context;
}

/* The handshake itself proves that the caller holds the key; who that is, the cluster decides. */
static int accept_any_node(X509_STORE_CTX *chain, UNUSED void *context)
{
    const EVP_PKEY *key = X509_get0_pubkey(X509_STORE_CTX_get0_cert(chain));

    if (key != NULL && EVP_PKEY_get_base_id(key) == EVP_PKEY_ED25519)
        return 1;
    X509_STORE_CTX_set_error(chain, X509_V_ERR_CERT_REJECTED);
    return 0;
}

SSL_CTX *tls_peer_server(const struct secret *seed)
{
    struct credentials credentials = credentials_of_node(seed);
    SSL_CTX *context = new_server();
    const bool configured = tls_configure(context, &credentials);

    SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, NULL);
    SSL_CTX_set_cert_verify_callback(context, accept_any_node, NULL);
    SSL_CTX_set_max_cert_list(context, PEER_CERTIFICATE_SIZE_MAX);
    credentials_free(&credentials);
    return must_exist(configured ? context : NULL);
}

bool tls_proven_key(const SSL *ssl, struct public_key *key)
{
    const X509 *certificate =
        ssl != NULL && SSL_is_init_finished(ssl) ? SSL_get0_peer_certificate(ssl) : NULL;
    const EVP_PKEY *proven = certificate != NULL ? X509_get0_pubkey(certificate) : NULL;
    size_t size = sizeof key->bytes;

    return proven != NULL && EVP_PKEY_get_base_id(proven) == EVP_PKEY_ED25519 &&
           EVP_PKEY_get_raw_public_key(proven, key->bytes, &size) == 1 && size == sizeof key->bytes;
}

struct label tls_pin(const struct public_key *key)
{
    /* Every Ed25519 SubjectPublicKeyInfo begins so (RFC 8410). */
    static const uint8_t prefix[] = {0x30, 0x2a, 0x30, 0x05, 0x06, 0x03,
                                     0x2b, 0x65, 0x70, 0x03, 0x21, 0x00};
    uint8_t info[sizeof prefix + KEY_SIZE];
    struct label pin = {"sha256//"};

    memcpy(info, prefix, sizeof prefix);
    memcpy(info + sizeof prefix, key->bytes, KEY_SIZE);
    const struct hash digest = hash_of(slice_of(info, sizeof info));
    EVP_EncodeBlock((unsigned char *)pin.text + strlen(pin.text), digest.bytes, HASH_SIZE);
    return pin;
}

/* A daemon has no terminal on which to ask for a pass phrase. */
static int no_pass_phrase(char *out, int room, UNUSED int writing, UNUSED void *context)
{
    memset(out, 0, (size_t)room);
    return -1;
}

static int refuse_file(const char *path, const char *fix, struct error *err)
{
    const unsigned long first = ERR_peek_error();
    const char *cause =
        ERR_SYSTEM_ERROR(first) ? strerror(ERR_GET_REASON(first)) : ERR_reason_error_string(first);

    ERR_clear_error();
    return error_set(err, EINVAL, "cannot use %s: %s; %s", shown(path).text,
                     cause != NULL ? cause : "it is malformed", fix);
}

static int use_given_files(SSL_CTX *context, const struct settings *settings, struct error *err)
{
    SSL_CTX_set_default_passwd_cb(context, no_pass_phrase);
    if (!restrict_protocol(context) ||
        SSL_CTX_use_certificate_chain_file(context, settings->api_cert) != 1)
        return refuse_file(settings->api_cert, "api-cert must be a certificate chain in PEM", err);
    if (SSL_CTX_use_PrivateKey_file(context, settings->api_key, SSL_FILETYPE_PEM) != 1 ||
        SSL_CTX_check_private_key(context) != 1)
        return refuse_file(settings->api_key,
                           "api-key must be the key of api-cert, in PEM and without a pass phrase",
                           err);
    return 0;
}

static int save_pem(BIO *memory, const char *path, mode_t mode, struct error *err)
{
    char *text = NULL;
    const long size = BIO_get_mem_data(memory, &text);
    const int code = file_write_atomic(path, slice_of(text, (size_t)size), mode, err);

    BIO_free(memory);
    return code;
}

/* P-256, because many clients of the API know no Ed25519 certificates. */
static EVP_PKEY *new_api_key(void)
{
    char curve[] = "P-256";

    return must_exist(EVP_PKEY_Q_keygen(NULL, NULL, "EC", curve));
}

static int make_authority(const char *store, struct credentials *authority, struct error *err)
{
    BIO *memory = must_exist(BIO_new(BIO_s_secmem()));
    uint8_t mark[8];
    char name[64];

    /* A client may trust several nodes, and finds an authority by its name. */
    loop_random(mark, sizeof mark);
    snprintf(name, sizeof name, "replfs authority %.16s", hex_of(slice_of(mark, sizeof mark)).text);
    authority->key = new_api_key();
    authority->certificate = certificate_self_signed(authority->key, name, true);
    PEM_write_bio_PrivateKey(memory, authority->key, NULL, NULL, 0, NULL, NULL);
    const int code =
        save_pem(memory, store_file(store, STORE_API_KEY).text, S_IRUSR | S_IWUSR, err);
    if (code != 0)
        return code;
    memory = must_exist(BIO_new(BIO_s_mem()));
    PEM_write_bio_X509(memory, authority->certificate);
    return save_pem(memory, store_file(store, STORE_API_CERT).text,
                    S_IRUSR | S_IWUSR | S_IRGRP | S_IROTH, err);
}

static int load_authority(const char *store, struct credentials *authority, struct error *err)
{
    const struct path path = store_file(store, STORE_API_CERT);

    if (access(path.text, F_OK) != 0)
        return make_authority(store, authority, err);
    BIO *file = BIO_new_file(path.text, "r");
    authority->certificate = file != NULL ? PEM_read_bio_X509(file, NULL, NULL, NULL) : NULL;
    BIO_free(file);
    file = BIO_new_file(store_file(store, STORE_API_KEY).text, "r");
    authority->key =
        file != NULL ? PEM_read_bio_PrivateKey(file, NULL, no_pass_phrase, NULL) : NULL;
    BIO_free(file);
    if (authority->certificate == NULL || authority->key == NULL ||
        X509_check_private_key(authority->certificate, authority->key) != 1 ||
        X509_get0_subject_key_id(authority->certificate) == NULL)
        return refuse_file(path.text,
                           "delete it to have a new one made, or name a certificate of your own "
                           "with api-cert and api-key",
                           err);
    return 0;
}

static int use_own_authority(SSL_CTX *context, const char *store, const struct settings *settings,
                             struct error *err)
{
    struct credentials authority = {0};
    struct credentials host = {0};
    int code = load_authority(store, &authority, err);

    if (code == 0) {
        host.key = new_api_key();
        host.certificate = certificate_for_host(host.key, &authority, settings);
        if (!use_credentials(context, &host))
            code = refuse_file(STORE_API_CERT, "name a certificate with api-cert and api-key", err);
    }
    credentials_free(&host);
    credentials_free(&authority);
    return code;
}

int tls_api_server(const char *store, const struct settings *settings, SSL_CTX **out,
                   struct error *err)
{
    SSL_CTX *context = new_server();
    const int code = settings->api_cert[0] != '\0'
                         ? use_given_files(context, settings, err)
                         : use_own_authority(context, store, settings, err);

    if (code != 0)
        SSL_CTX_free(context);
    else
        *out = context;
    return code;
}

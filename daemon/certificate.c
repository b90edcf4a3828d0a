#include "daemon/certificate.h"

#include "daemon/loop.h"
#include "src/config/endpoint.h"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <openssl/x509v3.h>
#include <string.h>
#include <unistd.h>

/* With the fixed inputs of this file, OpenSSL fails only for lack of memory. */
static void must_succeed(int result)
{
    if (result <= 0)
        must_exist(NULL);
}

static X509 *begin(EVP_PKEY *key, const char *common_name)
{
    X509 *certificate = must_exist(X509_new());
    uint64_t serial;

    loop_random(&serial, sizeof serial);
    must_succeed(X509_set_version(certificate, X509_VERSION_3));
    must_succeed(ASN1_INTEGER_set_uint64(X509_get_serialNumber(certificate), serial | 1));
    must_succeed(ASN1_TIME_set_string_X509(X509_getm_notBefore(certificate), "19700101000000Z"));
    must_succeed(ASN1_TIME_set_string_X509(X509_getm_notAfter(certificate), "99991231235959Z"));
    must_succeed(X509_NAME_add_entry_by_NID(X509_get_subject_name(certificate), NID_commonName,
                                            MBSTRING_ASC, (const unsigned char *)common_name, -1,
                                            -1, 0));
    must_succeed(X509_set_pubkey(certificate, key));
    return certificate;
}

static void extend(X509 *certificate, X509 *issuer, int kind, const char *value)
{
    X509V3_CTX context = {0};

    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = must_exist(X509V3_EXT_conf_nid(NULL, &context, kind, value));
    must_succeed(X509_add_ext(certificate, extension, -1));
    X509_EXTENSION_free(extension);
}

static X509 *sign(X509 *certificate, const X509 *issuer, EVP_PKEY *issuer_key)
{
    const bool hashes_itself = EVP_PKEY_get_base_id(issuer_key) == EVP_PKEY_ED25519;

    must_succeed(X509_set_issuer_name(certificate, X509_get_subject_name(issuer)));
    must_succeed(X509_sign(certificate, issuer_key, hashes_itself ? NULL : EVP_sha256()));
    return certificate;
}

X509 *certificate_self_signed(EVP_PKEY *key, const char *common_name, bool authority)
{
    X509 *certificate = begin(key, common_name);

    if (authority) {
        extend(certificate, certificate, NID_basic_constraints, "critical,CA:TRUE,pathlen:0");
        extend(certificate, certificate, NID_key_usage, "critical,keyCertSign");
        extend(certificate, certificate, NID_subject_key_identifier, "hash");
    }
    return sign(certificate, certificate, key);
}

static void list_address(struct buffer *names, const char *text)
{
    struct endpoint address;

    if (endpoint_parse(text, &address, NULL) == 0 && !endpoint_is_wildcard(&address))
        buffer_print(names, ",%s:%s", endpoint_is_numeric(&address) ? "IP" : "DNS", address.host);
}

static void list_interfaces(struct buffer *names)
{
    struct ifaddrs *interfaces = NULL;
    char host[INET6_ADDRSTRLEN];

    if (getifaddrs(&interfaces) != 0)
        return;
    for (const struct ifaddrs *at = interfaces; at != NULL; at = at->ifa_next) {
        const void *number = endpoint_number(at->ifa_addr);
        if (number != NULL && inet_ntop(at->ifa_addr->sa_family, number, host, sizeof host) != NULL)
            buffer_print(names, ",IP:%s", host);
    }
    freeifaddrs(interfaces);
}

X509 *certificate_for_host(EVP_PKEY *key, const struct credentials *authority,
                           const struct settings *settings)
{
    X509 *certificate = begin(key, "replfs node");
    struct buffer names = {0};
    struct endpoint own = {.port = 1};
    char own_text[ADDRESS_SIZE_MAX + 1];

    buffer_print(&names, "DNS:localhost,IP:127.0.0.1,IP:::1");
    (void)gethostname(own.host, HOST_SIZE_MAX);
    endpoint_format(&own, own_text);
    list_address(&names, own_text);
    list_address(&names, settings->api_listen);
    list_address(&names, settings->listen);
    list_address(&names, settings->advertise);
    if (endpoint_parse(settings->api_listen, &own, NULL) == 0 && endpoint_is_wildcard(&own))
        list_interfaces(&names);
    extend(certificate, authority->certificate, NID_subject_alt_name, buffer_text(&names));
    extend(certificate, authority->certificate, NID_key_usage, "critical,digitalSignature");
    extend(certificate, authority->certificate, NID_ext_key_usage, "serverAuth");
    extend(certificate, authority->certificate, NID_authority_key_identifier, "keyid");
    buffer_free(&names);
    return sign(certificate, authority->certificate, authority->key);
}

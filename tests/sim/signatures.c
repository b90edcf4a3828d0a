/* All simulated nodes check the same signatures, which would be most of a test's time. A program
 * that is linked with $(SIM_SIGNATURES) checks each once and remembers the good ones. */
#include "src/util/crypto.h"

#include <string.h>

enum {
    REMEMBERED = 4096
};

struct check {
    struct public_key key;
    struct hash digest;
    struct signature signature;
    bool valid;
};

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names
__typeof__(signature_valid) __real_signature_valid, __wrap_signature_valid;

bool __wrap_signature_valid(const struct public_key *key, const struct hash *digest,
                            const struct signature *signature)
{
    static struct check checks[REMEMBERED];
    const struct check good = {*key, *digest, *signature, true};
    struct check *check = &checks[hash_tag(digest) % REMEMBERED];

    if (memcmp(check, &good, sizeof good) == 0)
        return true;
    if (!__real_signature_valid(key, digest, signature))
        return false;
    *check = good;
    return true;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

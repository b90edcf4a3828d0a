#include "daemon/listener.h"

#include "src/config/endpoint.h"

#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    KEEPALIVE_IDLE_SECONDS = 30,
    KEEPALIVE_INTERVAL_SECONDS = 10,
    KEEPALIVE_PROBES = 3,
};

static void set_option(int fd, int level, int option, int value)
{
    setsockopt(fd, level, option, &value, sizeof value);
}

/* Returns 0 or an errno value. Accepted connections inherit the options. */
static int listen_on(struct listeners *listeners, const struct addrinfo *where, bool ipv6_only)
{
    const int fd = socket(where->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd < 0)
        return errno;
    set_option(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_IDLE_SECONDS);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, KEEPALIVE_INTERVAL_SECONDS);
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES);
    if (where->ai_family == AF_INET6)
        set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, ipv6_only);
    if (bind(fd, where->ai_addr, where->ai_addrlen) != 0 || listen(fd, SOMAXCONN) != 0) {
        const int code = errno;
        close(fd);
        return code;
    }
    listeners->fds[listeners->count++] = fd;
    return 0;
}

/* A hosts file may give one address twice. */
static bool listed_before(const struct addrinfo *first, const struct addrinfo *entry)
{
    for (const struct addrinfo *at = first; at != entry; at = at->ai_next)
        if (at->ai_addrlen == entry->ai_addrlen &&
            memcmp(at->ai_addr, entry->ai_addr, at->ai_addrlen) == 0)
            return true;
    return false;
}

static int refuse(const char *setting, const char *address, int code, struct error *err)
{
    const char *fix = "";

    if (code == EADDRINUSE)
        fix = "; stop the program that has this port, or choose another";
    else if (code == EACCES)
        fix = "; only root may use a port below 1024, so choose a higher one";
    else if (code == EADDRNOTAVAIL)
        fix = "; give an address of this machine, or :PORT for all, and put an outside one in "
              "--advertise";
    return error_set(err, code, "cannot listen on %s (--%s): %s%s", address, setting,
                     strerror(code), fix);
}

int listeners_open(struct listeners *listeners, const char *setting, const char *address,
                   struct error *err)
{
    const struct addrinfo hints = {.ai_flags = AI_PASSIVE | AI_NUMERICSERV,
                                   .ai_socktype = SOCK_STREAM};
    struct addrinfo *found = NULL;
    struct endpoint parsed;
    char port[8];
    int code = endpoint_parse(address, &parsed, err);

    if (code != 0)
        return code;
    snprintf(port, sizeof port, "%hu", parsed.port);
    code = getaddrinfo(parsed.host[0] != '\0' ? parsed.host : NULL, port, &hints, &found);
    if (code != 0)
        return error_set(err, EADDRNOTAVAIL, "cannot listen on %s (--%s): %s; check the host name",
                         address, setting, gai_strerror(code));
    for (const struct addrinfo *at = found; at != NULL && listeners->count < LISTENERS_MAX;
         at = at->ai_next) {
        if (listed_before(found, at))
            continue;
        /* [::] alone takes IPv4 as well. */
        const int result = listen_on(listeners, at, found->ai_next != NULL);
        code = result != 0 ? result : code;
        /* It is enough that some of a name's addresses are this machine's. */
        if (result != 0 && result != EADDRNOTAVAIL && result != EAFNOSUPPORT) {
            listeners_close(listeners);
            break;
        }
    }
    freeaddrinfo(found);
    return listeners->count > 0 ? 0 : refuse(setting, address, code, err);
}

void listeners_close(struct listeners *listeners)
{
    while (listeners->count > 0)
        close(listeners->fds[--listeners->count]);
}

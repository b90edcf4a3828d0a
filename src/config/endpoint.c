#include "src/config/endpoint.h"

#include "src/util/units.h"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <stdio.h>
#include <string.h>

#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

static bool is_number_of(int family, const char *host)
{
    struct in6_addr number;

    return inet_pton(family, host, &number) == 1;
}

static bool parse_host(const char *text, size_t size, char host[static HOST_SIZE_MAX + 1])
{
    const bool bracketed = size >= 2 && text[0] == '[' && text[size - 1] == ']';

    if (size > HOST_SIZE_MAX)
        return false;
    if (size == 1 && text[0] == '*')
        size = 0;
    snprintf(host, HOST_SIZE_MAX + 1, "%.*s", (int)(bracketed ? size - 2 : size),
             bracketed ? text + 1 : text);
    return bracketed ? is_number_of(AF_INET6, host) : strspn(host, HOST_CHARACTERS) == size;
}

int endpoint_parse(const char *text, struct endpoint *endpoint, struct error *err)
{
    const char *colon = strrchr(text, ':');
    uint64_t port = 0;

    if (!parse_host(text, colon != NULL ? (size_t)(colon - text) : 0, endpoint->host) ||
        parse_number(colon != NULL ? colon + 1 : text, 1, UINT16_MAX, &port, NULL) != 0)
        return error_set(err, EINVAL,
                         "'%s' is not HOST:PORT with a port from 1 to 65535; write it like "
                         "192.0.2.7:7400, [2001:db8::7]:7400 or :7400",
                         shown(text).text);
    endpoint->port = (uint16_t)port;
    return 0;
}

void endpoint_format(const struct endpoint *endpoint, char text[static ADDRESS_SIZE_MAX + 1])
{
    if (strchr(endpoint->host, ':') != NULL)
        snprintf(text, ADDRESS_SIZE_MAX + 1, "[%s]:%hu", endpoint->host, endpoint->port);
    else
        snprintf(text, ADDRESS_SIZE_MAX + 1, "%s:%hu", endpoint->host, endpoint->port);
}

bool endpoint_is_numeric(const struct endpoint *endpoint)
{
    return is_number_of(AF_INET, endpoint->host) || is_number_of(AF_INET6, endpoint->host);
}

bool endpoint_is_wildcard(const struct endpoint *endpoint)
{
    struct in6_addr number;

    return endpoint->host[0] == '\0' || strcmp(endpoint->host, "0.0.0.0") == 0 ||
           (inet_pton(AF_INET6, endpoint->host, &number) == 1 && IN6_IS_ADDR_UNSPECIFIED(&number));
}

static void find_default_interface(char name[static IF_NAMESIZE])
{
    FILE *routes = fopen("/proc/net/route", "re");
    char line[256];
    char destination[9];
    bool found = false;

    while (!found && routes != NULL && fgets(line, sizeof line, routes) != NULL)
        found = sscanf(line, "%15s %8s", name, destination) == 2 &&
                strcmp(destination, "00000000") == 0;
    if (!found)
        name[0] = '\0';
    if (routes != NULL)
        fclose(routes);
}

const void *endpoint_number(const struct sockaddr *socket_address)
{
    const void *any = socket_address;

    if (any != NULL && socket_address->sa_family == AF_INET)
        return &((const struct sockaddr_in *)any)->sin_addr;
    if (any != NULL && socket_address->sa_family == AF_INET6)
        return &((const struct sockaddr_in6 *)any)->sin6_addr;
    return NULL;
}

/* The interface's address, or NULL if no other machine could use it. */
static const void *reachable_number(const struct ifaddrs *interface, bool ipv4_only)
{
    const void *number = endpoint_number(interface->ifa_addr);

    if (number == NULL || (interface->ifa_flags & (IFF_UP | IFF_LOOPBACK)) != IFF_UP)
        return NULL;
    if (interface->ifa_addr->sa_family == AF_INET)
        return number;
    return ipv4_only || IN6_IS_ADDR_LINKLOCAL(number) ? NULL : number;
}

void endpoint_resolve_wildcard(struct endpoint *endpoint)
{
    const bool ipv4_only = is_number_of(AF_INET, endpoint->host);
    char preferred[IF_NAMESIZE];
    struct ifaddrs *interfaces = NULL;
    int best_rank = 0;

    if (!endpoint_is_wildcard(endpoint))
        return;
    snprintf(endpoint->host, sizeof endpoint->host, "127.0.0.1");
    if (getifaddrs(&interfaces) != 0)
        return;
    find_default_interface(preferred);
    for (const struct ifaddrs *at = interfaces; at != NULL; at = at->ifa_next) {
        const void *number = reachable_number(at, ipv4_only);
        if (number == NULL)
            continue;
        const int family = at->ifa_addr->sa_family;
        const int rank = (strcmp(at->ifa_name, preferred) == 0 ? 3 : 1) + (family == AF_INET);
        if (rank > best_rank) {
            best_rank = rank;
            inet_ntop(family, number, endpoint->host, sizeof endpoint->host);
        }
    }
    freeifaddrs(interfaces);
}

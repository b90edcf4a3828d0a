#include "daemon/ports.h"

#include "daemon/http_private.h"
#include "daemon/loop.h"
#include "daemon/peer_server.h"
#include "daemon/tls.h"
#include "src/config/store_path.h"

#include <string.h>
#include <unistd.h>

enum {
    LAST_REPLIES_MS = 200
};

struct ports {
    struct server *servers[PORT_COUNT];
};

const char *port_name(enum port port)
{
    static const char *const names[] = {
        [PORT_SOCKET] = "socket", [PORT_PEERS] = "listen", [PORT_API] = "api-listen"};

    return names[port];
}

size_t port_connection_count(const struct daemon *daemon, enum port port)
{
    return server_connection_count(daemon->ports->servers[port]);
}

static int listen_on_port(struct daemon *daemon, enum port port, const struct settings *settings,
                          struct error *err)
{
    const char *address = port == PORT_PEERS ? settings->listen : settings->api_listen;
    struct server *server = daemon->ports->servers[port];
    struct listeners listeners = {0};
    SSL_CTX *tls = NULL;

    if (address[0] == '\0') {
        server_unlisten(server);
        return 0;
    }
    /* Before the port closes: once its files are spoilt, the old certificate cannot be read again.
     */
    if (port == PORT_PEERS)
        tls = tls_peer_server(&daemon->node->seed);
    else if (tls_api_server(daemon->store_path, settings, &tls, err) != 0)
        return err->code;
    server_unlisten(server);
    if (listeners_open(&listeners, port_name(port), address, err) != 0) {
        SSL_CTX_free(tls);
        return err->code;
    }
    server_listen(server, &listeners, tls);
    env_note(daemon->node->env, LEVEL_INFO, "listening for %s on %s",
             port == PORT_PEERS ? "peers" : "clients", address);
    return 0;
}

int ports_open(struct daemon *daemon, struct error *err)
{
    struct listeners socket = {.count = 1};

    daemon->ports = allocate(sizeof *daemon->ports);
    daemon->ports->servers[PORT_SOCKET] = http_socket_server_new(daemon);
    daemon->ports->servers[PORT_PEERS] = peer_server_new(daemon->loop, daemon->node);
    daemon->ports->servers[PORT_API] = http_api_server_new(daemon);
    int code = listen_on_port(daemon, PORT_PEERS, &daemon->settings, err);
    if (code == 0)
        code = listen_on_port(daemon, PORT_API, &daemon->settings, err);
    if (code == 0)
        code = store_listen(daemon->store_path, STORE_SOCKET, SOCK_STREAM | SOCK_NONBLOCK,
                            &socket.fds[0], err);
    if (code == 0)
        server_listen(daemon->ports->servers[PORT_SOCKET], &socket, NULL);
    return code;
}

static void listen_as_before(struct daemon *daemon, enum port port)
{
    struct error err;

    if (listen_on_port(daemon, port, &daemon->settings, &err) != 0)
        env_note(daemon->node->env, LEVEL_ERROR, "%s", err.text);
}

int ports_change(struct daemon *daemon, const struct settings *wanted, struct error *err)
{
    const struct settings *old = &daemon->settings;
    const bool peers_move = strcmp(old->listen, wanted->listen) != 0;
    /* A certificate from files is read again in any case: it may have been renewed. */
    const bool api_moves = strcmp(old->api_listen, wanted->api_listen) != 0 ||
                           strcmp(old->node.address, wanted->node.address) != 0 ||
                           old->api_cert[0] != '\0' || wanted->api_cert[0] != '\0';
    int code = peers_move ? listen_on_port(daemon, PORT_PEERS, wanted, err) : 0;

    if (code == 0 && api_moves) {
        code = listen_on_port(daemon, PORT_API, wanted, err);
        if (code != 0)
            listen_as_before(daemon, PORT_API);
    }
    if (code != 0 && peers_move)
        listen_as_before(daemon, PORT_PEERS);
    return code;
}

void ports_stop(struct daemon *daemon)
{
    for (size_t i = 0; daemon->ports != NULL && i < PORT_COUNT; i++)
        server_stop(daemon->ports->servers[i]);
}

static bool sending(const struct ports *ports)
{
    for (size_t i = 0; i < PORT_COUNT; i++)
        if (server_sending(ports->servers[i]))
            return true;
    return false;
}

void ports_close(struct daemon *daemon)
{
    if (daemon->ports == NULL)
        return;
    struct env *env = loop_env(daemon->loop);
    const uint64_t end_ms = env_now_ms(env) + LAST_REPLIES_MS;
    unlink(store_file(daemon->store_path, STORE_SOCKET).text);
    /* The node has stopped, so its timers stay out of these turns. */
    while (sending(daemon->ports) && env_now_ms(env) < end_ms) {
        event_base_loop(loop_base(daemon->loop), EVLOOP_ONCE | EVLOOP_NONBLOCK);
        usleep(US_PER_MS);
    }
    for (size_t i = 0; i < PORT_COUNT; i++)
        server_free(daemon->ports->servers[i]);
    free(daemon->ports);
    daemon->ports = NULL;
}

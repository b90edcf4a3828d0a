#include "tests/unit/transport_rig.h"

#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum {
    PATIENCE_SECONDS = 120
};

static const struct secret server_seed = {{1}};
static const struct secret client_seed = {{2}};

static uint64_t (*real_now_us)(struct env *env);
static uint64_t skipped_us;
static time_t give_up_at;

static uint64_t skewed_now_us(struct env *env)
{
    return real_now_us(env) + skipped_us;
}

static struct public_key key_of(const struct secret *seed)
{
    struct signer *signer = signer_new(seed);
    const struct public_key key = signer_public_key(signer);

    signer_free(signer);
    return key;
}

static int vouch(void *context, const SSL *ssl, const char *authorization, struct error *err)
{
    const struct rig *rig = context;
    struct public_key key;

    if ((tls_proven_key(ssl, &key) && public_key_equal(&key, &rig->client_key)) ||
        (authorization != NULL && strstr(authorization, RIG_TOKEN) != NULL))
        return 0;
    return error_set(err, EKEYREJECTED, "a stranger");
}

static void handle(void *context, struct connection *connection)
{
    struct rig *rig = context;
    const char *path = evhttp_request_get_uri(connection_request(connection));
    struct buffer echo = {0};

    rig->request_count++;
    assert_true(tls_proven_key(connection_ssl(connection), &rig->last_caller));
    if (slice_ends_with(slice_text(path), slice_text("/hold"))) {
        assert_true(rig->held_count < RIG_HELD_MAX);
        rig->held[rig->held_count++] = connection;
        return;
    }
    buffer_put_slice(&echo, connection_body(connection));
    connection_reply(connection, HTTP_OK, NULL, &echo);
}

int rig_reserve_port(uint16_t *port)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    assert_int_equal(bind(fd, (struct sockaddr *)&address, size), 0);
    assert_int_equal(getsockname(fd, (struct sockaddr *)&address, &size), 0);
    assert_int_equal(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)), 0);
    *port = ntohs(address.sin_port);
    return fd;
}

int rig_setup(void **state)
{
    struct rig *rig = allocate(sizeof *rig);
    const struct server_options options = {RIG_BODY_SIZE_MAX, RIG_CONNECTIONS_MAX, vouch, handle,
                                           rig};
    const int reservation = rig_reserve_port(&rig->port);
    struct listeners listeners = {0};
    struct error err;

    (void)signal(SIGPIPE, SIG_IGN);
    assert_int_equal(loop_open(&rig->loop, &client_seed, &err), 0);
    rig->env = loop_env(rig->loop);
    real_now_us = rig->env->now_us;
    rig->env->now_us = skewed_now_us;
    skipped_us = 0;
    give_up_at = time(NULL) + PATIENCE_SECONDS;
    rig->server_key = key_of(&server_seed);
    rig->client_key = key_of(&client_seed);
    snprintf(rig->address, sizeof rig->address, "127.0.0.1:%hu", rig->port);
    assert_int_equal(listeners_open(&listeners, "listen", rig->address, &err), 0);
    close(reservation);
    rig->server = server_new(rig->loop, &options);
    server_listen(rig->server, &listeners, tls_peer_server(&server_seed));
    *state = rig;
    return 0;
}

int rig_teardown(void **state)
{
    struct rig *rig = *state;

    rig->env->drain(rig->env);
    server_free(rig->server);
    loop_close(rig->loop);
    free(rig);
    return 0;
}

void rig_turn(struct rig *rig)
{
    assert_true(time(NULL) < give_up_at);
    event_base_loop(loop_base(rig->loop), EVLOOP_ONCE | EVLOOP_NONBLOCK);
    timers_fire(rig->env);
    rig->peak_input_size = MAX(rig->peak_input_size, rig->server->input_size);
}

void rig_skip(struct rig *rig, uint64_t time_ms)
{
    skipped_us += time_ms * US_PER_MS;
    timers_fire(rig->env);
    rig_turn(rig);
}

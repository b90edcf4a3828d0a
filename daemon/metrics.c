#include "daemon/metrics.h"

#include "daemon/ports.h"
#include "daemon/routes.h"
#include "src/cluster/membership.h"
#include "src/cluster/net.h"
#include "src/log/describe.h"
#include "src/node/recovery.h"
#include "src/store/store.h"
#include "src/sync/gossip.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define METRICS_TYPE "text/plain; version=0.0.4; charset=utf-8"
#define US_PER_SECOND 1e6

/* A uint64_t of a struct of counters. */
struct counter {
    const char *name;
    size_t offset;
    const char *help;
};

/* A number in the report on each directory of a kind. */
struct directory_gauge {
    enum directory_kind kind;
    const char *field;
    const char *name;
    const char *help;
};

#define OF_LOGS(member) offsetof(struct log_counters, member)
#define OF_GOSSIP(member) offsetof(struct gossip_counters, member)
#define OF_TRAFFIC(member) offsetof(struct traffic, member)

static const struct counter log_counters[] = {
    {"appended_records_total", OF_LOGS(records_appended), "Records appended on this node."},
    {"appended_bytes_total", OF_LOGS(bytes_appended), "Bytes appended on this node."},
    {"batches_sealed_total", OF_LOGS(batches_sealed), "Batches signed by this node."},
    {"batches_received_total", OF_LOGS(batches_received), "Batches stored from peers."},
    {"batches_repeated_total", OF_LOGS(batches_repeated), "Batches received and held already."},
    {"batches_refused_total", OF_LOGS(batches_refused), "Batches that failed verification."},
    {"batches_repaired_total", OF_LOGS(batches_repaired), "Batches fetched rather than pushed."},
    {"batches_damaged_total", OF_LOGS(batches_damaged), "Stored batches found damaged."},
    {"commit_failures_total", OF_LOGS(commit_failures), "Commits that failed on this disk."},
    {"quorum_timeouts_total", OF_LOGS(quorum_timeouts), "Commits that too few replicas confirmed."},
};

static const struct counter gossip_totals[] = {
    {"gossip_heartbeats_total", OF_GOSSIP(heartbeats), "Rounds of gossip."},
    {"gossip_exchanges_total", OF_GOSSIP(exchanges), "Exchanges that this node began."},
    {"gossip_messages_total", OF_GOSSIP(messages), "Messages in those exchanges."},
    {"gossip_overhead_bytes_total", OF_GOSSIP(overhead_bytes), "Their bytes spent on comparing."},
    {"gossip_data_bytes_total", OF_GOSSIP(data_bytes), "Their bytes of missing data."},
};

static const struct counter traffic_counters[] = {
    {"peer_requests_total", OF_TRAFFIC(requests), "Requests made to peers."},
    {"peer_sent_bytes_total", OF_TRAFFIC(bytes_sent), "Body bytes of requests to peers."},
    {"peer_received_bytes_total", OF_TRAFFIC(bytes_received), "Body bytes of their answers."},
};

static const struct directory_gauge directory_gauges[] = {
    {DIRECTORY_LOG, "records", "log_records", "Records of the log held on this node."},
    {DIRECTORY_LOG, "bytes", "log_bytes", "Bytes of the log held on this node."},
    {DIRECTORY_LOG, "lag", "log_lag_records", "Records that the slowest replica lacks."},
    {DIRECTORY_LOG, "holes", "log_holes", "Missing ranges of the log."},
    {DIRECTORY_LOG, "branches", "log_branches", "Live branches; more than one is a fork."},
    {DIRECTORY_KV, "keys", "kv_keys", "Keys held on this node."},
    {DIRECTORY_KV, "conflicts", "kv_conflicts", "Keys with concurrent versions."},
    {DIRECTORY_QUEUE, "ready", "queue_ready_messages", "Messages that this node must deliver."},
    {DIRECTORY_QUEUE, "claimed", "queue_claimed_messages", "Messages that a consumer has taken."},
    {DIRECTORY_QUEUE, "dead", "queue_dead_messages", "Messages past max-attempts."},
};

static const char *const kind_labels[DIRECTORY_KIND_COUNT] = {
    [DIRECTORY_LOG] = "log",
    [DIRECTORY_KV] = "kv",
    [DIRECTORY_QUEUE] = "queue",
};

static void describe(struct buffer *out, const char *name, const char *type, const char *help)
{
    buffer_print(out, "# HELP replfs_%s %s\n# TYPE replfs_%s %s\n", name, help, name, type);
}

static void print_plain(struct buffer *out, const char *name, const char *type, const char *help,
                        uint64_t value)
{
    describe(out, name, type, help);
    buffer_print(out, "replfs_%s %" PRIu64 "\n", name, value);
}

/* Opens the labels of a sample. `value` is UTF-8 without control characters, as shown gives. */
static void print_label(struct buffer *out, const char *name, const char *label, const char *value)
{
    buffer_print(out, "replfs_%s{%s=\"", name, label);
    for (; *value != '\0'; value++) {
        if (*value == '"' || *value == '\\')
            buffer_put_u8(out, '\\');
        buffer_put(out, value, 1);
    }
    buffer_put_u8(out, '"');
}

static void print_labelled(struct buffer *out, const char *name, const char *label,
                           const char *label_value, uint64_t value)
{
    print_label(out, name, label, label_value);
    buffer_print(out, "} %" PRIu64 "\n", value);
}

static uint64_t counter_value(const struct counter *counter, const void *counters)
{
    uint64_t value;

    memcpy(&value, (const char *)counters + counter->offset, sizeof value);
    return value;
}

static void print_counters(struct buffer *out, const struct counter *table, size_t count,
                           const void *counters)
{
    for (size_t i = 0; i < count; i++)
        print_plain(out, table[i].name, "counter", table[i].help,
                    counter_value(&table[i], counters));
}

static void print_commits(struct buffer *out, const struct log_counters *counters)
{
    describe(out, "commit_duration_seconds", "histogram",
             "From asking for a commit to its acknowledgement.");
    for (size_t i = 0; i < COMMIT_BUCKETS; i++)
        buffer_print(out, "replfs_commit_duration_seconds_bucket{le=\"%g\"} %" PRIu64 "\n",
                     (double)commit_bucket_bounds_us[i] / US_PER_SECOND, counters->commits[i]);
    buffer_print(out,
                 "replfs_commit_duration_seconds_bucket{le=\"+Inf\"} %" PRIu64 "\n"
                 "replfs_commit_duration_seconds_sum %.6f\n"
                 "replfs_commit_duration_seconds_count %" PRIu64 "\n",
                 counters->commit_count, (double)counters->commit_total_us / US_PER_SECOND,
                 counters->commit_count);
}

static void print_traffic(struct buffer *out, const struct node *node)
{
    const struct traffic *routes = NULL;
    const size_t count = net_traffic(node, &routes);

    for (size_t i = 0; i < COUNT_OF(traffic_counters); i++) {
        const struct counter *counter = &traffic_counters[i];
        describe(out, counter->name, "counter", counter->help);
        for (size_t route = 0; route < count; route++)
            print_labelled(out, counter->name, "route", routes[route].route,
                           counter_value(counter, &routes[route]));
    }
}

/* Leaves out those with no link to this node, whose state says nothing. */
static void print_peers(struct buffer *out, const struct node *node, bool named)
{
    const struct peer_set *members = cluster_members(node);
    uint64_t counts[PEER_TERMINATED + 1] = {0};

    describe(out, "peer_state", "gauge", "1 for the state in which this node sees the peer.");
    for (size_t i = 0; i < members->count; i++) {
        const struct peer *peer = members->peers[i];
        if (peer->self || !peer_linked(peer))
            continue;
        counts[peer->state]++;
        for (enum peer_state state = 0; named && state < COUNT_OF(counts); state++) {
            print_label(out, "peer_state", "peer", shown(peer->name).text);
            buffer_print(out, ",state=\"%s\"} %d\n", peer_state_name(state), peer->state == state);
        }
    }
    describe(out, "peers", "gauge", "Other members, by state.");
    for (enum peer_state state = 0; state < COUNT_OF(counts); state++)
        print_labelled(out, "peers", "state", peer_state_name(state), counts[state]);
    describe(out, "peer_round_trip_seconds", "gauge", "Smoothed round-trip time to the peer.");
    for (size_t i = 0; named && i < members->count; i++) {
        if (members->peers[i]->rtt_us == 0)
            continue;
        print_label(out, "peer_round_trip_seconds", "peer", shown(members->peers[i]->name).text);
        buffer_print(out, "} %.6f\n", (double)members->peers[i]->rtt_us / US_PER_SECOND);
    }
}

static void print_gauge(struct buffer *out, struct http_request *request,
                        const struct directory_gauge *gauge, const json_t *entries)
{
    uint64_t greatest = 0;
    char name_of_greatest[64];

    describe(out, gauge->name, "gauge", gauge->help);
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        const char *name = json_string_value(json_object_get(entry, "name"));
        const json_t *value = json_object_get(entry, gauge->field);
        greatest = MAX(greatest, (uint64_t)json_integer_value(value));
        if (name != NULL && json_is_integer(value) && api_may_see(request, entry))
            print_labelled(out, gauge->name, kind_labels[gauge->kind], name,
                           (uint64_t)json_integer_value(value));
    }
    /* It names no directory, so alerts work with any token. */
    snprintf(name_of_greatest, sizeof name_of_greatest, "max_%s", gauge->name);
    print_plain(out, name_of_greatest, "gauge", "The greatest over all directories.", greatest);
}

static void print_reports(struct buffer *out, struct http_request *request)
{
    struct node *node = http_node(request);
    struct report report = {.entries = must_exist(json_array()),
                            .warnings = must_exist(json_array())};

    for (enum directory_kind kind = 0; kind < DIRECTORY_KIND_COUNT; kind++) {
        directory_type_for(kind)->report(node, &report);
        for (size_t i = 0; i < COUNT_OF(directory_gauges); i++)
            if (directory_gauges[i].kind == kind)
                print_gauge(out, request, &directory_gauges[i], report.entries);
        json_array_clear(report.entries);
    }
    recovery_report(node, &report);
    membership_warnings(node, report.warnings);
    print_plain(out, "warnings", "gauge", "Warnings that 'replfs status' shows.",
                json_array_size(report.warnings));
    json_decref(report.entries);
    json_decref(report.warnings);
}

static void print_daemon(struct buffer *out, const struct daemon *daemon)
{
    struct node *node = daemon->node;
    struct error err;

    describe(out, "build_info", "gauge", "1, labelled with the release.");
    print_labelled(out, "build_info", "version", PACKAGE_VERSION, 1);
    print_plain(out, "uptime_seconds", "gauge", "Time since the daemon started.",
                (env_now_ms(node->env) - daemon->started_ms) / 1000);
    print_plain(out, "store_writable", "gauge", "0 while writes fail, as on a full disk.",
                store_health(node->data, &err) == 0 && store_health(node->local, &err) == 0);
    print_plain(out, "pending_handovers", "gauge", "Items held here that belong on other nodes.",
                node_to_hand_over(node));
    describe(out, "connections", "gauge", "Open connections to this node.");
    for (enum port port = 0; port < PORT_COUNT; port++)
        print_labelled(out, "connections", "port", port_name(port),
                       port_connection_count(daemon, port));
}

static void handle_metrics(struct http_request *request)
{
    struct node *node = http_node(request);
    struct buffer out = {0};

    print_daemon(&out, http_daemon(request));
    print_peers(&out, node, http_token(request) == NULL);
    print_reports(&out, request);
    print_counters(&out, log_counters, COUNT_OF(log_counters), logs_counters(node));
    print_commits(&out, logs_counters(node));
    print_counters(&out, gossip_totals, COUNT_OF(gossip_totals), gossip_counters(node));
    print_traffic(&out, node);
    http_reply_buffer(request, 200, METRICS_TYPE, &out);
}

static void handle_health(struct http_request *request)
{
    if (http_daemon(request)->stopping)
        http_reply_failure(request, ECANCELED, "the daemon is stopping");
    else
        http_reply_bytes(request, 200, "text/plain", slice_text("ok\n"));
}

const struct http_route metrics_routes[] = {
    {HTTP_GET, "/metrics", ACCESS_TOKEN, handle_metrics},
    {HTTP_GET, "/healthz", ACCESS_OPEN, handle_health},
    {0},
};

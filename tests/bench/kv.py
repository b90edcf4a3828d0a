#!/usr/bin/env python3
"""Key-value stores: against a three-node etcd, and the experiments of the second GTStore report.

replfs runs as shipped: fsynced on two of three nodes, reading from two, with TLS between nodes. Its
clients use HTTP/1.1, on the store's socket or with TLS and a token. etcd gets gRPC with no TLS or
authentication anywhere, and the better of two set-ups: clients spread over its members, or all on
its leader. The keys fit in the memory of both.
"""

import json
import os
import urllib.request

import harness

CLIENTS = 50
VALUE_BYTES = 128
EXPERIMENTS = ("etcd", "replicas", "clients", "nodes", "simulated")
CAVEAT = ("etcd promises linearizability, and replfs does not: it keeps concurrent writes as "
          "versions.\nOnly etcd's serializable gets, which ask one node, promise less than ours.")


def load(system, operation, clients, requests, keys, servers):
    return json.loads(harness.run(harness.program("tests/bench/kv_load"), system, operation,
                                  clients, requests, keys, VALUE_BYTES, *servers))


class Cluster:
    """replfs nodes that take clients on a port, and one store at a time."""

    def __init__(self, bench, count):
        self.bench = bench
        self.nodes = bench.cluster(count, each=lambda: {
            "api_listen": f"127.0.0.1:{bench.free_port()}"})
        self.ports = [node.settings["api_listen"].rpartition(":")[2] for node in self.nodes]
        self.stores = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.bench.discard(self.nodes)

    def entries(self):
        name = os.environ["KV_STORE"]
        return [next((entry for entry in node.status()["kv"] if entry["name"] == name), {})
                for node in self.nodes]

    def new_store(self, *settings):
        self.stores += 1
        name = os.environ["KV_STORE"] = f"carts{self.stores}.kv"
        self.nodes[0].replfs("create", name, *settings)
        os.environ["KV_TOKEN"] = self.nodes[0].replfs("token", "create", name, "write").strip()
        self.nodes[0].replfs("sync")
        harness.wait_until(lambda: all(e.get("partitions_filling") == 0 for e in self.entries()),
                           "every node has the store", interval_s=0.1)

    def load(self, operation, clients, requests, keys, tls=True):
        sockets = [node.store / "replfsd.sock" for node in self.nodes]
        return load("replfs", operation, clients, requests, keys, self.ports if tls else sockets)

    def require_copies(self, count):
        harness.wait_until(lambda: sum(entry["keys"] for entry in self.entries()) == count,
                           f"the nodes hold {count} copies", interval_s=0.1)


def etcd_status(port):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}/v3/maintenance/status", b"{}", 5) as reply:
            return json.load(reply)
    except OSError:
        return {}


def start_etcd(bench):
    """Returns the processes, the client ports, and that of the leader."""
    ports = [bench.free_port() for _ in range(3)]
    peers = [f"http://127.0.0.1:{bench.free_port()}" for _ in ports]
    members = ",".join(f"e{i}={peer}" for i, peer in enumerate(peers))
    processes = [
        bench.spawn(["etcd", f"--name=e{i}", f"--data-dir={bench.directory('etcd')}",
                     f"--listen-client-urls=http://127.0.0.1:{port}",
                     f"--advertise-client-urls=http://127.0.0.1:{port}",
                     f"--listen-peer-urls={peers[i]}", f"--initial-advertise-peer-urls={peers[i]}",
                     f"--initial-cluster={members}"])
        for i, port in enumerate(ports)]

    def leader():
        statuses = [etcd_status(port) for port in ports]
        return all("leader" in status for status in statuses) and next(
            (port for port, status in zip(ports, statuses)
             if status["leader"] == status["header"]["member_id"]), None)

    return processes, ports, harness.wait_until(leader, "etcd has a leader", interval_s=0.1)


def against_etcd(bench):
    requests, keys = (10000, 5000) if bench.quick else (50000, 20000)
    processes, ports, leader = start_etcd(bench)

    def etcd(operation, servers):
        return lambda: load("etcd", operation, CLIENTS, requests, keys, servers)["rate"]

    with Cluster(bench, 3) as cluster:
        def replfs(operation, tls):
            return lambda: cluster.load(operation, CLIENTS, requests, keys, tls)["rate"]

        cluster.new_store()
        rates = bench.turn_about({
            **{(operation, way): replfs(operation, way == "TLS")
               for operation in ("put", "get") for way in ("TLS", "socket")},
            **{(operation, setup): etcd(operation, servers)
               for operation in ("put", "get", "stale-get")
               for setup, servers in (("spread", ports), ("leader", [leader]))}})
        cluster.require_copies(3 * keys)
    for process in processes:
        harness.end_process(process)

    rows = []
    for title, ours, theirs in (("Puts", "put", "put"), ("Gets", "get", "get"),
                                ("Gets, etcd's serializable", "get", "stale-get")):
        setup = max(("spread", "leader"), key=lambda s, theirs=theirs: rates[theirs, s].median)
        for way in ("socket", "TLS"):
            ratio = rates[ours, way].median / rates[theirs, setup].median
            rows.append([title, way, rates[ours, way], rates[theirs, setup], setup, ratio])
            if ours == theirs:
                bench.target(f"{title} by {way} against etcd", ratio, at_least=2)
    version = harness.run("etcd", "--version").split()[2]
    bench.table(f"Requests a second: {CLIENTS} clients, three nodes, {keys:,} keys of "
                f"{VALUE_BYTES} bytes",
                ["Work", "Our clients", "replfs", f"etcd {version}", "etcd's clients", "Ratio"],
                rows)
    print("\n" + CAVEAT)


def put_and_get(bench, cluster, clients, requests):
    """A Sample for each operation and figure."""
    runs = [{operation: cluster.load(operation, clients, requests, requests)
             for operation in ("put", "get")} for _ in range(bench.repeats)]
    return {(operation, figure): harness.Sample(run[operation][figure] for run in runs)
            for operation in ("put", "get") for figure in ("rate", "median_ms", "p99_ms")}


FIGURES = {"Puts/s": ("put", "rate"), "Put ms": ("put", "median_ms"),
           "Gets/s": ("get", "rate"), "Get ms": ("get", "median_ms")}


def row_of(first, samples):
    return [first, *(samples[figure] for figure in FIGURES.values())]


def by_replicas(bench):
    requests = 2000 if bench.quick else 10000
    rows = []
    with Cluster(bench, 20) as cluster:
        for replicas in (1, 2, 3, 4):
            cluster.new_store(f"replicas={replicas}", "acks=majority", "reads=majority")
            rows.append(row_of(replicas, put_and_get(bench, cluster, CLIENTS, requests)))
            cluster.require_copies(replicas * requests)
    bench.table(f"By replicas: 20 nodes, {CLIENTS} clients, majorities, median latency",
                ["Replicas", *FIGURES], rows)


def by_clients(bench):
    requests = 2000 if bench.quick else 10000
    with Cluster(bench, 20) as cluster:
        cluster.new_store()
        rows = [row_of(clients, put_and_get(bench, cluster, clients, requests))
                for clients in ((10, 100) if bench.quick else (10, 25, 50, 75, 100))]
    bench.table("By clients: 20 nodes, median latency", ["Clients", *FIGURES], rows)


def by_nodes(bench):
    """One client shows the latency of an operation; more share two cores with twenty daemons."""
    requests = 1000 if bench.quick else 4000
    samples = {}
    for count in (5, 10, 15, 20):
        with Cluster(bench, count) as cluster:
            cluster.new_store()
            cluster.load("put", CLIENTS, requests, requests)
            for clients in (1, CLIENTS):
                samples[clients, count] = put_and_get(bench, cluster, clients, requests)
            cluster.require_copies(3 * requests)
    for clients, title in ((1, "one client"), (CLIENTS, f"{CLIENTS} clients")):
        bench.table(f"By nodes: {title}, median latency", ["Nodes", *FIGURES],
                    [row_of(count, samples[clients, count]) for count in (5, 10, 15, 20)])
        for operation in ("put", "get"):
            at = {count: samples[clients, count][operation, "median_ms"].median for count in (5, 20)}
            bench.target(f"Latency of a {operation} at 20 nodes against 5, {title}",
                         at[20] / at[5], at_most=1.5)


def simulated(bench):
    runs = [json.loads(harness.run(harness.program("tests/bench/kv_ring"), count))
            for count in ((5, 20, 40) if bench.quick else (5, 10, 20, 40, 60, 80, 100))]
    bench.table("By nodes, simulated: 0.5 ms round trips, fsyncs of up to 1 ms, mean latency",
                ["Nodes", "Put ms", "Requests a put", "Get ms", "Requests a get"],
                [[r["nodes"], r["put_ms"], r["put_requests"], r["get_ms"], r["get_requests"]]
                 for r in runs])


def run(bench):
    experiments = dict(zip(EXPERIMENTS, (against_etcd, by_replicas, by_clients, by_nodes, simulated)))
    for name in bench.options.only or EXPERIMENTS:
        experiments[name](bench)


def add_arguments(parser):
    parser.add_argument("--only", action="append", choices=EXPERIMENTS, help="one experiment")


harness.main(run, __doc__, add_arguments)

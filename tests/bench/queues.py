#!/usr/bin/env python3
"""Queues: the whole cycle of a 128-byte message (store, replicate, take, delete), by the number of
nodes and of producers, against a NATS JetStream work queue, and over a long link."""

import asyncio
import json
import multiprocessing
import re
import time

import harness

QUEUE = "bench.queue"
ROUND_TRIP_S = 0.1
SYSTEMS = {"lines": "replfs, in two requests at a time", "requests": "replfs, a request each",
           "nats": "JetStream"}


def load(bench, kind, in_flight, endpoints, seconds=None):
    milliseconds = int(1000 * (seconds or (1 if bench.quick else 3)))
    result = json.loads(harness.run(harness.program("tests/bench/queue_load"), kind, in_flight,
                                    milliseconds, *endpoints))
    harness.require(kind == "nats" or result["duplicates"] == 0, f"duplicates: {result}")
    return {**result, "rate": result["messages"] / result["us"] * 1e6}


def sockets(nodes):
    return [node.store / "replfsd.sock" for node in nodes]


def make_queue(nodes):
    nodes[0].replfs("create", QUEUE)
    for node in nodes:
        harness.wait_until(lambda node=node: node.status()["queues"], f"{node.name} has the queue")
    return nodes


def require_empty(nodes):
    for node in nodes:
        harness.wait_until(lambda node=node: node.status()["queues"][0]["bytes"] == 0,
                           f"{node.name} has deleted every message")


def peer_bytes(nodes):
    """Of the bodies of the queues' requests between the nodes, and of their answers."""
    return sum(value for node in nodes for name, value in node.metrics().items()
               if re.match(r"replfs_peer_(sent|received)_bytes_total.route=.queue-", name))


def measure_scale(bench):
    sizes = [2, 7] if bench.quick else [2, 3, 4, 5, 6, 7]
    producers = [1, 1000] if bench.quick else [1, 10, 100, 1000]
    rates, cost = {}, {}
    for size in sizes:
        nodes = make_queue(bench.cluster(size))
        # This opens the connections between the nodes.
        load(bench, "requests", 10, sockets(nodes), 1)
        for count in producers:
            before = peer_bytes(nodes)
            runs = [load(bench, "requests", count, sockets(nodes), 1 if count < 1000 else 4)
                    for _ in range(bench.repeats)]
            require_empty(nodes)
            rates[size, count] = harness.Sample(run["rate"] / size for run in runs)
            cost[size, count] = (peer_bytes(nodes) - before) / sum(r["messages"] for r in runs)
        bench.discard(nodes)
    for title, cells in ("Messages a second for each node", rates), ("Bytes sent for each message", cost):
        bench.table(f"{title}, by the producers on each node", ["Nodes", *map(harness.show, producers)],
                    [[size, *(cells[size, count] for count in producers)] for size in sizes])
    bench.target("messages a second for each node, 1,000 producers, at the worst size",
                 min(rates[size, 1000].median for size in sizes), at_least=1000)
    for count in 1, 1000:
        bench.target(f"bytes for each message, 7 nodes against 2, {count:,} producers",
                     cost[7, count] / cost[2, count], at_most=1.05)


def measure_replfs(bench, kind, in_flight):
    nodes = make_queue(bench.cluster(3))
    rate = load(bench, kind, in_flight, sockets(nodes))["rate"]
    require_empty(nodes)
    bench.discard(nodes)
    return rate


def run_nats(bench, in_flight):
    ports = [(bench.free_port(), bench.free_port()) for _ in range(3)]
    routes = ",".join(f"nats://127.0.0.1:{route}" for _, route in ports)
    servers = [bench.spawn(["nats-server", "--jetstream", "--store_dir", bench.directory("nats"),
                            "--addr", "127.0.0.1", "--port", port, "--name", f"s{port}",
                            "--cluster_name", "bench", "--cluster", f"nats://127.0.0.1:{route}",
                            "--routes", routes], port=port) for port, route in ports]
    try:
        return load(bench, "nats", in_flight,
                    [f"nats://127.0.0.1:{port}" for port, _ in ports])["rate"]
    finally:
        for server in servers:
            server.kill()
            server.wait()


def measure_nats(bench, in_flight):
    """The driver has been seen to abort while it used libnats, so a failed run is made once more."""
    try:
        return run_nats(bench, in_flight)
    except harness.Failure as failure:
        print(f"  again, after: {failure}", flush=True)
        return run_nats(bench, in_flight)


def measure_against_nats(bench):
    rows = []
    for in_flight in [1000] if bench.quick else [1, 10, 100, 1000]:
        rates = bench.turn_about({
            "lines": lambda n=in_flight: measure_replfs(bench, "lines", n),
            "requests": lambda n=in_flight: measure_replfs(bench, "requests", n),
            "nats": lambda n=in_flight: measure_nats(bench, n),
        })
        rows.append([in_flight, *(rates[kind] for kind in SYSTEMS)])
        for kind in ("lines", "requests"):
            bench.target(f"{SYSTEMS[kind]}, against JetStream, {in_flight:,} in flight",
                         rates[kind].median / rates["nats"].median, at_least=2)
    bench.table("Messages a second on three nodes, with two copies of each",
                ["In flight for each node", *SYSTEMS.values()], rows)


async def carry(reader, writer):
    """Passes bytes on half a round trip after they came."""
    loop = asyncio.get_running_loop()
    try:
        while data := await reader.read(1 << 20):
            loop.call_later(ROUND_TRIP_S / 2, lambda d=data: writer.is_closing() or writer.write(d))
    except ConnectionError:
        pass
    loop.call_later(ROUND_TRIP_S / 2, writer.close)


async def relay(outer_port, inner_port):
    async def connect(reader, writer):
        inner_reader, inner_writer = await asyncio.open_connection("127.0.0.1", inner_port)
        await asyncio.gather(carry(reader, inner_writer), carry(inner_reader, writer))

    await (await asyncio.start_server(connect, "127.0.0.1", outer_port)).serve_forever()


def run_relay(outer_port, inner_port):
    harness.die_with_parent()
    asyncio.run(relay(outer_port, inner_port))


def distant_pair(bench):
    """Two nodes that reach each other only through relays, and those relays."""
    nodes, relays = [], []
    for name in ("near", "far"):
        outer, inner = bench.free_port(), bench.free_port()
        nodes.append(bench.node(name, listen=f"127.0.0.1:{inner}",
                                advertise=f"127.0.0.1:{outer}").start())
        relays.append(multiprocessing.Process(target=run_relay, args=(outer, inner), daemon=True))
        relays[-1].start()
        harness.wait_until(lambda port=outer: harness.port_open(port), "the relay listens")
    nodes[1].replfs("join", "-", stdin=nodes[0].replfs("invite"))
    harness.wait_until(lambda: all(node.active_peers() == 2 for node in nodes), "the nodes meet")
    return make_queue(nodes), relays


def measure_long_link(bench):
    nodes, relays = distant_pair(bench)
    seconds = 2 if bench.quick else 5
    rows = []
    for count in (1, 100, 1000):
        # The first run opens the connections between the nodes.
        runs = [load(bench, "requests", count, sockets(nodes[:1]), seconds)
                for _ in range(bench.repeats + 1)][1:]
        rate = harness.Sample(run["rate"] for run in runs)
        median, worst = (harness.Sample(run[key] / 1e6 / ROUND_TRIP_S for run in runs)
                         for key in ("median_us", "p99_us"))
        rows.append([count, rate, median, worst])
        bench.target(f"round trips to an acknowledgement, {count:,} producers", median.median,
                     at_most=1.2)
    bench.target("messages a second over the long link, 1,000 producers", rate.median,
                 at_least=7000)
    bench.table("With 100 ms of round trip between two nodes",
                ["Producers on one node", "Messages a second",
                 "Round trips to an acknowledgement, median", "99th percentile"], rows)
    require_empty(nodes)
    bench.discard(nodes)
    for process in relays:
        process.kill()


def measure_backlog(bench):
    count = 200_000 if bench.quick else 2_000_000
    nodes = make_queue(bench.cluster(2))
    lines = (b"x" * 127 + b"\n") * 10_000
    began = time.perf_counter()
    with open(nodes[0].mount() / QUEUE / "append", "ab") as append:
        for _ in range(count // 10_000):
            append.write(lines)
    rate = count / (time.perf_counter() - began)
    harness.require(nodes[0].status()["queues"][0]["ready"] == count, "messages are missing")
    bench.table("A backlog, written to `append` on one of two nodes",
                ["Messages", "A second", "Peak memory of a daemon, MiB"],
                [[count, rate, max(harness.memory_kib(node.pid, "VmHWM") for node in nodes) / 1024]])
    bench.discard(nodes)


PARTS = {"scale": measure_scale, "nats": measure_against_nats, "link": measure_long_link,
         "backlog": measure_backlog}


def run(bench):
    for name, measure in PARTS.items():
        if bench.options.part in (None, name):
            measure(bench)


if __name__ == "__main__":
    harness.main(run, __doc__,
                 lambda parser: parser.add_argument("--part", choices=PARTS, help="run only this"))

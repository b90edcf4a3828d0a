#!/usr/bin/env python3
"""The experiments of 'Replication for the Global Data Plane', on real daemons: the bytes that
gossip costs under a camera's writes, and how soon a wiped third of a cluster recovers."""

import concurrent.futures
import io
import json
import random
import subprocess
import threading
import time

import harness

HEARTBEAT_S = 0.5
FRAME_S = 0.1
IMPORT_ROUTE = "/v1/admin/import/log"
RECOVERY_GOALS = {3: 1, 5: 1, 15: 2, 50: 3, 1000: 4}


def film(history, records, faults):
    """The page that starts the camera's log, and one for each record."""
    argv = [harness.program("tests/bench/camera"), "1", str(history), str(records), str(faults)]
    stream = io.BytesIO(subprocess.run(argv, stdout=subprocess.PIPE, check=True).stdout)
    pages = []
    while size := stream.read(4):
        pages.append(stream.read(int.from_bytes(size, "big")))
    return pages[0], pages[1:]


def paced(items):
    """Yields an item every FRAME_S."""
    start = time.monotonic()
    for index, item in enumerate(items):
        time.sleep(max(0.0, start + index * FRAME_S - time.monotonic()))
        yield item


def exported(node):
    """What the node holds of the log, by the check of its own export."""
    path = node.home / "bundle"
    with open(path, "wb") as bundle:
        subprocess.run([harness.program("replfs"), "--store", node.store, "export", "camera"],
                       stdout=bundle, check=True)
    return json.loads(node.replfs("verify", "--file", path, "--json"))


class Trial:
    """Five servers under one camera, whose every record first reaches three of them."""

    def __init__(self, bench, reconcile, fault_percent, history):
        records = 50 if bench.quick else 500
        self.key = (reconcile, fault_percent, history)
        self.nodes = bench.cluster(5, reconcile=reconcile, fanout=2)
        self.first_page, self.pages = film(history, records, records * fault_percent // 100)
        self.curve = []  # Seconds, overhead bytes, data bytes and exchanges, all from the start.

    def counters(self):
        samples = [node.metrics() for node in self.nodes]
        return [int(sum(sample[f"replfs_gossip_{name}_total"] for sample in samples))
                for name in ("overhead_bytes", "data_bytes", "exchanges")]

    def run(self):
        for node in self.nodes:
            node.request("POST", IMPORT_ROUTE, self.first_page)
        self.nodes[0].replfs("sync")
        history_batches = exported(self.nodes[0])["batches"]
        chooser = random.Random(1)
        before = self.counters()
        start = time.monotonic()
        for index, page in enumerate(paced(self.pages)):
            for node in chooser.sample(self.nodes, 3):
                node.request("POST", IMPORT_ROUTE, page)
            if index % 25 == 24:
                since = [now - then for now, then in zip(self.counters(), before)]
                self.curve.append([round(time.monotonic() - start, 1), *since])
        # With no 'replfs sync', so that the mode under test has to do all the work.
        for node in self.nodes:
            harness.wait_until(
                lambda node=node: exported(node)["batches"] == history_batches + len(self.pages),
                f"{node.name} has every record", timeout_s=20, interval_s=HEARTBEAT_S)


def run_side_by_side(bench, configurations):
    """Bytes do not depend on who else uses the cores, as long as every heartbeat is on time."""
    trials = [Trial(bench, *configuration) for configuration in configurations]
    with concurrent.futures.ThreadPoolExecutor(len(trials)) as pool:
        list(pool.map(Trial.run, trials))
    bench.discard([node for trial in trials for node in trial.nodes])
    return {trial.key: trial.curve for trial in trials}


def bandwidth(bench):
    history = 5000 if bench.quick else 50000
    cases = [(0, 0), (1, 0), (5, 0), (1, history)]
    # Set comparison never looks at links, so one fault rate stands for all. With a history it
    # needs most of a core, and runs by itself.
    curves = run_side_by_side(bench, [("graph", *case) for case in cases] + [("set", 1, 0)])
    curves |= run_side_by_side(bench, [("set", 1, history)])
    rows = []
    for percent, base in cases:
        graph, baseline = curves["graph", percent, base][-1], curves["set", 1, base][-1]
        ratio = baseline[1] / graph[1]
        rows.append([f"{percent}%", base, graph[1], baseline[1], ratio, graph[1] + graph[2],
                     baseline[1] + baseline[2], f"{graph[3]:,} and {baseline[3]:,}"])
        if percent == 1:
            bench.target(f"Set overhead over graph overhead, 1% faults, after {base:,} records",
                         ratio, at_least=300 if base else 10)
    bench.table("Bytes of gossip among five servers under the camera",
                ["Faulty links", "Records before", "Overhead: graph", "Overhead: set", "Ratio",
                 "Total: graph", "Total: set", "Exchanges"], rows)
    bench.plot("gossip-bandwidth", """
        set xlabel 'Seconds'; set ylabel 'Overhead so far, MB'; set key top left reverse Left
        set xrange [0:*]; set style data lines
        plot $set using 1:($2/1e6) linewidth 2 linecolor '#d55e00' title 'Set comparison, 1% faults', \\
            $graph5 using 1:($2/1e6) linewidth 2 linecolor '#009e73' title 'Graph, 5% faults', \\
            $graph1 using 1:($2/1e6) linewidth 2 linecolor '#0072b2' title 'Graph, 1% faults', \\
            $graph0 using 1:($2/1e6) linewidth 2 dashtype 2 linecolor 'black' title 'Graph, no faults'
        """, {"set": [[0, 0], *curves["set", 1, 0]],
              **{f"graph{percent}": [[0, 0], *curves["graph", percent, 0]] for percent in (0, 1, 5)}})


def records_held(node):
    """Counts nothing while the log has a hole."""
    return sum(log["records"] for log in node.status()["logs"] if log["holes"] == 0)


class Camera(threading.Thread):
    """Goes on writing, each record to half of `nodes`, which is a third of the cluster."""

    def __init__(self, pages, nodes):
        super().__init__(daemon=True)
        self.pages = pages
        self.nodes = nodes
        self.finished = threading.Event()

    def run(self):
        while not self.finished.wait(FRAME_S) and self.pages:
            page = self.pages.pop(0)
            for node in random.sample(self.nodes, max(1, len(self.nodes) // 2)):
                node.request("POST", IMPORT_ROUTE, page)


def recover(nodes, pages):
    """Heartbeats from starting the wiped daemons until the last has all that was written before."""
    nodes[0].replfs("sync", "--timeout", "5m")
    written = records_held(nodes[0])
    wiped = random.sample(nodes, (len(nodes) + 1) // 3)
    for node in wiped:
        node.kill()
        node.wipe()
    camera = Camera(pages, [node for node in nodes if node not in wiped])
    camera.start()
    # The others are at any point of their own heartbeats.
    time.sleep(random.uniform(0, HEARTBEAT_S))
    start = time.monotonic()
    for node in wiped:
        node.start(wait=False)
    for node in wiped:
        node.wait_ready()
        harness.wait_until(lambda node=node: records_held(node) >= written, f"{node.name} recovers")
    heartbeats = (time.monotonic() - start) / HEARTBEAT_S
    camera.finished.set()
    camera.join()
    return heartbeats


def recover_real(bench, count):
    nodes = bench.cluster(count)
    first_page, pages = film(0, 1500, 0)
    for page in [first_page, *pages[:250]]:
        nodes[0].request("POST", IMPORT_ROUTE, page)
    del pages[:250]
    sample = harness.Sample(recover(nodes, pages) for _ in range(bench.repeats))
    bench.discard(nodes)
    return sample


def recover_simulated(bench):
    """Virtual time does not depend on load, so this runs on whatever the cores have to spare."""
    samples = {}
    for count in [3, 5] if bench.quick else RECOVERY_GOALS:
        printed = harness.run("nice", "-n", "19", harness.program("tests/bench/recovery"), count,
                              250, min(bench.repeats, 3) if count == 1000 else bench.repeats)
        samples[count] = harness.Sample(float(line) for line in printed.split())
    return samples


def recovery(bench, simulated):
    real = {count: recover_real(bench, count) for count in simulated if count <= 50}
    bench.table("Heartbeats until a wiped third has recovered",
                ["Nodes", "Wiped", "Real daemons", "Simulated"],
                [[count, (count + 1) // 3, real.get(count, ""), sample]
                 for count, sample in simulated.items()])
    for count, sample in (simulated | real).items():
        bench.target(f"Heartbeats to recover, {count:,} {'' if count in real else 'simulated '}nodes",
                     sample.median, at_most=RECOVERY_GOALS[count])
    bench.plot("gossip-recovery", """
        set xlabel 'Nodes'; set ylabel 'Heartbeats until all have recovered'; set key top right
        set logscale xy; set xrange [2:1500]; set yrange [0.1:100]; set xtics (3, 5, 15, 50, 1000)
        set style data yerrorlines
        plot $real linewidth 2 pointtype 7 linecolor '#0072b2' title 'Real daemons, one machine', \\
            $simulated linewidth 2 pointtype 5 linecolor '#009e73' title 'Simulated, 40 ms round trip'
        """, {name: [[count, sample.median, min(sample.values), max(sample.values)]
                     for count, sample in samples.items()]
              for name, samples in (("real", real), ("simulated", simulated))})


def run(bench):
    only = bench.options.only
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        simulated = pool.submit(recover_simulated, bench) if only != "bandwidth" else None
        if only != "recovery":
            bandwidth(bench)
    if simulated is not None:
        recovery(bench, simulated.result())


harness.main(run, __doc__, lambda parser: parser.add_argument(
    "--only", choices=["bandwidth", "recovery"], help="run one of the two experiments"))

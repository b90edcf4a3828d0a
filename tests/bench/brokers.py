#!/usr/bin/env python3
"""Logs against NATS JetStream, Redis Streams and a FUSE server that does nothing.

replfs runs as shipped: through the mount, signed, fsynced, with TLS between the nodes. Every
measurement of writing starts its servers afresh, and checks afterwards that every record is on every replica.
"""

import contextlib
import os
import pathlib
import shutil
import statistics
import time

import harness
import inputs
from rivals import JetStream, Nothing, Redis, drive, versions

IDLE_LOGS = 1000


class Replfs(contextlib.AbstractContextManager):
    """A cluster with one log, written on its first node."""

    peak_kib = 0

    def __init__(self, bench, count, *settings):
        self.bench = bench
        self.nodes = bench.cluster(count)
        self.nodes[0].replfs("create", "log", *settings)
        self.log = self.nodes[0].mount() / "log"

    def cat(self, lines):
        """`cat FILE >> log/lines`, to the end of the close that makes it durable."""
        taken = harness.seconds(
            lambda: harness.run("sh", "-c", 'cat "$0" >>"$1"', lines.path, self.log / "lines"))
        self.check(lines)
        for node in self.nodes:
            harness.run("cmp", lines.path, node.mount() / "log/lines")
        return taken

    def send(self, target, work, lines, *more):
        times = drive(target, self.log, work, lines.path, *more)
        self.check(lines)
        return times

    def check(self, lines):
        for node in self.nodes:
            wait_for_records(node, lines.count)

    def stop(self, node):
        Replfs.peak_kib = max(Replfs.peak_kib, harness.memory_kib(node.pid, "VmHWM"))
        node.stop()

    def __exit__(self, *_):
        for node in self.nodes:
            if node.process is not None:
                self.stop(node)
        self.bench.discard(self.nodes)


def wait_for_records(node, count):
    harness.wait_until(lambda: [log["kept"] for log in node.status()["logs"]] == [count],
                       f"{node.name} has {count} records", 300)


def using(system, work):
    with system:
        return work(system)


class Rows:
    """Each method measures some rows of the table."""

    def __init__(self, bench):
        scale = 20 if bench.quick else 1
        self.bench = bench
        self.rows = []
        self.ratios = []
        if bench.options.file:
            self.text = inputs.Input(shutil.copy(bench.options.file, bench.root / "text"))
        else:
            self.text = inputs.log_text(bench.root / "text", 1000000 // scale)
        self.noise = inputs.random_records(bench.root / "noise", 50000 // scale)
        self.part = lambda lines, count: lines.head(count // scale)

    def compare(self, work, count, ours, rivals):
        """Each function gives the seconds for `count` records; a rival also has a goal."""
        contenders = {"replfs": ours, **{name: measure for name, (measure, _) in rivals.items()}}
        rates = self.bench.turn_about({name: lambda measure=measure: count / measure()
                                       for name, measure in contenders.items()})
        for name, (_, goal) in rivals.items():
            ratio = rates["replfs"].median / rates[name].median
            self.rows.append([work, rates["replfs"], name, rates[name], ratio, goal])
            self.ratios.append([f"{work} / {name}", ratio, goal])
            self.bench.target(f"{work}, against {name}", ratio, at_least=goal)
            print(f"  {work}: {rates['replfs']} against {name} {rates[name]}", flush=True)

    def stream_to_jetstream(self, count, lines):
        return lambda: using(JetStream(self.bench, count),
                             lambda nats: nats.send("nats", "stream", lines)[0])

    def bulk(self):
        bench, text = self.bench, self.text
        self.compare("Lines in bulk, one node", text.count,
                     lambda: using(Replfs(bench, 1), lambda fs: fs.cat(text)),
                     {"JetStream": (self.stream_to_jetstream(1, text), 6),
                      "Redis": (lambda: using(Redis(bench), lambda r: r.send("stream", text)[0]), 3)})

    def replicated(self):
        for work, lines, goal in [("Lines in bulk, three nodes", self.part(self.text, 250000), 10),
                                  ("Random 3 KiB in bulk, three nodes", self.noise, 3)]:
            self.compare(work, lines.count,
                         lambda lines=lines: using(Replfs(self.bench, 3, "acks=all"),
                                                   lambda fs: fs.cat(lines)),
                         {"JetStream": (self.stream_to_jetstream(3, lines), goal)})

    def against_nothing(self, work, replfs, goal, target, how, lines, *more):
        self.compare(work, lines.count,
                     lambda: using(replfs(), lambda fs: fs.send(target, how, lines, *more)[0]),
                     {"do-nothing FUSE": (lambda: using(
                         Nothing(self.bench),
                         lambda fs: drive(target, fs.path, how, lines.path, *more)[0]), goal)})

    def files(self):
        self.against_nothing("A file each, 16 writers, three nodes",
                             lambda: Replfs(self.bench, 3, "acks=majority"), 0.4,
                             "files", "acknowledged", self.part(self.noise, 10000), 16)

    def writes(self):
        self.against_nothing("A write for each line", lambda: Replfs(self.bench, 1), 0.8,
                             "append", "stream", self.part(self.text, 50000))

    def fsync(self):
        bench, lines = self.bench, self.part(self.text, 2000)
        self.compare("Write and fsync, three nodes", lines.count,
                     lambda: using(Replfs(bench, 3, "acks=majority"),
                                   lambda fs: fs.send("append", "acknowledged", lines, 1)[0]),
                     {"JetStream": (lambda: using(JetStream(bench, 3), lambda nats: nats.send(
                         "nats-prompt", "acknowledged", lines, 1)[0]), 1)})

    def writers(self):
        bench, lines = self.bench, self.part(self.text, 48000)
        self.compare("Write and fsync, 32 writers", lines.count,
                     lambda: using(Replfs(bench, 1),
                                   lambda fs: fs.send("append", "acknowledged", lines, 32)[0]),
                     {"Redis": (lambda: using(Redis(bench), lambda redis: redis.send(
                         "acknowledged", lines, 32)[0]), 1)})

    def on_filled(self, work, count, ours, theirs, goal):
        """Fills both systems once, and measures them in turns."""
        with Replfs(self.bench, count, "acks=all") as fs, JetStream(self.bench, count) as nats:
            fs.cat(self.text)
            nats.send("nats", "stream", self.text)
            self.compare(work, self.text.count, lambda: ours(fs),
                         {"JetStream": (lambda: theirs(nats), goal)})

    def replay(self):
        text = self.text

        def ours(fs):
            fs.stop(fs.nodes[0])
            return drive("append", fs.nodes[0].start().mount() / "log/stream", "replay", text.path)[0]

        def theirs(nats):
            nats.stop(0)
            nats.start(0)
            nats.wait_for(0, text.count)
            return drive("nats", nats.address(), "replay", text.path)[0]

        self.on_filled("Reading after a restart", 1, ours, theirs, 10)

    def refill(self):
        text = self.text

        def ours(fs):
            node = fs.nodes[2]
            fs.stop(node)
            node.wipe()
            return harness.seconds(lambda: wait_for_records(node.start(), text.count))

        def theirs(nats):
            nats.stop(nats.other, wipe=True)
            return harness.seconds(
                lambda: (nats.start(nats.other), nats.wait_for(nats.other, text.count)))

        self.on_filled("Refilling a wiped node", 3, ours, theirs, 5)

    def follow(self):
        lines = self.part(self.text, 1000)
        tails = {"replfs": [], "JetStream": []}

        def ours(fs):
            wait_for_records(fs.nodes[1], 0)
            return fs.send("append", "relay", lines, fs.nodes[1].mount() / "log/tail/follow@1")

        def theirs(nats):
            return nats.send("nats-prompt", "relay", lines, nats.address(nats.other))

        def median_us(name, times):
            tails[name].append(statistics.quantiles(times, n=100)[98] * 1e6)
            return statistics.median(times) * 1e6

        medians = self.bench.turn_about({
            "replfs": lambda: median_us("replfs", using(Replfs(self.bench, 3), ours)),
            "JetStream": lambda: median_us("JetStream", using(JetStream(self.bench, 3), theirs))})
        self.bench.table("From a write on one of three nodes to a reader on another, microseconds",
                         ["System", "Median", "99th percentile"],
                         [[name, medians[name], harness.Sample(tails[name])] for name in tails])
        self.bench.target("Median delay to a follower, over JetStream's",
                          medians["replfs"].median / medians["JetStream"].median, at_most=2)

    def disk(self):
        probe = self.bench.root / "probe"
        rates = self.bench.turn_about({"dd": lambda: self.noise.size / 2**20 / harness.seconds(
            lambda: harness.run("dd", f"if={self.noise.path}", f"of={probe}", "bs=4M", "oflag=dsync"))})
        self.bench.table("The disk itself", ["Work", "MiB a second"],
                         [["dd, with a sync for each 4 MiB", rates["dd"]]])
        for name, lines, goal in [("text", self.text, 0.5), ("random records", self.noise, 1.05)]:
            with Replfs(self.bench, 1) as fs:
                fs.cat(lines)
                fs.stop(fs.nodes[0])
                used = int(harness.run("du", "-sB1", fs.nodes[0].store).split()[0])
            self.bench.target(f"Disk for {name}, over the input", used / lines.size, at_most=goal)

    def idle(self):
        period_s = 3 if self.bench.quick else 20
        with Replfs(self.bench, 3) as fs:
            for node in fs.nodes:
                node.mount()
            time.sleep(2)
            self.bench.target("Memory of an idle, mounted member, MiB",
                              max(harness.memory_kib(node.pid) for node in fs.nodes) / 1024, at_most=15)
            for i in range(1, IDLE_LOGS):
                log = fs.nodes[i % 3].mount() / f"log{i}"
                log.mkdir()
                (log / "note").write_text("one record\n")
            for node in fs.nodes:
                node.replfs("sync")
            time.sleep(period_s / 2)
            before = [usage(node) for node in fs.nodes]
            time.sleep(period_s)
            spent = [[now - then for now, then in zip(usage(node), start)]
                     for node, start in zip(fs.nodes, before)]
            self.bench.target(f"Idle with {IDLE_LOGS} logs: percent of a core",
                              max(cpu for cpu, _ in spent) / period_s * 100, at_most=1)
            self.bench.target(f"Idle with {IDLE_LOGS} logs: bytes written to disk",
                              max(written for _, written in spent), at_most=0)


def usage(node):
    """Seconds of CPU and bytes written so far."""
    tasks = pathlib.Path(f"/proc/{node.pid}/task").glob("*/schedstat")
    io = pathlib.Path(f"/proc/{node.pid}/io").read_text(encoding="ascii").split()
    return (sum(int(task.read_text().split()[0]) for task in tasks) / 1e9,
            int(io[io.index("write_bytes:") + 1]))


ROWS = ["bulk", "replicated", "files", "writes", "fsync", "writers", "replay", "refill", "follow",
        "disk", "idle"]

PLOT = """
set terminal svg size 860,440 font 'sans,12' background 'white' noenhanced
set logscale x
set xrange [0.1:100]
set yrange [*:*] reverse
set offsets 0, 0, 0.7, 0.7
set xlabel 'rate of replfs over rate of the other (1 = level)'
set key center right
set grid xtics
set arrow from 1, graph 0 to 1, graph 1 nohead
plot $ratios using 2:0:(1):2:($0-0.3):($0+0.3):ytic(1) with boxxy fill solid linecolor '#3b6ea5' \
title 'measured', '' using 3:0 with points pointtype 7 linecolor '#d9822b' title 'goal'
"""


def run(bench):
    bench.install("nats-server", "redis-server")
    os.environ["PATH"] += ":/usr/sbin"
    print(", ".join(versions()), flush=True)
    rows = Rows(bench)
    for name in bench.options.rows or ROWS:
        getattr(rows, name)()
    bench.target("Peak memory of any daemon, MiB", Replfs.peak_kib / 1024, at_most=100)
    if rows.rows:
        bench.table("Records a second", ["Work", "replfs", "Against", "Its rate", "Ratio", "Goal"],
                    rows.rows)
        bench.plot("brokers", PLOT, {"ratios": rows.ratios})


def add_arguments(parser):
    parser.add_argument("--file", help="use this file's lines in place of generated log text")
    parser.add_argument("--rows", nargs="+", choices=ROWS, help="measure only these")


if __name__ == "__main__":
    harness.main(run, __doc__, add_arguments)

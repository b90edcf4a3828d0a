"""What the benchmarks share: real daemons and mounts on loopback, repeats, tables and plots.

A benchmark is an executable file beside this one:

    import harness

    def run(bench):
        a, b = bench.cluster(2)
        rates = bench.turn_about({"replfs": lambda: measure(a.mount()), "other": ...})
        bench.table("Lines a second", ["System", "Rate"], [[k, v] for k, v in rates.items()])
        bench.target("replfs against other", rates["replfs"].median / rates["other"].median,
                     at_least=3)

    harness.main(run, __doc__)

It finds the programs in $REPLFS_BUILD, works in a temporary directory under $TMPDIR, ends every
process and mount that it started, and saves its tables and plots under $REPLFS_BUILD/bench/.
"""

import argparse
import contextlib
import ctypes
import http.client
import json
import os
import pathlib
import platform
import random
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time

TOP = pathlib.Path(__file__).resolve().parents[2]
BUILD = pathlib.Path(os.environ.get("REPLFS_BUILD", TOP / "build")).resolve()
PR_SET_PDEATHSIG = 1


class Failure(Exception):
    """The benchmark could not run, or a result was wrong."""


def require(condition, message):
    if not condition:
        raise Failure(message)


def wait_until(condition, what, timeout_s=60, interval_s=0.01):
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        require(time.monotonic() < deadline, f"gave up after {timeout_s} s waiting until {what}")
        time.sleep(interval_s)
    return value


def program(name):
    """The path of a built program: replfs, replfsd, or a driver such as tests/bench/camera."""
    path = BUILD / name
    require(path.is_file(), f"{path} is not built; run 'make bench', or set REPLFS_BUILD")
    return str(path)


def run(*argv, timeout_s=600, stdin=None):
    """Runs a command to its end and returns what it printed."""
    argv = [str(word) for word in argv]
    done = subprocess.run(argv, input=stdin, capture_output=True, text=True, timeout=timeout_s,
                          check=False)
    require(done.returncode == 0,
            f"{' '.join(argv)} exited with {done.returncode}: {done.stderr.strip()}")
    return done.stdout


def seconds(work):
    """How long `work` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def show(value):
    """A number with three figures or its whole part, or anything else as it is."""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


class Sample:
    """Repeated measurements. Prints as the median, with the least and the greatest."""

    def __init__(self, values):
        self.values = list(values)
        self.median = statistics.median(self.values)

    def __str__(self):
        if len(self.values) == 1:
            return show(self.median)
        return f"{show(self.median)} ({show(min(self.values))} to {show(max(self.values))})"


def end_process(process, how=signal.SIGTERM):
    if process.poll() is None:
        process.send_signal(how)
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def port_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def memory_kib(pid, field="VmRSS"):
    """Resident memory now or, with VmHWM, at its peak."""
    lines = pathlib.Path(f"/proc/{pid}/status").read_text(encoding="utf-8").splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field + ":"))


def cpu_seconds(pid):
    fields = pathlib.Path(f"/proc/{pid}/stat").read_text(encoding="utf-8").rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class SocketConnection(http.client.HTTPConnection):
    def __init__(self, path):
        super().__init__("localhost", timeout=120)
        self.socket_path = str(path)

    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(self.timeout)
        self.sock.connect(self.socket_path)


class Node:
    """One store and its daemon. `settings` are flags of replfsd, with _ for -."""

    def __init__(self, bench, name, settings):
        self.bench = bench
        self.name = name
        self.home = bench.directory(name)
        self.store = self.home / "store"
        self.settings = {"name": name, "listen": f"127.0.0.1:{bench.free_port()}", **settings}
        self.process = None
        self.mount_point = None

    @property
    def pid(self):
        return self.process.pid

    def start(self, wait=True):
        argv = [program("replfsd"), "--store", self.store]
        argv += [f"--{key.replace('_', '-')}={value}" for key, value in self.settings.items()]
        self.process = self.bench.spawn(argv, self.home / "journal")
        if wait:
            self.wait_ready()
        return self

    def answers(self):
        require(self.process.poll() is None,
                f"{self.name} ended: {(self.home / 'journal').read_text(errors='replace')[-2000:]}")
        try:
            self.request("GET", "/healthz")
        except OSError:
            return False
        return True

    def wait_ready(self):
        wait_until(self.answers, f"{self.name} answers", interval_s=0.005)

    def stop(self, how=signal.SIGTERM):
        if self.mount_point is not None:
            subprocess.run(["fusermount3", "-uz", self.mount_point], check=False,
                           stderr=subprocess.DEVNULL)
            self.mount_point = None
        if self.process is not None:
            end_process(self.process, how)
            self.process = None

    def kill(self):
        self.stop(signal.SIGKILL)

    def wipe(self):
        """Deletes data/ of a stopped node."""
        shutil.rmtree(self.store / "data")

    def mount(self):
        """Mounts it unless it is mounted, and returns where."""
        if self.mount_point is None:
            self.mount_point = self.home / "mount"
            self.mount_point.mkdir(exist_ok=True)
            self.replfs("mount", self.mount_point)
        return self.mount_point

    def replfs(self, *words, **options):
        return run(program("replfs"), "--store", self.store, *words, **options)

    def request(self, method, path, body=None):
        """A request on the daemon's socket. Returns the body of a successful answer."""
        with contextlib.closing(SocketConnection(self.store / "replfsd.sock")) as connection:
            connection.request(method, path, body)
            response = connection.getresponse()
            answer = response.read()
        require(response.status < 300, f"{method} {path} on {self.name}: {answer[:500]!r}")
        return answer

    def status(self):
        return json.loads(self.request("GET", "/v1/status"))

    def metrics(self):
        """Each sample of /metrics, by its name and labels."""
        lines = self.request("GET", "/metrics").decode().splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if line and not line.startswith("#"))
        return {name: float(value) for name, value in samples}

    def active_peers(self):
        return sum(peer["state"] == "active" for peer in self.status()["peers"])


class Bench:
    """One run of one benchmark. `quick` asks for a small trial; `options` has every argument."""

    def __init__(self, name, options):
        self.name = name
        self.options = options
        self.quick = options.quick
        self.repeats = options.repeats or (1 if options.quick else 5)
        self.root = pathlib.Path(tempfile.mkdtemp(prefix="replfs-bench."))
        self.output = BUILD / "bench"
        self.nodes = []
        self.processes = []
        self.ports = set()
        self.results = {"machine": machine(), "quick": self.quick, "tables": [], "targets": []}
        self.output.mkdir(exist_ok=True)

    def install(self, *packages):
        """Installs those of these Debian packages that are missing."""
        subprocess.run([TOP / "contrib/install-packages", *packages], check=True)

    def directory(self, prefix):
        return pathlib.Path(tempfile.mkdtemp(prefix=prefix + ".", dir=self.root))

    def free_port(self):
        """Below the range from which the kernel numbers outgoing connections."""
        for port in random.sample(range(10000, 20000), 1000):
            with socket.socket() as probe, contextlib.suppress(OSError):
                probe.bind(("127.0.0.1", port))
                if port not in self.ports:
                    self.ports.add(port)
                    return port
        raise Failure("no port is free on loopback")

    def spawn(self, argv, journal=None, port=None):
        """Starts a server that ends with the benchmark; with `port`, waits until it listens."""
        # The signal is tied to the thread that forks, so other threads' servers go without it.
        guard = die_with_parent if threading.active_count() == 1 else None
        with open(journal or self.root / "journal", "ab") as output:
            process = subprocess.Popen([str(word) for word in argv], stdin=subprocess.DEVNULL,
                                       stdout=output, stderr=output, preexec_fn=guard)
        self.processes.append(process)
        if port is not None:
            wait_until(lambda: port_open(port), f"{argv[0]} listens on port {port}")
        return process

    def node(self, name="n0", **settings):
        """A node that is not started yet."""
        self.nodes.append(Node(self, name, settings))
        return self.nodes[-1]

    def cluster(self, count, each=dict, **settings):
        """Running nodes that all see each other as active. `each` gives one node's own settings."""
        nodes = [self.node(f"n{i}", **settings, **each()).start(wait=False) for i in range(count)]
        for node in nodes:
            node.wait_ready()
        for node in nodes[1:]:
            node.replfs("join", "-", stdin=nodes[0].replfs("invite"))
        for node in nodes:
            wait_until(lambda node=node: node.active_peers() == count, f"{node.name} sees all",
                       interval_s=0.05)
        return nodes

    def discard(self, nodes):
        """Ends nodes and deletes their stores."""
        for node in nodes:
            node.kill()
        for node in nodes:
            shutil.rmtree(node.home, ignore_errors=True)

    def turn_about(self, contenders):
        """Calls each function `repeats` times, in turns, and returns a Sample for each name."""
        values = {name: [] for name in contenders}
        for _ in range(self.repeats):
            for name, measure in contenders.items():
                values[name].append(measure())
        return {name: Sample(measured) for name, measured in values.items()}

    def table(self, title, header, rows):
        """Prints Markdown. A cell is text, a number or a Sample."""
        self.results["tables"].append({"title": title, "header": header, "rows": rows})
        cells = [header] + [[show(cell) for cell in row] for row in rows]
        widths = [max(len(row[column]) for row in cells) for column in range(len(header))]
        cells.insert(1, ["-" * width for width in widths])
        print(f"\n{title}\n")
        for row in cells:
            print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |")
        sys.stdout.flush()

    def target(self, name, value, at_least=None, at_most=None):
        """Notes a figure against its goal. A miss is reported, and is no failure."""
        met = value >= at_least if at_least is not None else value <= at_most
        goal = f"at least {show(at_least)}" if at_least is not None else f"at most {show(at_most)}"
        self.results["targets"].append({"name": name, "value": value, "goal": goal, "met": met})

    def plot(self, name, script, data):
        """Draws NAME.svg with gnuplot. Each list of rows in `data` is the block $KEY."""
        if shutil.which("gnuplot") is None:
            self.install("gnuplot-nox")
        lines = ["set terminal svg size 720,400 font 'sans,13' background 'white' noenhanced",
                 "set grid ytics linecolor '#dddddd'", "set border 3", "set tics nomirror"]
        for key, rows in data.items():
            lines += [f"${key} << END", *(" ".join(map(json.dumps, row)) for row in rows), "END"]
        svg = run("gnuplot", stdin="\n".join([*lines, script, ""]))
        (self.output / f"{name}.svg").write_text(svg, encoding="utf-8")

    def report(self):
        targets = self.results["targets"]
        if targets:
            self.table("Targets" + (" (a quick run says little about them)" if self.quick else ""),
                       ["Figure", "Measured", "Goal", "Met"],
                       [[t["name"], t["value"], t["goal"], "yes" if t["met"] else "NO"]
                        for t in targets])
        path = self.output / f"{self.name}.json"
        path.write_text(json.dumps(self.results, indent=1, default=vars) + "\n", encoding="utf-8")
        print(f"\nSaved in {path}")

    def close(self):
        for node in self.nodes:
            node.kill()
        for process in self.processes:
            end_process(process)
        shutil.rmtree(self.root, ignore_errors=True)


def die_with_parent():
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


def machine():
    lines = pathlib.Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
    model = next((line.partition(":")[2].strip() for line in lines if "model name" in line),
                 platform.machine())
    return f"{len(os.sched_getaffinity(0))} cores of {model}, Linux {platform.release()}"


def main(benchmark, description, add_arguments=None):
    """Runs `benchmark(bench)`. `add_arguments(parser)` may add options of its own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, one run of each")
    parser.add_argument("--repeats", type=int, metavar="N", help="runs for each median (5)")
    if add_arguments is not None:
        add_arguments(parser)
    bench = Bench(pathlib.Path(sys.argv[0]).stem, parser.parse_args())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    print(f"{bench.name}: {bench.results['machine']}", flush=True)
    try:
        benchmark(bench)
        bench.report()
    except (Failure, subprocess.SubprocessError) as failure:
        sys.exit(f"{bench.name}: {failure}")
    finally:
        bench.close()

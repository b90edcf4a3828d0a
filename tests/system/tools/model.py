#!/usr/bin/env python3
"""Runs random operations on one log through real mounts and on a model, and compares them.

Usage: model.py SEED STEPS LOG_DIRECTORY...

The directories are the same empty log on different mounts of its writer's store. Each operation
goes through any of them. A difference prints the seed and the last operations, and exits with 1.
"""

import ctypes
import errno
import os
import random
import stat
import sys

FIXTURES = {"branches", "checkpoints", "holes", "latest", "records", "status", "stream", "tail"}
NAMES = ["a", "b", "c.log", "d d", "\udcff\n%", ".dot", ".tmp"]
OPEN_MAX = 12

libc = ctypes.CDLL(None, use_errno=True)
libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
libc.telldir.restype = ctypes.c_long
DIRENT_NAME_OFFSET = 19


class Difference(Exception):
    pass


class Refused(Exception):
    """The model's answer to an operation that must fail, with any one of these codes."""

    def __init__(self, *codes):
        self.codes = codes


class Node:
    def __init__(self, mode, folder):
        self.mode = mode
        self.children = {} if folder else None
        self.data = bytearray()
        self.modified_ns = None  # Known only from being set until the next write.
        self.inode = None


class Description:
    """What open returns, and dup and fork share."""

    def __init__(self, node, flags):
        self.node = node
        self.readable = flags & os.O_ACCMODE != os.O_WRONLY
        self.writable = flags & os.O_ACCMODE != os.O_RDONLY
        self.appends = bool(flags & os.O_APPEND)
        self.position = 0


def same(what, actual, expected):
    if actual != expected:
        raise Difference(f"{what}: got {actual!r:.300}, expected {expected!r:.300}")


def both(on_model, on_mount):
    """Returns the two results, or None if both failed alike."""
    try:
        expected, codes = on_model(), None
    except Refused as refusal:
        codes = refusal.codes
    try:
        actual = on_mount()
    except OSError as error:
        if codes is None or error.errno not in codes:
            raise Difference(f"got {error}, expected {codes or 'success'}") from None
        return None
    if codes is not None:
        raise Difference(f"succeeded, expected {[errno.errorcode[code] for code in codes]}")
    return expected, actual


class Run:
    def __init__(self, seed, mounts):
        self.random = random.Random(seed)
        self.mounts = mounts
        self.root = Node(0o755, folder=True)
        self.files = []
        self.descriptors = {}
        self.history = []

    # Choosing.

    def paths(self, node=None, prefix=()):
        for name, child in (node or self.root).children.items():
            yield prefix + (name,), child
            if child.children is not None:
                yield from self.paths(child, prefix + (name,))

    def folders(self):
        return [()] + [path for path, node in self.paths() if node.children is not None]

    def any_path(self):
        return self.random.choice(self.folders()) + (self.random.choice(NAMES),)

    def likely_path(self):
        known = [path for path, _ in self.paths()]
        return self.random.choice(known) if known and self.random.random() < 0.8 else self.any_path()

    def any_descriptor(self):
        if not self.descriptors:
            return None, None
        return self.random.choice(list(self.descriptors.items()))

    def any_bytes(self, by_line):
        size = self.random.choice([1, 7, 100, 4095, 4097, 20000])
        data = self.random.randbytes(self.random.randint(1, size))
        return data + b"\n" if by_line else data

    def real(self, path, mount=None):
        return os.path.join(mount or self.random.choice(self.mounts), *path)

    def note(self, *details):
        self.history.append(" ".join(f"{detail!r:.80}" for detail in details))

    # The model.

    def find(self, path):
        node = self.root
        for name in path:
            if name not in node.children:
                raise Refused(errno.ENOENT)
            node = node.children[name]
        return node

    def make(self, path, mode, folder):
        siblings = self.find(path[:-1]).children
        if path[-1] in siblings:
            raise Refused(errno.EEXIST)
        siblings[path[-1]] = node = Node(mode, folder)
        if not folder:
            self.files.append(node)
        return node

    def model_open(self, path, flags):
        absent = path[-1] not in self.find(path[:-1]).children
        if flags & os.O_CREAT and (absent or flags & os.O_EXCL):
            self.make(path, 0o640, folder=False)
        node = self.find(path)
        if node.children is not None:
            raise Refused(errno.EISDIR)
        if flags & os.O_TRUNC and node.data:
            raise Refused(errno.EPERM)
        return Description(node, flags)

    @staticmethod
    def model_write(description, data):
        node = description.node
        if not description.writable:
            raise Refused(errno.EBADF)
        if not description.appends:
            if description.position < len(node.data):
                raise Refused(errno.EPERM)
            node.data += bytes(description.position - len(node.data))
            description.position += len(data)
        node.data += data
        node.modified_ns = None

    def model_rename(self, old, new):
        node = self.find(old)
        siblings = self.find(new[:-1]).children
        if old == new:
            return
        if new[: len(old)] == old:
            raise Refused(errno.EINVAL)
        if new[-1] in siblings:
            if old[: len(new)] == new:
                raise Refused(errno.ENOTEMPTY)
            if (node.children is None) != (siblings[new[-1]].children is None):
                raise Refused(errno.EISDIR, errno.ENOTDIR)
            raise Refused(errno.EPERM)
        siblings[new[-1]] = self.find(old[:-1]).children.pop(old[-1])

    def model_remove(self, path, folder):
        node = self.find(path)
        if folder != (node.children is not None):
            raise Refused(errno.ENOTDIR if folder else errno.EISDIR)
        if not path[-1].startswith("."):
            raise Refused(errno.EPERM)
        if node.children:
            raise Refused(errno.ENOTEMPTY)
        del self.find(path[:-1]).children[path[-1]]

    # Operations on descriptors.

    def do_open(self):
        path = self.likely_path() if self.random.random() < 0.6 else self.any_path()
        flags = self.random.choice([os.O_RDONLY, os.O_WRONLY, os.O_WRONLY, os.O_RDWR])
        odds = {os.O_CREAT: 0.7, os.O_APPEND: 0.5, os.O_TRUNC: 0.15, os.O_SYNC: 0.1}
        flags |= sum(flag for flag, chance in odds.items() if self.random.random() < chance)
        if flags & os.O_CREAT and self.random.random() < 0.15:
            flags |= os.O_EXCL
        opens_folder = path in self.folders() and not flags & ~(os.O_APPEND | os.O_SYNC)
        if len(self.descriptors) >= OPEN_MAX or opens_folder:
            return
        self.note("open", path, oct(flags))
        results = both(
            lambda: self.model_open(path, flags), lambda: os.open(self.real(path), flags, 0o640)
        )
        if results:
            self.descriptors[results[1]] = results[0]

    def write(self, descriptor, description, data):
        results = both(lambda: self.model_write(description, data), lambda: os.write(descriptor, data))
        if results:
            same("bytes written", results[1], len(data))

    def do_write(self):
        descriptor, description = self.any_descriptor()
        if description:
            data = self.any_bytes(description.appends)
            self.note("write", descriptor, len(data))
            self.write(descriptor, description, data)

    def do_write_unfinished_line(self):
        """Ends it at once in one of the ways that do not depend on a clock."""
        descriptor, description = self.any_descriptor()
        if not description or not description.appends or not description.writable:
            return
        ending = self.random.choice(["newline", "fsync", "close of a duplicate"])
        self.note("unfinished line", descriptor, ending)
        self.write(descriptor, description, self.any_bytes(False) + b"...")
        if ending == "newline":
            self.write(descriptor, description, b"\n")
        elif ending == "fsync":
            os.fsync(descriptor)
        else:
            os.close(os.dup(descriptor))

    def do_seek(self):
        descriptor, description = self.any_descriptor()
        if description:
            size = len(description.node.data)
            distance = self.random.choice([0, 0, 0, 0, 5000, -min(size, 3), -size])
            self.note("seek from the end", descriptor, distance)
            description.position = size + distance
            same("position", os.lseek(descriptor, distance, os.SEEK_END), description.position)

    def do_read(self):
        descriptor, description = self.any_descriptor()
        if description and description.readable:
            data = description.node.data
            offset = self.random.randint(0, len(data) + 2)
            size = self.random.choice([1, 100, 5000, 200000])
            self.note("read", descriptor, offset, size)
            same("bytes", os.pread(descriptor, size, offset), bytes(data[offset : offset + size]))

    def do_dup(self):
        descriptor, description = self.any_descriptor()
        if description and len(self.descriptors) < OPEN_MAX:
            self.note("dup", descriptor)
            self.descriptors[os.dup(descriptor)] = description

    def do_fork(self):
        """The child writes, and its exit flushes every descriptor."""
        descriptor, description = self.any_descriptor()
        if not description:
            return
        data = self.any_bytes(description.appends)
        self.note("fork and write", descriptor, len(data))

        def write_in_child():
            child = os.fork()
            if child == 0:
                try:
                    os.write(descriptor, data)
                except OSError as error:
                    os._exit(error.errno)
                os._exit(0)
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if code != 0:
                raise OSError(code, os.strerror(code))

        both(lambda: self.model_write(description, data), write_in_child)

    def do_fsync(self):
        descriptor, description = self.any_descriptor()
        if description:
            self.note("fsync", descriptor)
            os.fsync(descriptor)

    def do_close(self):
        descriptor, description = self.any_descriptor()
        if description:
            self.note("close", descriptor)
            del self.descriptors[descriptor]
            os.close(descriptor)

    def do_fstat(self):
        descriptor, description = self.any_descriptor()
        if description:
            self.note("fstat", descriptor)
            self.compare_status(os.fstat(descriptor), description.node)

    # Operations on names.

    def do_mkdir(self):
        path = self.any_path()
        if len(path) <= 2:
            self.note("mkdir", path)
            both(lambda: self.make(path, 0o750, True), lambda: os.mkdir(self.real(path), 0o750))

    def do_rename(self):
        old, new, mount = self.likely_path(), self.any_path(), self.random.choice(self.mounts)
        self.note("rename", old, new)
        both(
            lambda: self.model_rename(old, new),
            lambda: os.rename(self.real(old, mount), self.real(new, mount)),
        )

    def do_remove(self):
        path, folder = self.likely_path(), self.random.random() < 0.3
        self.note("rmdir" if folder else "unlink", path)
        remove = os.rmdir if folder else os.unlink
        both(lambda: self.model_remove(path, folder), lambda: remove(self.real(path)))

    def do_truncate(self):
        path, growth = self.likely_path(), self.random.choice([-1, 0, 300])
        node = dict(self.paths()).get(path)
        if node is None or node.children is not None:
            return
        size = max(len(node.data) + growth, 0)
        self.note("truncate", path, size)

        def on_model():
            if size < len(node.data):
                raise Refused(errno.EPERM)
            node.data += bytes(size - len(node.data))
            node.modified_ns = None

        both(on_model, lambda: os.truncate(self.real(path), size))

    def do_chmod(self):
        path, mode = self.likely_path(), 0o700 | self.random.randrange(0o100)
        self.note("chmod", path, oct(mode))
        both(lambda: setattr(self.find(path), "mode", mode), lambda: os.chmod(self.real(path), mode))

    def do_set_times(self):
        path, time_ns = self.likely_path(), self.random.randrange(-(10**18), 4 * 10**18)
        self.note("set times", path, time_ns)
        both(
            lambda: setattr(self.find(path), "modified_ns", time_ns),
            lambda: os.utime(self.real(path), ns=(time_ns, time_ns)),
        )

    def compare_status(self, status, node):
        kind = stat.S_IFREG if node.children is None else stat.S_IFDIR
        same("mode", oct(status.st_mode), oct(kind | node.mode))
        node.inode = node.inode or status.st_ino
        same("inode number", status.st_ino, node.inode)
        if node.children is None:
            same("size", status.st_size, len(node.data))
            if node.modified_ns is not None:
                same("time", status.st_mtime_ns, node.modified_ns)

    def do_stat(self):
        path = self.likely_path()
        self.note("stat", path)
        results = both(lambda: self.find(path), lambda: os.stat(self.real(path)))
        if results:
            self.compare_status(results[1], results[0])

    def do_list(self):
        """Lists a folder, then seeks back to places in it."""
        path = self.random.choice(self.folders())
        self.note("list", path)
        stream = ctypes.c_void_p(libc.opendir(os.fsencode(self.real(path))))
        same("opendir failed", stream.value is None, False)

        def rest():
            entries = []
            while True:
                place, entry = libc.telldir(stream), libc.readdir(stream)
                if not entry:
                    return entries
                entries.append((place, os.fsdecode(ctypes.string_at(entry + DIRENT_NAME_OFFSET))))

        entries = rest()
        expected = {".", ".."} | set(self.find(path).children) | (set() if path else FIXTURES)
        same("names", sorted(name for _, name in entries), sorted(expected))
        for index in self.random.sample(range(len(entries)), 2):
            libc.seekdir(stream, ctypes.c_long(entries[index][0]))
            same("names after a seek", rest(), entries[index:])
        libc.closedir(stream)

    def compare_everything(self):
        self.note("close all and compare")
        while self.descriptors:
            os.close(self.descriptors.popitem()[0])
        for path, node in self.paths():
            for mount in self.mounts if node.children is None else []:
                with open(self.real(path, mount), "rb") as file:
                    same(f"contents of {path}", file.read(), bytes(node.data))
        numbers = [int(name) for name in os.listdir(self.real(["records"]))]
        same("record numbers", numbers, list(range(1, len(numbers) + 1)))
        with open(self.real(["stream"]), "rb") as file:
            written = sorted(b"".join(node.data for node in self.files))
            same("bytes of the stream", sorted(file.read()), written)

    def step(self):
        names = [name for name in dir(self) if name.startswith("do_")]
        getattr(self, self.random.choice(names + ["do_open", "do_write", "do_write"]))()


def main():
    seed, steps, mounts = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]
    os.umask(0)
    run = Run(seed, mounts)
    try:
        for _ in range(steps):
            run.step()
        run.compare_everything()
    except (Difference, OSError) as failure:
        print(*run.history[-25:], f"seed {seed}: {failure}", sep="\n")
        return 1
    print(f"seed {seed}: {len(run.history)} operations agree")
    return 0


if __name__ == "__main__":
    sys.exit(main())

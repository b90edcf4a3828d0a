"""Seeded inputs for the benchmarks of logs. Each is a file whose lines are the records."""

import datetime
import pathlib
import random

LINE_SIZE = 128
RANDOM_SIZE = 3072


class Input:
    def __init__(self, path):
        self.path = pathlib.Path(path)
        self.size = self.path.stat().st_size
        with open(self.path, "rb") as file:
            self.count = sum(1 for _ in file)

    def head(self, count):
        """An input of the first lines."""
        path = self.path.with_name(f"{self.path.name}.{count}")
        with open(self.path, "rb") as source, open(path, "wb") as out:
            out.writelines(line for line, _ in zip(source, range(count)))
        return Input(path)


def log_text(path, count):
    """Lines like a web service's: a time, a few repeating words, and ids that never repeat."""
    chance = random.Random(1)
    clock = datetime.datetime(2025, 1, 1)
    levels = ["INFO"] * 17 + ["DEBUG", "WARN", "ERROR"]
    routes = ["GET /api/orders", "GET /api/users", "POST /api/orders", "PUT /api/carts", "GET /img"]
    with open(path, "w", encoding="ascii") as out:
        for _ in range(count):
            clock += datetime.timedelta(microseconds=chance.randrange(5000))
            line = (f"{clock.isoformat(timespec='microseconds')}Z web-{chance.randrange(12):02} "
                    f"{chance.choice(levels)} {chance.choice(routes)}/{chance.randrange(100000)} "
                    f"status={chance.choice([200] * 8 + [404, 500])} ms={chance.randrange(900)} "
                    f"req={chance.getrandbits(48):012x} agent=Mozilla/5.0 (X11; Linux x86_64)")
            out.write(line[:LINE_SIZE - 1] + "\n")
    return Input(path)


def random_records(path, count):
    """Random bytes, but for the one line end that closes each record."""
    chance = random.Random(2)
    with open(path, "wb") as out:
        for _ in range(count):
            out.write(chance.randbytes(RANDOM_SIZE - 1).replace(b"\n", b"\0") + b"\n")
    return Input(path)

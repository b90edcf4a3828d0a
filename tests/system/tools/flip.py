#!/usr/bin/env python3
"""Flips bits in a file, in place.

Usage: flip.py FILE at OFFSET...
       flip.py FILE holding OTHER     wherever FILE has a copy of the middle of the file OTHER
       flip.py FILE anywhere SEED COUNT
"""

import random
import sys


def copies_of(data, other):
    with open(other, "rb") as source:
        contents = source.read()
    # The first piece may straddle two pages.
    for start in (len(contents) // 2, len(contents) // 2 + 64):
        piece, offsets = contents[start : start + 16], []
        while (offset := data.find(piece, offsets[-1] + 1 if offsets else 0)) >= 0:
            offsets.append(offset)
        if offsets:
            return offsets
    sys.exit(f"found no copy of {other}")


def main(path, how, *arguments):
    with open(path, "r+b", buffering=0) as file:
        data = file.read()
        if how == "at":
            offsets = [int(argument) for argument in arguments]
        elif how == "holding":
            offsets = copies_of(data, arguments[0])
        else:
            used = len(data.rstrip(b"\0"))
            offsets = random.Random(arguments[0]).sample(range(used), int(arguments[1]))
        for offset in offsets:
            file.seek(offset)
            file.write(bytes([data[offset] ^ 1 << offset % 8]))


if __name__ == "__main__":
    main(*sys.argv[1:])

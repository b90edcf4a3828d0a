#!/usr/bin/env python3
"""Speaks to a test's own daemon on loopback, well or badly, with the key in KEY_FILE.

wire.py key SEED_HEX KEY_FILE           writes an Ed25519 key and a certificate for it
wire.py routes PORT KEY_FILE SOURCE     lists the words of the C source that are peer routes
wire.py garble PORT KEY_FILE ROUNDS ROUTE...   sends malformed bodies; prints the outcomes
wire.py crowd PORT KEY_FILE COUNT BYTES        begins many large requests at once, and ends none
wire.py notified SOCKET                 prints what is sent to it as sd_notify(3)
"""

import contextlib
import http.client
import json
import pathlib
import random
import re
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

LOOPBACK = "127.0.0.1"
PKCS8_ED25519 = bytes.fromhex("302e020100300506032b657004220420")


def key(seed_hex: str, path: str) -> None:
    subprocess.run(["openssl", "pkey", "-inform", "DER", "-out", path],
                   input=PKCS8_ED25519 + bytes.fromhex(seed_hex), check=True)
    certificate = subprocess.run(["openssl", "req", "-x509", "-key", path, "-subj", "/CN=test"],
                                 capture_output=True, check=True).stdout
    with open(path, "ab") as file:
        file.write(certificate)


def context_for(key_file: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.load_cert_chain(key_file)
    return context


def connect(port: str, key_file: str) -> http.client.HTTPSConnection:
    return http.client.HTTPSConnection(LOOPBACK, int(port), context=context_for(key_file), timeout=60)


def post(connection: http.client.HTTPSConnection, route: str, body: bytes | None) -> str:
    """Returns "ok" or the refusal's code. None announces a body that is one byte too large."""
    size = 8 * 2**20 + 1 if body is None else len(body)
    connection.request("POST", "/peer/v1/" + route, body, {"Content-Length": str(size)})
    response = connection.getresponse()
    answer = response.read()
    if response.status == 200:
        return "ok"
    refusal = json.loads(answer)
    if not refusal["error"]:
        raise ValueError(f"{route}: a refusal without a reason")
    return str(refusal["code"])


def post_unless_held(connection: http.client.HTTPSConnection, route: str, body: bytes) -> set[str]:
    """Chance can make a valid request to a route that waits for news before it answers."""
    if connection.sock is None:
        connection.connect()
    connection.sock.settimeout(0.1)
    try:
        return {post(connection, route, body)}
    except TimeoutError:
        connection.close()
        return set()
    finally:
        if connection.sock is not None:
            connection.sock.settimeout(connection.timeout)


def routes(port: str, key_file: str, source: str) -> None:
    words = {word for path in pathlib.Path(source).rglob("*.[ch]")
             for word in re.findall(r'"([a-z][a-z-]+)"', path.read_text())}
    connection = connect(port, key_file)
    for word in sorted(words):
        if post(connection, word, b"\xff" * 3) != "ENOSYS":
            print(word)


def garble(port: str, key_file: str, rounds: str, *names: str) -> None:
    connection = connect(port, key_file)
    for route in names:
        chance = random.Random(route)
        bodies = [b"\xff" * 3, b"\x01\xff", b"\xff" * 60000]
        outcomes = {post(connection, route, body) for body in bodies}
        for body in b"", b"\x01" + b"\xff" * 9 + b"\x01", chance.randbytes(60000):
            outcomes |= post_unless_held(connection, route, body)
        for _ in range(int(rounds)):
            # Small values get past the counts and sizes at the front of a message.
            body = bytes(chance.choices((0, 1, 1, 2, 3, 32, 127, 128, 255), k=chance.randrange(1, 120)))
            outcomes |= post_unless_held(connection, route, body)
        outcomes.add(post(connection, route, None))
        print(route, *sorted(outcomes))


def crowd(port: str, key_file: str, count: str, size: str) -> None:
    context = context_for(key_file)
    head = f"POST /peer/v1/ping HTTP/1.1\r\nContent-Length: {int(size) + 1}\r\n\r\n".encode()
    filler = bytes(int(size))

    def begin(_: int) -> socket.socket:
        plain = socket.create_connection((LOOPBACK, int(port)), timeout=60)
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        stream = context.wrap_socket(plain)
        stream.sendall(head)
        stream.settimeout(1)
        # The daemon may stop reading, or hang up.
        with contextlib.suppress(OSError):
            for start in range(0, len(filler), 65536):
                stream.sendall(filler[start:start + 65536])
        return stream

    with ThreadPoolExecutor(int(count)) as pool:
        streams = list(pool.map(begin, range(int(count))))
    print(len(streams))


def notified(path: str) -> None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(path)
        while True:
            print(listener.recv(4096).decode(), flush=True)


if __name__ == "__main__":
    commands = {"key": key, "routes": routes, "garble": garble, "crowd": crowd, "notified": notified}
    commands[sys.argv[1]](*sys.argv[2:])

#!/usr/bin/env python3
"""Fetch one value from a cbpir server with the private scheme xpir, following docs/protocol.md.

This is an example. It is not constant-time, so whoever can time it may learn about its secrets.
It reads a token from CBPIR_TOKEN, and exits with 1 if there is no such entry and 2 on an error.
"""

import argparse
import contextlib
import http.client
import io
import json
import math
import os
import secrets
import struct
import sys
import time
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import msgpack
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

N, Q, ETA = 2048, 1125899904679937, 21
HEAD, QUERY_COLUMN, PLAIN_ROW, ANSWER_ROW = 32, 12_800, 4096, 11_264
MAX_COLUMNS = 12_000  # The noise bound.
MAX_BYTES = 256 << 20  # This client's limit on a reply, and on a retrieval's traffic.
PATIENCE = 600  # Seconds for which one request is repeated.
CHECKSUM = KEY_HASH = 16
ENVELOPE = 4096  # Room for the MessagePack around a query or an answer.
# Unicode's White_Space. Without an argument, str.strip would also take U+001C to U+001F.
WHITE_SPACE = "\t\n\v\f\r \x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000" + "".join(
    map(chr, range(0x2000, 0x200B))
)
INVISIBLE = "\u200b\u2060\ufeff\u061c\u200e\u200f" + "".join(
    map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)])
)
MAX_TABLES = 8


class Failure(Exception):
    """An error with a message for the user."""


def checked(name: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, int) or not low <= value <= high:
        raise Failure(f"the server's {name} is not a number from {low} to {high}")
    return value


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


# The scheme. A polynomial is the list of its N coefficients, the constant one first.


def pack(poly: Sequence[int], bits: int) -> bytes:
    groups = (sum(poly[i + k] << bits * k for k in range(8)) for i in range(0, N, 8))
    return b"".join(group.to_bytes(bits, "little") for group in groups)


def unpack(data: bytes, bits: int) -> list[int]:
    groups = (int.from_bytes(data[i : i + bits], "little") for i in range(0, len(data), bits))
    return [(group >> bits * k) % (1 << bits) for group in groups for k in range(8)]


def evaluate(poly: Sequence[int]) -> int:
    """The value at x = 2^64 of a polynomial with no negative coefficient."""
    return int.from_bytes(struct.pack(f"<{N}Q", *poly), "little")


ONES = evaluate([1] * N)


def multiply(poly: Sequence[int], secret: int) -> list[int]:
    """poly·s modulo x^N + 1, given s at x = 2^64. Each coefficient is within ±N·q < 2^62."""
    product, modulus = evaluate(poly) * secret, (1 << 64 * N) + 1
    folded = (product & (modulus - 2)) - (product >> 64 * N)
    words = ((folded + (ONES << 62)) % modulus).to_bytes(8 * N, "little")
    return [word - (1 << 62) for word in struct.unpack(f"<{N}Q", words)]


def stream(label: str, seed: bytes, column: int) -> Iterator[int]:
    """A column's public stream, as 64-bit words."""
    key = blake3(seed, derive_key_context=label).digest(16)
    aes = Cipher(algorithms.AES(key), modes.CTR(struct.pack(">QQ", column, 0))).encryptor()
    while True:
        yield from struct.unpack(f"<{N}Q", aes.update(bytes(8 * N)))


def public_polynomial(seed: bytes, column: int) -> list[int]:
    words = (word % (1 << 50) for word in stream("cbpir v1 xpir public polynomials", seed, column))
    below_q = (word for word in words if word < Q)
    return [next(below_q) for _ in range(N)]


def noise() -> list[int]:
    words = struct.unpack(f"<{N}Q", os.urandom(8 * N))
    return [(word % (1 << 2 * ETA)).bit_count() - ETA for word in words]


class Round:
    """One round's query for the column `wanted`, and the secret that decodes its answer."""

    def __init__(self, width: int, wanted: int) -> None:
        self.secret = evaluate([secrets.randbelow(3) for _ in range(N)]) - ONES
        self.head = os.urandom(HEAD)
        self.columns = [self.encrypt(j, j == wanted) for j in range(width)]

    def encrypt(self, column: int, bit: bool) -> bytes:
        b = multiply(public_polynomial(self.head, column), self.secret)
        b[0] += bit * (Q >> 16)
        return pack([(c + e) % Q for c, e in zip(b, noise(), strict=True)], 50)

    def part(self, start: int, count: int) -> dict[str, bytes]:
        columns = b"".join(self.columns[start : start + count])
        return {"head": b"" if start else self.head, "columns": columns}

    def decode(self, answer: bytes) -> bytes:
        plain = bytearray()
        for start in range(0, len(answer), ANSWER_ROW):
            row = answer[start : start + ANSWER_ROW]
            a, b = unpack(row[: 256 * 26], 26), unpack(row[256 * 26 :], 18)
            pairs = zip(b, multiply(a, self.secret), strict=True)
            plain += pack([((x << 8) - y + (1 << 9)) % (1 << 26) >> 10 for x, y in pairs], 16)
        return bytes(plain)


# Shapes


class Shape(NamedTuple):
    group: int
    dims: list[int]
    slot_size: int

    def lengths(self) -> list[int]:
        """The bytes in a column of each round, and then in the answer that is sent."""
        lengths = [self.group * self.slot_size]
        for _ in self.dims:
            lengths.append(ceil_div(lengths[-1], PLAIN_ROW) * ANSWER_ROW)
        return lengths

    def query_bytes(self) -> int:
        return sum(HEAD + width * QUERY_COLUMN for width in self.dims)

    def traffic(self) -> int:
        return self.query_bytes() + self.lengths()[-1]


def factors(number: int, count: int) -> Iterator[list[int]]:
    """Every list of `count` numbers whose product divides `number`."""
    if count == 0:
        yield []
        return
    small = [d for d in range(1, math.isqrt(number) + 1) if number % d == 0]
    for first in sorted({*small, *(number // d for d in small)}):
        yield from ([first, *rest] for rest in factors(number // first, count - 1))


def choose_shape(layout: Any, rounds: int) -> Shape:
    slots = checked("slots", layout["slots"], 1, 1 << 40)
    slot_size = checked("slot_size", layout["slot_size"], PLAIN_ROW, 1 << 30)
    block_slots = checked("block_slots", layout["block_slots"], 1, 1 << 24)
    shapes = (
        Shape(group, [*inner, ceil_div(slots, group * math.prod(inner))], slot_size)
        for group, *inner in factors(block_slots, rounds)
    )
    best = min((s for s in shapes if max(s.dims) <= MAX_COLUMNS), key=Shape.traffic, default=None)
    if best is None or best.traffic() > MAX_BYTES:
        raise Failure(f"with --rounds {rounds}, the traffic is over {MAX_BYTES >> 20} MiB")
    return best


# HTTP


class Server:
    """One lookup's requests. It follows no redirect, so the token goes to this URL only."""

    def __init__(self, url: str, token: str) -> None:
        try:
            self.url = urlsplit(url)
            if self.url.scheme not in ("http", "https") or not self.url.hostname:
                raise ValueError("it must be http://HOST or https://HOST")
        except ValueError as error:
            raise Failure(f"bad URL: {error}") from error
        if not (token.isascii() and token.isprintable()):
            raise Failure("CBPIR_TOKEN must be printable ASCII")
        self.headers = {"Content-Type": "application/msgpack"}
        if token:
            self.headers["Authorization"] = f"Bearer {token}"

    def once(
        self, method: str, path: str, body: bytes | None, limit: int
    ) -> tuple[int, str, bytes]:
        """The status, Retry-After and body of one attempt."""
        secure, path = self.url.scheme == "https", f"{self.url.path.rstrip('/')}/v1/{path}"
        kind = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        with contextlib.closing(kind(self.url.netloc, timeout=PATIENCE)) as connection:
            connection.connect()
            # A server may hang up before the whole body is sent. Its reply says why.
            with contextlib.suppress(BrokenPipeError, ConnectionResetError):
                connection.request(method, path, body, self.headers)
            reply = connection.getresponse()
            data = reply.read(limit + 1)
            if len(data) > limit:
                raise Failure(f"the server's reply is over {limit} bytes")
            if reply.length:
                raise http.client.IncompleteRead(data, reply.length)
            return reply.status, reply.getheader("Retry-After", ""), data

    def call(self, method: str, path: str, message: object = None, limit: int = 0) -> bytes:
        """Sends the same bytes until they succeed, or waiting cannot help."""
        body = None if message is None else msgpack.packb(message)
        deadline, faults = time.monotonic() + PATIENCE, 0
        while True:
            try:
                status, retry_after, data = self.once(method, path, body, limit + ENVELOPE)
            except (OSError, http.client.HTTPException) as error:
                if (faults := faults + 1) == 3:
                    raise Failure(f"no reply from {self.url.netloc}: {error}") from error
                time.sleep(0.5)
                continue
            if status in (200, 201, 204):
                return data
            kind, detail = "", "no details"
            with contextlib.suppress(ValueError, LookupError, TypeError):
                problem = json.loads(data)
                kind, detail = problem["type"], problem["detail"]
            pause = 0.1 if status == 202 else int(retry_after) if retry_after.isdecimal() else 1
            start_again = kind == "blocks-unavailable" and path != "info"  # Left to the user.
            if status not in (202, 429, 503) or start_again or time.monotonic() + pause > deadline:
                raise Failure(f"the server answered {status} {kind}".strip() + f": {detail}")
            time.sleep(max(pause, 0.1))

    def rows(self, method: str, path: str, message: object, length: int) -> bytes:
        rows = msgpack.unpackb(self.call(method, path, message, length))["rows"]
        if not isinstance(rows, bytes) or len(rows) != length:
            raise Failure("the server's answer has the wrong size")
        return rows

    def session(self, request: object, rounds: list[Round], length: int) -> bytes:
        opened = msgpack.unpackb(self.call("POST", "sessions", request))
        path = f"sessions/{bytes.fromhex(opened['session']).hex()}"
        try:
            columns = checked("parts.columns", opened["parts"]["columns"], 1, 1 << 64)
            step = checked("parts.rows", opened["parts"]["rows"], 1, 1 << 64) * ANSWER_ROW
            for r, query in enumerate(rounds):
                for p, start in enumerate(range(0, len(query.columns), columns)):
                    self.call("PUT", f"{path}/rounds/{r}/parts/{p}", query.part(start, columns))
            return b"".join(
                self.rows("GET", f"{path}/answer/{p}", None, min(step, length - start))
                for p, start in enumerate(range(0, length, step))
            )
        finally:  # A session that cannot be closed expires.
            with contextlib.suppress(Failure, OSError, http.client.HTTPException):
                self.once("DELETE", path, None, ENVELOPE)


# Retrieval


class Fetch:
    """The retrieval of one slot from one table, in three steps: ask, send and decode."""

    def __init__(self, table: Any, slot: int, rounds: int) -> None:
        self.table, self.slot, self.shape = table, slot, choose_shape(table["layout"], rounds)
        rest, self.member = divmod(slot, self.shape.group)
        self.rounds: list[Round] = []
        for width in self.shape.dims:
            rest, wanted = divmod(rest, width)
            self.rounds.append(Round(width, wanted))

    def send(self, server: Server, body_bytes: int, session: bool) -> bytes:
        server.headers["Cbpir-Affinity"] = secrets.token_hex(16)
        shape, length = self.shape, self.shape.lengths()[-1]
        request = {
            "table": self.table["id"],
            "scheme": {"name": "xpir"},
            "shape": {"group": shape.group, "dims": shape.dims},
        }
        if session or max(shape.query_bytes(), length) + ENVELOPE > body_bytes:
            return server.session(request, self.rounds, length)
        request["rounds"] = [query.part(0, len(query.columns)) for query in self.rounds]
        return server.rows("POST", "retrieve", request, length)

    def decode(self, data: bytes) -> bytes:
        """The slot's payload."""
        columns, size = self.shape.lengths()[:-1], self.shape.slot_size
        for query, column in zip(reversed(self.rounds), reversed(columns), strict=True):
            data = query.decode(data)[:column]
        data = data[self.member * size :][:size]
        key = b"cbpir slot checksum v1\0\0" + self.slot.to_bytes(8, "little")
        if blake3(data[:-CHECKSUM], key=key).digest(CHECKSUM) != data[-CHECKSUM:]:
            raise Failure("wrong checksum; do not retry, which could tell the server what was asked")
        return data[:-CHECKSUM]


def hash_key(key: str, rule: Any) -> bytes:
    key = key.strip(WHITE_SPACE * rule["trim"] + INVISIBLE * rule["trim_invisible"])
    if rule["ignore_case"]:
        key = unicodedata.normalize("NFD", key).casefold()
    return blake3(unicodedata.normalize("NFC", key).encode()).digest(KEY_HASH)


def read_number(data: io.BytesIO) -> int:
    """An unsigned LEB128 number."""
    number = 0
    for shift in range(0, 70, 7):
        (byte,) = data.read(1)
        number += (byte & 0x7F) << shift
        if byte < 0x80:
            return number
    raise ValueError("a number has over 64 bits")


def whole_fences(index: bytes, slots: int) -> Iterator[int]:
    return (int.from_bytes(index[8 * slot :][:8], "big") for slot in range(1, slots))


def gap_fences(index: bytes, slots: int) -> Iterator[int]:
    data, fence = io.BytesIO(index[1:]), 0
    for _ in range(slots - 1):
        zigzag, finer = divmod(read_number(data), 8)
        if finer == 7:
            fence = int.from_bytes(data.read(8), "big")
        else:
            shift, distance = index[0] - finer, zigzag >> 1 ^ -(zigzag & 1)
            expected = (fence + (2**64 - 1) // slots) % 2**64
            fence = ((expected >> shift) + distance << shift) % 2**64
        yield fence


def find_slot(server: Server, table: Any, key_hash: bytes) -> int:
    blob, prefix = table["index"]["blob"], int.from_bytes(key_hash[:8], "big")
    length = checked("index size", blob["bytes"], 1, MAX_BYTES)
    index = server.call("GET", f"blobs/{bytes.fromhex(blob['hash']).hex()}", None, length)
    if blake3(index).hexdigest() != blob["hash"]:
        raise Failure("the index does not match the manifest")
    fences = {"gaps": gap_fences, "whole": whole_fences}[table["index"]["coding"]]
    # No early exit: the server sees how long this takes.
    return sum(fence <= prefix for fence in fences(index, table["layout"]["slots"]))


def entries(payload: bytes, are_changes: bool) -> dict[bytes, bytes | None]:
    """Each key hash of a slot, with its value or with None for a deletion."""
    data = io.BytesIO(payload + b"\0")
    found: dict[bytes, bytes | None] = {}
    while number := read_number(data):
        key_hash, length = data.read(KEY_HASH), number - 1 - are_changes
        room = len(payload) - data.tell()
        is_deleted = checked("entry length", length, -1, room) < 0
        found[key_hash] = None if is_deleted else data.read(length)
    return found


def from_format_1(old: Any, name: str) -> Any:
    """The same snapshot as a manifest of one table."""
    table = {"id": name, "layout": old["layout"]}
    if keyed := old["contents"].get("keyed"):
        keyed["key_rule"]["trim_invisible"] = False
        table["index"] = {"blob": keyed["index"], "coding": "whole"}
    else:
        table["entries"] = old["contents"]["records"]["count"]
    return {"format": 2, "requires": [], "contents": old["contents"], "tables": [table]}


def read_manifest(info: Any) -> Any:
    if not info["snapshots"] or "xpir" not in info["capacity"]["schemes"]:
        raise Failure("the server has no snapshot, or does not offer xpir")
    snapshot = info["snapshots"][0]
    if blake3(snapshot["manifest"]).hexdigest() != snapshot["id"]:
        raise Failure("the manifest does not match its hash")
    manifest = msgpack.unpackb(snapshot["manifest"])
    if manifest["format"] == 1:
        manifest = from_format_1(manifest, snapshot["id"])
    if manifest["format"] != 2 or manifest["requires"]:
        raise Failure("this client reads formats 1 and 2, with no further feature")
    checked("number of tables", len(manifest["tables"]), 1, MAX_TABLES)
    return manifest


def retrieve(server: Server, wanted: str | int, rounds: int, session: bool) -> bytes | None:
    """The value of a key or of a record's number, or None if there is none."""
    info = msgpack.unpackb(server.call("GET", "info", None, MAX_BYTES))
    manifest = read_manifest(info)
    tables, base = manifest["tables"], manifest["tables"][-1]
    if isinstance(wanted, str):
        if (keyed := manifest["contents"].get("keyed")) is None:
            raise Failure("this database has numbered records: give --index")
        key_hash = hash_key(wanted, keyed["key_rule"])
        slots = [find_slot(server, table, key_hash) for table in tables]
    else:
        if (records := manifest["contents"].get("records")) is None:
            raise Failure("this database has keyed entries: give a key")
        room = base["layout"]["slot_size"] - CHECKSUM
        size = checked("record_size", records["record_size"], 1, room)
        is_in_base = 0 <= wanted < base["entries"]
        slot, place = divmod(wanted if is_in_base else 0, room // size)
        number = (wanted % 2**64).to_bytes(8, "big")
        key_hash = blake3(number[::-1]).digest(8) + number
        slots = [*(find_slot(server, table, key_hash) for table in tables[:-1]), slot]

    # Every query is made before one is sent, and every request is over before any decoding.
    fetches = [Fetch(table, slot, rounds) for table, slot in zip(tables, slots, strict=True)]
    answers = [fetch.send(server, info["capacity"]["body_bytes"], session) for fetch in fetches]
    *changes, payload = map(Fetch.decode, fetches, answers)
    for changed in (entries(payload, are_changes=True) for payload in changes):
        if key_hash in changed:
            return changed[key_hash]
    if isinstance(wanted, str):
        return entries(payload, are_changes=False).get(key_hash)
    return payload[place * size :][:size] if is_in_base else None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url")
    parser.add_argument("key", nargs="?")
    parser.add_argument("--index", type=int, metavar="N", help="a record's number, from 0")
    parser.add_argument("--rounds", type=int, choices=range(1, 5), default=1)
    parser.add_argument("--session", action="store_true", help="even if one request would do")
    args = parser.parse_intermixed_args()
    if (args.key is None) == (args.index is None):
        parser.error("give either a key or --index")
    try:
        server = Server(args.url, os.environ.get("CBPIR_TOKEN", ""))
        wanted = args.index if args.key is None else args.key
        if (value := retrieve(server, wanted, args.rounds, args.session)) is not None:
            sys.stdout.buffer.write(value)
            sys.stdout.buffer.flush()
            return 0
        status, message = 1, "no such entry"
    except (Failure, OSError, UnicodeEncodeError) as error:
        status, message = 2, str(error)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        status, message = 2, f"the reply breaks the protocol ({type(error).__name__}: {error})"
    line = "".join(c if c.isprintable() else " " for c in message)  # It may quote the server.
    print(f"{parser.prog}: {line}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())

"""DKIM body hashes (RFC 6376 3.4, 3.7) of a body that streams by, equal to dkimpy's.

Like dkimpy, this reads a bare line feed as CRLF. However many signatures there are, the body
is canonicalised at most twice and each form hashed once per algorithm.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

_CRLF = b"\r\n"
_LINES_AT_ONCE = 1 << 16


class BodySpec(NamedTuple):
    """What a signature's c=, a= and l= tags ask for."""

    relaxed: bool
    algorithm: str
    limit: int | None


def body_hashes(specs: Iterable[BodySpec], body: Iterable[bytes]) -> dict[BodySpec, bytes]:
    groups: dict[tuple[bool, str], set[BodySpec]] = {}
    for spec in specs:
        groups.setdefault(spec[:2], set()).add(spec)
    forms = {relaxed: _Canonical(relaxed) for relaxed, _ in groups}
    hashers = [(relaxed, _Prefixes(name, group)) for (relaxed, name), group in groups.items()]

    def update(relaxed: bool, pieces: Iterable[bytes]) -> None:
        for piece in pieces:
            for form, hasher in hashers:
                if form == relaxed:
                    hasher.update(piece)

    for chunk in body:
        for relaxed, form in forms.items():
            update(relaxed, form.feed(chunk))
    for relaxed, form in forms.items():
        update(relaxed, form.finish())
    return {spec: digest for _, hasher in hashers for spec, digest in hasher.finish().items()}


class _Canonical:
    def __init__(self, relaxed: bool) -> None:
        self._relaxed = relaxed
        self._held = b""  # white space and CR that may turn out to end a line
        self._line_breaks = 0  # held back, since those at the very end do not count
        self._empty = True

    def feed(self, chunk: bytes) -> Iterator[bytes]:
        data = self._held + chunk
        if _has_bare_line_feed(data):
            data = data.replace(_CRLF, b"\n").replace(b"\n", _CRLF)
        if self._relaxed and (b" " in data or b"\t" in data):
            data = data.replace(b"\t", b" ")
            while b"  " in data:
                data = data.replace(b"  ", b" ")
            data = data.replace(b" \r\n", _CRLF)
        end = len(data) - data.endswith(b"\r")
        end -= self._relaxed and data.endswith(b" ", 0, end)
        data, self._held = data[:end], data[end:]
        content = _without_line_breaks(data)
        if content:
            yield from self._release(content)
        self._line_breaks += (len(data) - len(content)) // 2

    def finish(self) -> Iterator[bytes]:
        if self._held:
            yield from self._release(self._held)
        if not (self._relaxed and self._empty):
            yield _CRLF

    def _release(self, content: bytes) -> Iterator[bytes]:
        while self._line_breaks:
            count = min(self._line_breaks, _LINES_AT_ONCE)
            self._line_breaks -= count
            yield _CRLF * count
        self._empty = False
        yield content


def _has_bare_line_feed(data: bytes) -> bool:
    feeds, first = data.count(b"\n"), data.find(b"\n")
    stride = data.find(b"\n", first + 1) - first
    if first > 0 and stride > 1 and data[first::stride] == b"\n" * feeds:  # base64, most likely
        return not data[first - 1 :: stride].startswith(b"\r" * feeds)
    return feeds != data.count(_CRLF)


def _without_line_breaks(data: bytes) -> bytes:
    if not data.endswith(b"\n"):
        return data
    content = data.rstrip(b"\r\n")
    bare = data.rfind(b"\r\r", len(content))
    return content if bare < 0 else data[: bare + 1]


class _Prefixes:
    """One running hash, read off at each signature's length."""

    def __init__(self, algorithm: str, specs: set[BodySpec]) -> None:
        self._hash = hashlib.new(algorithm)
        self._specs = specs
        self._limits = sorted((s.limit for s in specs if s.limit is not None), reverse=True)
        self._digests: dict[int | None, bytes] = {}
        self._length = 0

    def update(self, data: bytes) -> None:
        view = memoryview(data)
        while self._limits and self._limits[-1] <= self._length + len(view):
            limit = self._limits.pop()
            self._hash.update(view[: limit - self._length])
            view, self._length = view[limit - self._length :], limit
            self._digests[limit] = self._hash.digest()
        self._hash.update(view)
        self._length += len(view)

    def finish(self) -> dict[BodySpec, bytes]:
        whole = self._hash.digest()
        return {spec: self._digests.get(spec.limit, whole) for spec in self._specs}

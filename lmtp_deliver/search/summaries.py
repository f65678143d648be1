"""The summary of each message's header, kept by column, so that a sort reads no message.

A segment is a MessagePack map from each column's name to its values, packed and compressed apart.
Summaries are kept whether or not search.index is on. If they cannot be written, they still serve
the command that has made them.
"""

import unicodedata
from array import array
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import msgpack
import zstandard

from lmtp_deliver.search import fields, segments
from lmtp_deliver.search.runs import Runs
from lmtp_deliver.search.segments import Identified
from store import (
    Account,
    DamagedError,
    DerivedFile,
    NewDerivedFile,
    NotFoundError,
    StoreError,
    UnavailableError,
)

_VERSION = f"{fields.SUMMARY_VERSION} {unicodedata.unidata_version}"
MIN_MESSAGES_TO_WRITE = 16  # Fewer are summarised again about as fast as a file is read.
_LOCK_SECONDS = 2

_Columns = dict[str, list[Any]]


class _Part:
    """The summaries of some messages, from a segment or fresh."""

    def __init__(self, content_ids: Sequence[int], packed: dict[str, bytes]) -> None:
        self.content_ids = array("Q", content_ids)
        self.packed = packed

    @classmethod
    def of_columns(cls, content_ids: Sequence[int], columns: _Columns) -> "_Part":
        packed = {
            name: zstandard.compress(msgpack.packb(values, unicode_errors="replace"))
            for name, values in columns.items()
        }
        return cls(content_ids, packed)

    def column(self, name: str, *, as_utf8: bool = False) -> Sequence[Any]:
        values: Sequence[Any] = msgpack.unpackb(
            zstandard.decompress(self.packed[name]), use_list=False, raw=as_utf8
        )
        return values


class Summaries:
    """An account's summaries as they were when this was made, and those that it adds."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._files = account.derived_files("summaries", _VERSION)
        self._unread = self._files.list()
        self._parts: list[_Part] = []

    def column(self, name: str, content_ids: "array[int]", *, as_utf8: bool) -> list[Any]:
        """Return a column's value for each content id, or None if that has no summary."""
        values: list[Any] = [None] * len(content_ids)
        runs = Runs(content_ids)
        for part in self._parts_where(runs.find):
            if run := runs.find(part.content_ids):
                values[run] = part.column(name, as_utf8=as_utf8)
                runs.cover(run)

        others = runs.uncovered()
        by_id: dict[int, Any] = {}
        for part in self._parts_for({content_ids[position] for position in others}):
            by_id.update(zip(part.content_ids, part.column(name, as_utf8=as_utf8), strict=True))
        for position in others:
            values[position] = by_id.get(content_ids[position])
        return values

    def lacking(self, content_ids: Sequence[int]) -> set[int]:
        """Return those of the content ids that have no summary."""
        lacking = set(content_ids)
        for part in self._parts_for(lacking):
            lacking.difference_update(part.content_ids)
        return lacking

    def _parts_for(self, wanted: set[int]) -> list[_Part]:
        return self._parts_where(lambda own: wanted and not wanted.isdisjoint(own))

    def _parts_where(self, is_needed: Callable[["array[int]"], object]) -> list[_Part]:
        """Return the parts whose content ids pass a test. A segment is read only once it does."""
        for file in [file for file in self._unread if is_needed(file.content_ids)]:
            self._unread.remove(file)
            if part := _read(file):
                self._parts.append(part)
        return [part for part in self._parts if is_needed(part.content_ids)]

    def add(self, messages: deque[Identified]) -> Iterator[None]:
        """Summarise the messages of one segment, and yield after each. Unreadable ones are left."""
        with ExitStack() as cleanup:
            new_file = None
            if len(messages) >= MIN_MESSAGES_TO_WRITE:
                with suppress(StoreError, OSError):
                    new_file = cleanup.enter_context(self._files.new())
            content_ids = []
            columns: _Columns = {}
            for content_id, message in segments.read_together(messages):
                with suppress(DamagedError, NotFoundError, UnavailableError):
                    received = int(message.received.timestamp())
                    summary = fields.summary(message.header_block(), received)
                    for name, value in fields.shortened(summary).items():
                        columns.setdefault(name, []).append(value)
                    content_ids.append(content_id)
                yield
            if not content_ids:
                return
            self._parts.append(_Part.of_columns(content_ids, columns))
            if new_file:
                with suppress(StoreError, OSError), self._files.lock(_LOCK_SECONDS):
                    self._write(new_file, content_ids, columns)

    def _write(self, new_file: NewDerivedFile, content_ids: list[int], columns: _Columns) -> None:
        """Write those summaries that nobody has written meanwhile, with any small segments."""
        files = self._files.list()
        unwritten = set(content_ids)
        for file in files:
            unwritten.difference_update(file.content_ids)
        if not unwritten:
            return
        rows = [row for row, content_id in enumerate(content_ids) if content_id in unwritten]
        all_ids = [content_ids[row] for row in rows]
        all_columns = {name: [values[row] for row in rows] for name, values in columns.items()}
        merged = segments.to_merge(files, len(rows))
        for part in filter(None, map(_read, merged)):
            all_ids += part.content_ids
            for name, values in all_columns.items():
                values += part.column(name)
        new_file.publish(msgpack.packb(_Part.of_columns(all_ids, all_columns).packed), all_ids)
        for file in merged:
            file.remove()


def _read(file: DerivedFile) -> _Part | None:
    try:
        return _Part(file.content_ids, msgpack.unpackb(file.read()))
    except DamagedError:
        file.remove()
    except OSError:
        pass
    return None


def extend(account: Account) -> bool:
    """Write one more segment, if the account needs one. Return whether that has added any."""
    files = account.derived_files("summaries", _VERSION)
    before = files.list()
    messages = segments.uncovered(account, before)
    if len(messages) < MIN_MESSAGES_TO_WRITE:
        return False
    for _ in Summaries(account).add(messages):
        pass
    return _count(files.list()) > _count(before)


def _count(files: list[DerivedFile]) -> int:
    return sum(len(file.content_ids) for file in files)

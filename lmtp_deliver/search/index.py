"""An account's search index. It only says which messages need not be read.

A message that no sound segment covers is read, so a lost or damaged segment costs only time.
"""

import sqlite3
import unicodedata
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import cache, partial

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.search import content, segments, words
from lmtp_deliver.search.positions import Positions
from lmtp_deliver.search.runs import Runs
from lmtp_deliver.search.segments import Identified
from lmtp_deliver.search.words import Builder, Scope, TooManyWordsError
from store import (
    Account,
    ArchivedError,
    DamagedError,
    DerivedFile,
    DerivedFiles,
    Message,
    NotFoundError,
)

_VERSION = f"{words.VERSION} {unicodedata.unidata_version}"
# New mail waits until it reaches one of these. Below both, reading it is as fast as a segment.
_MIN_MESSAGES = 16
_MIN_BYTES = 1 << 20


def _files_of(account: Account) -> DerivedFiles:
    return account.derived_files("words", _VERSION)


def require_engine() -> None:
    """Raise SettingsError unless Python's SQLite has what the index needs."""
    try:
        Builder().close()
    except sqlite3.Error as error:
        raise SettingsError(
            f"search.index needs SQLite 3.34 or later, with FTS5: {error}"
        ) from None


def candidates(
    account: Account,
    text: str,
    scopes: Iterable[Scope],
    content_ids: "array[int]",
    among: Positions,
) -> Positions:
    """Return those positions among some whose messages may have a folded text in a scope."""
    fragments = words.fragments_of(text)
    if not fragments:
        return among
    look_up = cache(partial(_look_up, fragments=fragments, scopes=scopes))
    all_segments = _files_of(account).list()

    found: set[int] = set()
    runs = Runs(content_ids)
    for segment in all_segments:
        run = runs.find(segment.content_ids)
        numbers = look_up(segment) if run else None
        if run and numbers is not None:
            found.update(run.start + number for number in numbers)
            runs.cover(run)

    others = [position for position in runs.uncovered() if position in among]
    possible_ids = {content_ids[position] for position in others}
    for segment in all_segments if others else ():
        numbers = None if possible_ids.isdisjoint(segment.content_ids) else look_up(segment)
        if numbers is None:
            continue
        matching_ids = possible_ids.intersection(segment.content_ids[x] for x in numbers)
        possible_ids.difference_update(segment.content_ids)
        possible_ids |= matching_ids
    found.update(position for position in others if content_ids[position] in possible_ids)
    return {position for position in found if position in among}


def _look_up(
    segment: DerivedFile, fragments: list[str], scopes: Iterable[Scope]
) -> set[int] | None:
    try:
        return words.look_up(segment.path(), fragments, scopes)
    except DamagedError:
        segment.remove()
    except sqlite3.Error:  # The segment may just have been merged away, or memory may be short.
        _remove_if_damaged(segment)
    except OSError:
        pass
    return None


def _remove_if_damaged(segment: DerivedFile) -> None:
    with suppress(OSError):
        try:
            segment.path(verify=True)
        except DamagedError:
            segment.remove()


def verify(account: Account) -> None:
    """Read the whole index, and remove whatever is damaged."""
    for segment in _files_of(account).list():
        _remove_if_damaged(segment)


def stamp(account: Account) -> object:
    """Return a value that differs after any change to the files of the account's index."""
    return _files_of(account).stamp()


def size_of(account: Account) -> int:
    """Return the bytes of the index."""
    return sum(segment.size for segment in _files_of(account).list())


def count_unindexed(account: Account) -> int:
    """Return about how many messages the index lacks."""
    return segments.count_uncovered(account, _files_of(account).list())


def extend(
    account: Account,
    *,
    even_for_a_few: bool,
    lock_timeout: float,
    advance: Callable[[], None] = lambda: None,
) -> bool:
    """Write one more segment, if any mail lacks one. Return whether any did.

    `advance` is called for each new message. Raises BusyError if somebody else is at this work.
    """
    files = _files_of(account)
    if not _is_worthwhile(segments.uncovered(account, files.list()), even_for_a_few):
        return False  # So an account with nothing to index gets no file, not even a lock.
    with files.lock(lock_timeout), files.new() as new_file, closing(Builder()) as builder:
        existing = files.list()
        messages = segments.uncovered(account, existing)
        new_ids = {content_id for content_id, _ in messages}
        if not new_ids:
            return False
        merged = segments.to_merge(existing, len(messages))
        if merged:  # An index cannot give its text back, so those messages are read again.
            messages = segments.uncovered(account, [x for x in existing if x not in merged])
        content_ids: list[int] = []
        for content_id, message in segments.read_together(messages):
            if _add(builder, len(content_ids), message):
                content_ids.append(content_id)
            if content_id in new_ids:
                advance()
            if builder.is_full:
                break
        if content_ids:
            new_file.publish(builder.finish(), content_ids)
        for segment in merged:
            segment.remove()
    return True


def _is_worthwhile(messages: Iterable[Identified], even_for_a_few: bool) -> bool:
    sizes = [message.size for _, message in messages]
    if even_for_a_few:
        return bool(sizes)
    return len(sizes) >= _MIN_MESSAGES or sum(sizes) >= _MIN_BYTES


def _add(builder: Builder, number: int, message: Message) -> bool:
    """Index a message. Return False if it has been expunged meanwhile."""
    try:
        header_tokens = words.distinct_tokens([text] for text in _headers(message))
        body_tokens = words.distinct_tokens(_bodies(message))
    except NotFoundError:
        return False
    except (TooManyWordsError, DamagedError, ArchivedError):
        builder.add_unindexed(number)  # Each search reads it, and reports any damage.
        return True
    builder.add(number, "header", header_tokens)
    builder.add(number, "body", body_tokens)
    return True


def _headers(message: Message) -> Iterator[str]:
    # In malformed mail, the header that HEADER searches may differ from the first part's.
    block = message.header_block()
    yield content.header_text(block)
    yield from content.encoded_fields(block)
    with message.open() as file:
        for part in message.structure().walk():
            header = content.header_of(file, part)
            if header.rstrip() != block.rstrip():
                yield content.header_text(header)


def _bodies(message: Message) -> Iterator[Iterator[str]]:
    with message.open() as file:
        for part in filter(content.may_be_text, message.structure().walk()):
            yield from content.searched_forms(file, part)

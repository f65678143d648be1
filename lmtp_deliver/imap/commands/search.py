"""SEARCH, SORT and THREAD (RFC 5256), with the results of RFC 4731 and RFC 5267, and MODSEQ.

A message that cannot be read is left out, and fails the command once the others have been sent.
"""

import re
from collections.abc import Iterable, Iterator

from lmtp_deliver.imap.criteria import Query
from lmtp_deliver.imap.encoding import number_set, string
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.search import sorting, threads
from lmtp_deliver.search.engine import Search
from lmtp_deliver.search.sorting import Criterion
from lmtp_deliver.search.table import Table
from lmtp_deliver.search.thread_cache import Threader

_NUMBER = re.compile(rb"(\d+)")


def search(session: Session, request: Request) -> Iterator[bytes]:
    """Answer SEARCH or UID SEARCH."""
    return_options = _parse_return_options(request)
    charset = b"UTF-8"
    if request.accept(b"CHARSET "):
        charset = request.astring()
        request.space()
    query, found = _prepare(session, request, charset)
    yield from _run(session, query, found)
    yield _response(session, request, return_options, query, found)
    _raise_any_error(found)


def sort(session: Session, request: Request) -> Iterator[bytes]:
    """Answer SORT or UID SORT."""
    return_options = _parse_return_options(request)
    criteria = request.parenthesized(lambda: _parse_criterion(request))
    query, found = _prepare(session, request, _parse_charset(request))
    yield from _run(session, query, found)
    yield from _in_steps(sorting.sort(found, criteria))
    yield _response(session, request, return_options, query, found)
    _raise_any_error(found)


def thread(session: Session, request: Request) -> Iterator[bytes]:
    """Answer THREAD or UID THREAD."""
    algorithm = request.space().word(*threads.ALGORITHMS)
    query, found = _prepare(session, request, _parse_charset(request))
    yield from _run(session, query, found)
    threader = Threader(found, session.view.mailbox, algorithm)
    yield from _in_steps(threader.run())
    text = threader.text
    if not request.by_uid:
        pieces = _NUMBER.split(text)  # The UIDs are at the odd indexes.
        numbers = session.view.sequence_numbers(list(map(int, pieces[1::2])))
        pieces[1::2] = [b"%d" % number for number in numbers]
        text = b"".join(pieces)
    yield b"* THREAD %s\r\n" % text if text else b"* THREAD\r\n"
    _raise_any_error(found)


def _parse_return_options(request: Request) -> set[str] | None:
    """Read RETURN (...), of which an empty list means ALL. Return None if there is no RETURN."""
    if not request.space().accept(b"RETURN "):
        return None
    options = request.parenthesized(
        lambda: request.word("MIN", "MAX", "ALL", "COUNT"), may_be_empty=True
    )
    request.space()
    return set(options) or {"ALL"}


def _parse_criterion(request: Request) -> Criterion:
    is_reversed = request.accept(b"REVERSE ")
    return Criterion(request.word(*sorting.SORT_KEYS), is_reversed)


def _parse_charset(request: Request) -> bytes:
    charset = request.space().astring()
    request.space()
    return charset


def _prepare(session: Session, request: Request, charset: bytes) -> tuple[Query, Search]:
    """Read the keys, which end the command, and return a search that has not begun."""
    query = Query(request, session.view, charset)
    request.expect_end()
    columns = session.view.columns(query.uids)
    table = Table(session.account, columns, uses_index=session.backend.settings.search.index)
    return query, Search(table, query.key)


def _run(session: Session, query: Query, found: Search) -> Iterator[bytes]:
    if query.has_modseq:
        yield from session.enable_condstore()
    yield from _in_steps(found.run())


def _in_steps(work: Iterable[None]) -> Iterator[bytes]:
    """Yield no output at each step. That lets Channel.send_all() stop if the client has gone."""
    return (b"" for _ in work)


def _raise_any_error(found: Search) -> None:
    if found.errors:
        raise found.errors.pop()


def _response(
    session: Session, request: Request, options: set[str] | None, query: Query, found: Search
) -> bytes:
    """Return the SEARCH, SORT or ESEARCH response, with the matches in the order that they have."""
    columns = found.table.columns
    positions = found.positions
    uids = columns.uids()
    numbers = [uids[position] for position in positions]
    if not request.by_uid:
        numbers = session.view.sequence_numbers(numbers)
    modseq = None
    if positions and query.has_modseq:
        modseqs = columns.modseqs()
        modseq = max(modseqs[position] for position in _returned(positions, options))
    if options is not None:
        return _esearch_response(request, options, numbers, modseq)
    line = b"* " + request.name.encode() + b" %d" * len(numbers) % tuple(numbers)
    return line + (b" (MODSEQ %d)\r\n" % modseq if modseq else b"\r\n")


def _returned(positions: list[int], options: set[str] | None) -> list[int]:
    """RFC 4731 3.2: with only MIN or MAX, the modseq is that of the messages returned."""
    if options is None or options & {"ALL", "COUNT"}:
        return positions
    return [positions[0] if option == "MIN" else positions[-1] for option in options]


def _esearch_response(
    request: Request, options: set[str], numbers: list[int], modseq: int | None
) -> bytes:
    """For a sort, MIN and MAX are the first and the last in its order (RFC 5267 3.1)."""
    line = b"* ESEARCH (TAG %s)" % string(request.tag)
    if request.by_uid:
        line += b" UID"
    if numbers and "MIN" in options:
        line += b" MIN %d" % numbers[0]
    if numbers and "MAX" in options:
        line += b" MAX %d" % numbers[-1]
    if numbers and "ALL" in options:
        line += b" ALL " + number_set(numbers)
    if "COUNT" in options:
        line += b" COUNT %d" % len(numbers)
    if modseq:
        line += b" MODSEQ %d" % modseq
    return line + b"\r\n"

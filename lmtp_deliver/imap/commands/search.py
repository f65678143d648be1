"""SEARCH, with RFC 4731's results and RFC 7162's MODSEQ."""

from collections.abc import Iterator

from lmtp_deliver.imap import criteria
from lmtp_deliver.imap.encoding import number_set, string
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.imap.view import in_batches
from store import DamagedError, Message, NotFoundError


def search(session: Session, request: Request) -> Iterator[bytes]:
    """Answer SEARCH or UID SEARCH.

    A damaged message is left out, and fails the command once the other matches have been sent.
    """
    view = session.view
    return_options = _parse_return_options(request)
    query = criteria.Query(request, view)
    request.expect_end()
    if query.has_modseq:
        yield from session.enable_condstore()

    matches: dict[int, int] = {}  # the modseq of each match, by its UID or sequence number
    damage = None
    for batch in in_batches(view.entries(query.positions)):
        Message.read_together([message for _, _, message in batch if message])
        for number, uid, message in batch:
            try:
                if message and query.matches(message):
                    matches[uid if request.by_uid else number] = message.modseq
            except NotFoundError:  # The message has been expunged meanwhile.
                continue
            except DamagedError as error:
                damage = error
            yield b""  # This lets Channel.send_all() stop the search if the client has gone.

    if return_options is None:
        yield _search_response(matches, query.has_modseq)
    else:
        yield _esearch_response(request, return_options, matches, query.has_modseq)
    if damage:
        raise damage


def _parse_return_options(request: Request) -> set[str] | None:
    """Read RETURN (...), of which an empty list means ALL. Return None if there is no RETURN."""
    if not request.space().accept(b"RETURN "):
        return None
    options = request.parenthesized(
        lambda: request.word("MIN", "MAX", "ALL", "COUNT"), may_be_empty=True
    )
    request.space()
    return set(options) or {"ALL"}


def _search_response(matches: dict[int, int], with_modseq: bool) -> bytes:
    line = b"* SEARCH" + b"".join([b" %d" % number for number in matches])
    if matches and with_modseq:
        line += b" (MODSEQ %d)" % max(matches.values())
    return line + b"\r\n"


def _esearch_response(
    request: Request, options: set[str], matches: dict[int, int], with_modseq: bool
) -> bytes:
    line = b"* ESEARCH (TAG %s)" % string(request.tag)
    if request.by_uid:
        line += b" UID"
    extremes = []
    if matches and "MIN" in options:
        lowest = min(matches)
        extremes.append(lowest)
        line += b" MIN %d" % lowest
    if matches and "MAX" in options:
        highest = max(matches)
        extremes.append(highest)
        line += b" MAX %d" % highest
    if matches and "ALL" in options:
        line += b" ALL " + number_set(matches)
    if "COUNT" in options:
        line += b" COUNT %d" % len(matches)
    if matches and with_modseq:
        # RFC 4731 3.2: with only MIN or MAX, the modseq is that of the messages returned.
        returned = matches if options & {"ALL", "COUNT"} else extremes
        line += b" MODSEQ %d" % max(matches[number] for number in returned)
    return line + b"\r\n"

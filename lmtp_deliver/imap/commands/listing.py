"""LIST with the options of RFC 5258, 5819 and 6154, and LSUB."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from lmtp_deliver.imap.commands.mailboxes import status_items, status_of
from lmtp_deliver.imap.encoding import mailbox_name
from lmtp_deliver.imap.errors import BadError
from lmtp_deliver.imap.grammar import Request
from lmtp_deliver.imap.session import Session
from lmtp_deliver.text import utf7
from store import DamagedError, NotFoundError

_MAX_PATTERNS, _MAX_BYTES = 200, 4096
_SELECTIONS = ("SUBSCRIBED", "SPECIAL-USE", "RECURSIVEMATCH", "REMOTE")


@dataclass
class _Query:
    patterns: list[bytes] = field(default_factory=list)
    selection: set[str] = field(default_factory=set)
    returned: set[str] = field(default_factory=set)
    status: list[str] = field(default_factory=list)
    is_extended: bool = False

    def matches(self, name: str) -> bool:
        return any(map(matcher(utf7.encode(name).encode()), self.patterns))


def matcher(name: bytes) -> Callable[[bytes], bool]:
    """Tests patterns against a name, without backtracking."""
    where: dict[int, int] = {}
    inbox = name.lower()[:5] if name.split(b"/")[0] == b"INBOX" else b""
    for at, byte in (*enumerate(name), *enumerate(inbox)):
        where[byte] = where.get(byte, 0) | 1 << at
    return partial(_matches, where, 1 << len(name))


def _matches(where: dict[int, int], end: int, pattern: bytes) -> bool:
    """Bit N of `reached` says that the name's first N bytes can match so far."""
    reached, plain = 1, (end - 1) & ~where.get(ord("/"), 0)
    for byte in pattern:
        if byte == ord("*"):
            reached = -(reached & -reached) & (2 * end - 1)
        elif byte == ord("%"):
            reached |= ((reached & plain) + plain) ^ plain  # the carry runs up to a slash
        elif not (reached := (reached & where.get(byte, 0)) << 1):
            break
    return bool(reached & end)


def _parse(request: Request) -> _Query:
    query, may_extend = _Query(), request.name == "LIST"
    if may_extend and request.sees(b" ("):
        words = request.space().listed(lambda: request.word(*_SELECTIONS), may_be_empty=True)
        query.selection, query.is_extended = set(words), True
    if "RECURSIVEMATCH" in query.selection and "SUBSCRIBED" not in query.selection:
        raise BadError("RECURSIVEMATCH needs SUBSCRIBED")
    reference = request.space().pattern()
    several = request.space().sees(b"(") and may_extend
    patterns = request.listed(request.pattern) if several else [request.pattern()]
    if may_extend and request.accept(b" RETURN "):
        request.listed(lambda: _return_option(request, query), may_be_empty=True)
        query.is_extended = True
    request.end()
    size = sum(len(reference) + len(pattern) for pattern in patterns)
    if len(patterns) > _MAX_PATTERNS or size > _MAX_BYTES:
        raise BadError(f"There may be {_MAX_PATTERNS} patterns, with {_MAX_BYTES} bytes in all")
    query.is_extended |= several
    query.patterns = [reference + pattern for pattern in patterns if pattern]
    return query


def _return_option(request: Request, query: _Query) -> None:
    query.returned.add(word := request.word("SUBSCRIBED", "CHILDREN", "SPECIAL-USE", "STATUS"))
    if word == "STATUS":
        query.status = status_items(request.space())


def _ancestors(names: Iterable[str]) -> set[str]:
    return {name[:at] for name in names for at, char in enumerate(name) if char == "/"}


def _in_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (name != "INBOX", name.split("/")))


def _line(kind: bytes, attributes: list[str], name: str, more: bytes = b"") -> bytes:
    return b'* %s (%s) "/" %s%s\r\n' % (
        kind,
        " ".join(attributes).encode(),
        mailbox_name(name),
        more,
    )


def _special_uses(session: Session, names: Iterable[str]) -> dict[str, list[str]]:
    """Each use goes to the first of its mailboxes that exists."""
    holders: dict[str, str] = {}
    for use, _, name in (x.partition("=") for x in session.backend.settings.imap.special_use):
        if name in names:
            holders.setdefault(f"\\{use.title()}", name)
    return {name: [use for use in holders if holders[use] == name] for name in holders.values()}


def list_mailboxes(session: Session, request: Request) -> Iterator[bytes]:
    query = _parse(request)
    session.account.verify()  # a client would drop the mailboxes that are left out
    if not (query.patterns or query.is_extended):
        yield b'* LIST (\\Noselect) "/" ""\r\n'
    boxes = {mailbox.name: mailbox for mailbox in session.account.mailboxes()}
    parents, uses = _ancestors(boxes), _special_uses(session, boxes)
    asked = "SUBSCRIBED" in query.selection | query.returned
    subscribed = set(session.account.subscriptions() if asked else ())
    chosen = subscribed if "SUBSCRIBED" in query.selection else {*boxes, *parents}
    chosen = chosen & set(uses) if "SPECIAL-USE" in query.selection else chosen
    found, is_recursive = set(filter(query.matches, chosen)), "RECURSIVEMATCH" in query.selection
    above = _ancestors(chosen - found) if is_recursive else set()
    for name in _in_order(found | set(filter(query.matches, above))):
        attributes = ["\\NonExistent" if query.is_extended else "\\Noselect"] * (name not in boxes)
        attributes += ["\\Subscribed"] * (name in subscribed)
        attributes += ["\\HasChildren" if name in parents else "\\HasNoChildren"]
        more = b' ("CHILDINFO" ("SUBSCRIBED"))' * (name in above)
        yield _line(b"LIST", attributes + uses.get(name, []), name, more)
        if query.status and name in boxes and name in chosen:
            with suppress(NotFoundError, DamagedError):
                yield from status_of(session, boxes[name], query.status, name)


def list_subscriptions(session: Session, request: Request) -> Iterator[bytes]:
    query, subscribed = _parse(request), set(session.account.subscriptions())
    session.account.verify()
    found = set(filter(query.matches, subscribed))
    # RFC 3501 6.3.9: where % stops above a subscription, that level is listed.
    levels = _ancestors(subscribed - found) if b"%" in b"".join(query.patterns) else set()
    uses = _special_uses(session, {mailbox.name for mailbox in session.account.mailboxes()})
    for name in _in_order(found | set(filter(query.matches, levels))):
        yield _line(b"LSUB", uses.get(name, []) if name in found else ["\\Noselect"], name)

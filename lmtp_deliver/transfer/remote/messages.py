"""List the messages of a server's folder, and fetch them in bounded memory."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import compressed, reading
from lmtp_deliver.transfer.history import key_of
from lmtp_deliver.transfer.model import SourceFolder, SourceMessage
from lmtp_deliver.transfer.remote.connection import Connection
from lmtp_deliver.transfer.remote.fetching import Fetched, fetch
from lmtp_deliver.transfer.remote.listing import Listed
from lmtp_deliver.transfer.report import MessageGoneError, Report, TransferError

_UIDS_IN_A_SEARCH = 50_000  # imaplib refuses a line of over a million bytes.
_UIDS_IN_A_FETCH = 500  # A command should stay below 8,192 bytes (RFC 7162 4).
_BYTES_IN_A_FETCH = 4 << 20
_MIN_BYTES_IN_A_FETCH = 64 << 10
_LISTING_ATTEMPTS = 3
_FACTS = "FLAGS INTERNALDATE RFC822.SIZE"


class RemoteFolder:
    """One folder. Its messages can be read until the connection opens another."""

    def __init__(
        self, connection: Connection, folder: Listed, has_exact_sizes: bool, report: Report
    ) -> None:
        self._connection = connection
        self._raw_name = folder.raw_name
        self._origin = folder.name
        self._has_exact_sizes = has_exact_sizes
        self._report = report
        self._sizes: dict[int, int] = {}
        self._fetched_ahead: dict[int, Fetched] = {}

    def open(self, mailbox: str) -> SourceFolder:
        """List the folder, for import into a mailbox."""
        selected, uids = self._list_uids()
        uidvalidity = selected.get(b"UIDVALIDITY")
        messages = []
        for start in range(0, len(uids), _UIDS_IN_A_FETCH):
            some = uids[start : start + _UIDS_IN_A_FETCH]
            answers = self._fetch_what_can_be(some, _FACTS)
            for uid in some:
                with self._report.reading_a_message():
                    facts = answers.get(uid, Fetched())
                    if facts.size is None:
                        facts = self._fetch_one(uid, _FACTS)
                    messages.append(self._message(uidvalidity, uid, facts))
        return SourceFolder(
            mailbox,
            self._origin,
            messages,
            len(messages),
            uidvalidity,
            uidnext=max(selected.get(b"UIDNEXT", 1), max(uids, default=0) + 1),
            has_keys=True,
            read_ahead=self._read_ahead,
        )

    def _list_uids(self) -> tuple[dict[bytes, Any], list[int]]:
        """Return the answers to EXAMINE, and the UIDs. Some servers hide messages from a search."""
        for _ in range(_LISTING_ATTEMPTS):  # An expunge meanwhile also makes the counts differ.
            selected = self._connection.examine(self._raw_name)
            count = selected.get(b"EXISTS", 0)
            uids = self._search_all(count) if count else []
            if len(uids) >= count:
                break
        else:
            self._report.add_problem(
                f"{self._origin}: the server counts {format_count(count, 'message')}, "
                f"but lists only {len(uids):,}"
            )
        return selected, uids

    def _search_all(self, count: int) -> list[int]:
        # The ranges are of UIDs, since an expunge would shift sequence numbers between searches.
        numbers = ",".join(map(str, range(_UIDS_IN_A_SEARCH, count, _UIDS_IN_A_SEARCH)))
        edges = sorted(self._search(numbers)) if numbers else []
        ranges = zip([1, *edges], [*edges, "*"], strict=True)
        return sorted({uid for low, high in ranges for uid in self._search(f"UID {low}:{high}")})

    def _search(self, criteria: str) -> list[int]:
        return list(self._connection.run(lambda client: client.search(criteria)))

    def _message(self, uidvalidity: int | None, uid: int, facts: Fetched) -> SourceMessage:
        if facts.size is None or facts.flags is None:
            raise self._failure(uid, "the server does not tell its size and flags")
        origin = f"{self._origin} UID {uid}"
        self._sizes[uid] = facts.size
        received = facts.received
        if not received:
            self._report.notify(f"{origin}: the server gives no valid date for it")
        return SourceMessage(
            origin,
            partial(self._chunks, uid, origin),
            received,
            flags=[flag for flag in facts.flags if flag.lower() != "\\recent"],
            uid=uid,
            min_size=self._min_size(uid),
            # A server that was put back from a backup gives old UIDs to new messages.
            key=key_of(uidvalidity, uid, facts.size, received and received.timestamp()),
        )

    def _min_size(self, uid: int) -> int:
        """Return how many bytes must come, or else the message is cut short."""
        size = self._sizes[uid]
        return size if self._has_exact_sizes else min(size, 1)

    def _read_ahead(self, messages: Iterable[SourceMessage]) -> Iterator[SourceMessage]:
        """Yield the messages, and fetch the small ones a few MiB at a time before."""
        for batch in self._batches(messages):
            uids = [x.uid for x in batch if x.uid and self._sizes[x.uid] <= _BYTES_IN_A_FETCH]
            self._fetched_ahead = self._fetch_what_can_be(uids, "BODY.PEEK[]")
            yield from batch
            self._fetched_ahead = {}

    def _batches(self, messages: Iterable[SourceMessage]) -> Iterator[list[SourceMessage]]:
        batch: list[SourceMessage] = []
        batch_size = 0
        for message in messages:
            size = self._sizes[message.uid or 0]
            if batch and (batch_size + size > _BYTES_IN_A_FETCH or len(batch) == _UIDS_IN_A_FETCH):
                yield batch
                batch = []
                batch_size = 0
            batch.append(message)
            batch_size += size
        if batch:
            yield batch

    def _fetch_what_can_be(self, uids: Sequence[int], items: str) -> dict[int, Fetched]:
        """Fetch many messages at once, but for any that the server cannot give.

        Dovecot hangs up at a message that it cannot read. So after any failure each half is tried
        alone, which also gets through a connection that keeps breaking.
        """
        try:
            return self._connection.run(partial(fetch, uids=uids, items=items), only_once=True)
        except TransferError:
            if len(uids) == 1:
                return {}
        middle = len(uids) // 2
        first_half = self._fetch_what_can_be(uids[:middle], items)
        return first_half | self._fetch_what_can_be(uids[middle:], items)

    def _fetch_one(self, uid: int, items: str) -> Fetched:
        """Fetch from one message, with several attempts. Raise an error that names the message."""
        try:
            return self._connection.run(partial(fetch, uids=[uid], items=items)).get(uid, Fetched())
        except TransferError as error:
            raise self._failure(uid, str(error)) from None

    def _failure(self, uid: int, problem: str) -> TransferError:
        origin = f"{self._origin} UID {uid}"
        try:
            self._connection.run(lambda client: client.noop())  # The server now tells of expunges.
            if uid not in self._search(f"UID {uid}"):
                return MessageGoneError(f"{origin}: it was moved or deleted during this run")
        except TransferError:
            pass
        return TransferError(f"{origin}: {problem}")

    def _chunks(self, uid: int, origin: str) -> Iterator[bytes]:
        announced = self._min_size(uid)
        whole = self._fetched_ahead.pop(uid, Fetched()).content
        if whole is not None and len(whole) >= announced:
            chunks: Iterator[bytes] = iter([whole])
        else:
            chunks = self._fetch_in_pieces(uid)
        start = next(chunks, b"")
        if not start and announced:
            raise self._failure(uid, "the server sends it empty")
        self._require_mail(start, origin)
        size = 0
        for chunk in chain([start], chunks):
            size += len(chunk)
            yield chunk
        if size < announced:
            failure = self._failure(uid, f"the server sent {size:,} of its {announced:,} bytes")
            if isinstance(failure, MessageGoneError):
                raise failure
            # What has come may be all that can be had, so it is kept.
            self._report.add_problem(f"{failure}, so it may be cut short; see --estimated-sizes")

    def _fetch_in_pieces(self, uid: int) -> Iterator[bytes]:
        """Yield a message's bytes. A lost connection costs only the piece that was under way."""
        offset = 0
        length = _BYTES_IN_A_FETCH
        while True:
            item = f"BODY.PEEK[]<{offset}.{length}>"
            fetched = self._fetch_what_can_be([uid], item).get(uid)
            if fetched is None and length > _MIN_BYTES_IN_A_FETCH:
                length //= 4
                continue
            if fetched is None:
                fetched = self._fetch_one(uid, item)
            piece = fetched.content
            if piece is None or fetched.offset != offset:
                raise self._failure(uid, "the server does not send it")
            yield piece
            offset += len(piece)
            if not piece or (len(piece) != length and offset >= self._sizes[uid]):
                return

    def _require_mail(self, start: bytes, origin: str) -> None:
        if reading.HEADER_FIELD.match(start):
            return
        if compressed.is_packed(start):
            raise TransferError(
                f"{origin}: the server sends it encrypted or compressed; "
                "turn on its mail_crypt or zlib plugin"
            )
        self._report.notify(f"{origin}: it has no header, and is taken as it is")

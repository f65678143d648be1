"""Find out which of a source's messages an account has already.

Each message here can match one message there. So if the source has a message twice, the mailbox
needs it twice.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from lmtp_deliver.lazy import lazy_property
from lmtp_deliver.transfer.history import MailboxHistory
from lmtp_deliver.transfer.model import BLOCK_SIZE, Source, SourceMessage
from lmtp_deliver.transfer.report import Report, TransferError, ignore
from store import Account, DamagedError, InvalidError, Message, NotFoundError, mailbox_name


class Fingerprint(NamedTuple):
    """The size and the SHA-256 of a message."""

    size: int
    digest: bytes


def _fingerprint(chunks: Iterable[bytes], write: Callable[[bytes], object]) -> Fingerprint:
    digest = hashlib.sha256()
    size = 0
    for chunk in chunks:
        write(chunk)
        digest.update(chunk)
        size += len(chunk)
    return Fingerprint(size, digest.digest())


def _source_chunks(message: SourceMessage) -> Iterator[bytes]:
    """Yield the message's bytes.

    An OSError from the source becomes a TransferError, which skips only this message. An OSError
    from the store is not touched, and ends the import.
    """
    try:
        yield from filter(None, message.chunks())
    except OSError as error:
        raise TransferError(f"{message.origin}: {error.strerror}") from None


def _with_crlf(chunks: Iterable[bytes]) -> Iterator[bytes]:
    follows_cr = False
    for chunk in chunks:
        converted = chunk.replace(b"\r\n", b"\n").replace(b"\n", b"\r\n")
        yield converted[1:] if follows_cr and chunk.startswith(b"\n") else converted
        follows_cr = chunk.endswith(b"\r")


class _Unmatched:
    """The messages of a mailbox that have matched nothing yet.

    A message is read and hashed only when the source turns out to have one of the same size.
    """

    def __init__(self, messages: Iterable[Message], *, also_as_crlf: bool) -> None:
        self.by_uid = {message.uid: message for message in messages}
        # A copy within one mailbox has the same GUID. The lowest UID is the one that was imported.
        self.uid_by_guid = {message.guid: uid for uid, message in reversed(self.by_uid.items())}
        self._unhashed_uids_by_size: dict[int, list[int]] = defaultdict(list)
        self._uids_by_fingerprint: dict[Fingerprint, list[int]] = defaultdict(list)
        for message in self.by_uid.values():
            self._unhashed_uids_by_size[message.size].append(message.uid)
            if also_as_crlf and message.crlf_size != message.size:
                self._unhashed_uids_by_size[message.crlf_size].append(message.uid)

    def claim(self, fingerprint: Fingerprint, guid: str | None, uid: int | None) -> Message | None:
        """Take out and return a message with these bytes.

        Twins may differ in their flags, so one with this GUID is preferred, or else this UID.
        """
        for unhashed in self._unhashed_uids_by_size.pop(fingerprint.size, ()):
            if unhashed in self.by_uid:
                self._hash(self.by_uid[unhashed], fingerprint.size)
        uids = self._uids_by_fingerprint.get(fingerprint, [])
        for preferred in (self.uid_by_guid.get(guid or ""), uid):
            if preferred in self.by_uid and preferred in uids:
                return self.by_uid.pop(preferred)
        while uids:
            if message := self.by_uid.pop(uids.pop(0), None):
                return message
        return None

    def _hash(self, message: Message, size: int) -> None:
        # A damaged message counts as absent, so that the source's copy is imported.
        with suppress(NotFoundError, DamagedError), message.open() as stream:
            chunks: Iterator[bytes] = iter(partial(stream.read, BLOCK_SIZE), b"")
            if size != message.size:
                chunks = _with_crlf(chunks)
            self._uids_by_fingerprint[_fingerprint(chunks, ignore)].append(message.uid)


class Whereabouts:
    """Where an account's messages are, for those that have left the mailbox of their import."""

    def __init__(self, account: Account | None) -> None:
        self._account = account

    @lazy_property
    def present(self) -> set[str]:
        """The GUIDs in all mailboxes."""
        mailboxes = self._account.mailboxes() if self._account else ()
        return {message.guid for mailbox in mailboxes for message in mailbox.messages()}

    def deleted_among(self, guids: Collection[str]) -> set[str]:
        """Return the GUIDs that were expunged. What is merely absent may have been lost."""
        return self._account.expunged_among(guids) if self._account and guids else set()


class Recognition(NamedTuple):
    """A folder's messages, by what the history says about them."""

    known: list[tuple[SourceMessage, Message]]
    """Each with its copy in the mailbox."""
    moved_by_owner: list[SourceMessage]
    """Their copies are in other mailboxes now."""
    deleted_here: list[SourceMessage]
    unknown: list[SourceMessage]


class Matcher:
    """Matches the messages of a mailbox's folders. Their labels may name other mailboxes."""

    def __init__(self, account: Account | None, name: str, source: Source, report: Report) -> None:
        self._account = account
        self.name = mailbox_name(name)
        """The mailbox's canonical name."""
        self._report = report
        # A server sends CRLF, where an earlier import of its files may have stored LF.
        self._also_as_crlf = source.is_remote
        self._unmatched: dict[str, _Unmatched] = {}
        self._labelled: set[tuple[str, Fingerprint]] = set()
        """The mailbox and bytes of each labelled message so far: Takeout's files overlap."""
        self._own = self._unmatched_in(self.name)

    def _unmatched_in(self, name: str) -> _Unmatched:
        if name not in self._unmatched:
            messages: Iterable[Message] = ()
            with suppress(NotFoundError):
                messages = self._account.mailbox(name).messages() if self._account else ()
            self._unmatched[name] = _Unmatched(messages, also_as_crlf=self._also_as_crlf)
        return self._unmatched[name]

    @property
    def has_mailbox(self) -> bool:
        """Whether the mailbox exists here."""
        mailboxes = self._account.mailboxes() if self._account else ()
        return any(mailbox.canonical_name == self.name for mailbox in mailboxes)

    @property
    def unmatched(self) -> Iterable[Message]:
        """The messages of the mailbox that have matched nothing so far."""
        return self._own.by_uid.values()

    def recognise(
        self,
        messages: Iterable[SourceMessage],
        history: MailboxHistory,
        whereabouts: Whereabouts | None,
    ) -> Recognition:
        """Match messages by their keys, unread.

        Without `whereabouts`, a message whose copy has left the mailbox counts as unknown.
        """
        result = Recognition([], [], [], [])
        not_found: list[tuple[SourceMessage, str | None]] = []
        for message in messages:
            copy = history.copies.get(message.key)
            uid = self._own.uid_by_guid.get(copy.guid, 0) if copy else 0
            present = self._own.by_uid.get(uid)
            if present and present.crlf_size < message.min_size:
                # Our copy is cut short, so the message is fetched again.
                not_found.append((message, None))
            elif present:
                result.known.append((message, self._own.by_uid.pop(uid)))
            elif copy and whereabouts and copy.guid in whereabouts.present:
                result.moved_by_owner.append(message)
            else:
                not_found.append((message, copy.guid if copy else None))

        absent = [guid for _, guid in not_found if guid]
        deleted = whereabouts.deleted_among(absent) if whereabouts else set()
        for message, guid in not_found:
            if guid in deleted:
                result.deleted_here.append(message)
            else:
                result.unknown.append(message)
        return result

    def compare(
        self,
        message: SourceMessage,
        history: MailboxHistory,
        write: Callable[[bytes], object] = ignore,
    ) -> dict[str, Message | None]:
        """Read a message, and return its match or None for each mailbox that it is due in.

        Its bytes are also passed to `write`. The history only chooses between identical messages.
        """
        could_match = self._own.by_uid or message.mailboxes
        if not could_match:
            for chunk in _source_chunks(message):
                write(chunk)
            return {self.name: None}
        fingerprint = _fingerprint(_source_chunks(message), write)
        names = self._labels_of(message, fingerprint) if message.mailboxes else [self.name]
        copy = history.copies.get(message.key)
        guid = copy.guid if copy else None
        return {x: self._unmatched_in(x).claim(fingerprint, guid, message.uid) for x in names}

    def _labels_of(self, message: SourceMessage, fingerprint: Fingerprint) -> list[str]:
        names = []
        for label in message.mailboxes:
            try:
                name = mailbox_name(label)
            except InvalidError as error:
                name = self.name
                self._report.add_problem(f"{message.origin}: imported into {name}: {error}")
            if (name, fingerprint) not in self._labelled:
                self._labelled.add((name, fingerprint))
                names.append(name)
        return names

"""Save a source's messages in batches. What a mailbox holds decides what is still to do."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from lmtp_deliver.text.display import counted
from lmtp_deliver.transfer.model import Folder, Item, Report, TransferError
from lmtp_deliver.transfer.sources import Source
from store import (
    Account,
    ConflictError,
    DamagedError,
    Intake,
    InvalidError,
    Mailbox,
    NotFoundError,
    Store,
    Target,
)

Progress = Callable[[Iterable[Item], str, int | None], Iterable[Item]]
_BATCH_MESSAGES, _BATCH_BYTES = 256, 8 << 20
_FLAG = re.compile(r'\\(?:Answered|Flagged|Deleted|Seen|Draft)|(?:(?![(){%*"\\\]])[!-~]){1,255}')


def run(store: Store, account: Account, source: Source, report: Report, progress: Progress) -> None:
    """Trouble with the source is reported and passed over. Trouble with the store is raised."""
    for name, openers in source.folders.items():
        with report.going_on(InvalidError, DamagedError):
            filler = None
            for folder in _opened(openers, report):
                filler = filler or _Filler(store, account.name, _mailbox(account, name), report)
                filler.fill(folder._replace(items=progress(folder.items, name, folder.total)))
    for name in source.subscriptions:
        try:
            account.subscribe(name)
        except (NotFoundError, InvalidError):
            report.tell(f"{name}: not subscribed, since there is no such mailbox")


def _opened(openers: list[Callable[[], Folder]], report: Report) -> Iterator[Folder]:
    for opener in openers:
        with report.going_on(OSError):
            yield opener()


def _mailbox(account: Account, name: str) -> Mailbox:
    with suppress(ConflictError):
        return account.create_mailbox(name)
    return account.mailbox(name)


class _Held:
    """What a mailbox held at the start. Each such message answers for one in the source."""

    def __init__(self, mailbox: Mailbox) -> None:
        self._mailbox = mailbox
        self._unread: dict[int, list[int]] = defaultdict(list)
        self._digests = Counter[bytes]()
        for message in mailbox.messages():
            self._unread[message.size].append(message.uid)

    def take(self, size: int, digest: bytes) -> bool:
        for uid in self._unread.pop(size, ()):
            # A damaged message is as good as absent.
            with suppress(NotFoundError, DamagedError), self._mailbox.message(uid).open() as stream:
                self._digests[hashlib.file_digest(stream, "sha256").digest()] += 1
        if found := self._digests[digest] > 0:
            self._digests[digest] -= 1
        return found


class _Filler:
    def __init__(self, store: Store, account: str, mailbox: Mailbox, report: Report) -> None:
        self._store, self._mailbox, self._report = store, mailbox, report
        self._target = partial(Target, account, mailbox.name)
        self._held = _Held(mailbox)
        self._batch: list[tuple[Intake, list[Target]]] = []
        self._size = 0

    def fill(self, folder: Folder) -> None:
        try:
            if self._adopt(folder):
                self._fill_with_uids(folder)
            else:
                for item in folder.items:
                    self._add(item, None)
            self._save()
        finally:
            self._drop_batch()

    def _adopt(self, folder: Folder) -> bool:
        if folder.uidvalidity is None:
            return False
        if folder.uidvalidity != self._mailbox.uidvalidity:
            try:
                self._mailbox.adopt(folder.uidvalidity)
            except (ConflictError, InvalidError) as error:
                self._report.tell(f"{error}, so the source's UIDs are not kept")
        return folder.uidvalidity == self._mailbox.uidvalidity

    def _fill_with_uids(self, folder: Folder) -> None:
        """New UIDs are given out last, above all that the source has ever used."""
        free, later = self._mailbox.status().uidnext, []
        for item in folder.items:
            if item.uid and item.uid >= free:
                self._add(item, item.uid)
            elif not item.uid or self._is_missing(item):
                later.append(item)
        self._save()
        self._mailbox.skip_to(folder.uidnext)
        moved = self._report.moved
        for item in (x for x in later if x.uid):
            self._add(item, None)
        self._save()
        if count := self._report.moved - moved:
            self._report.tell(f"{folder.name}: new UIDs for {counted(count, 'message')}")
        for item in (x for x in later if not x.uid):
            self._add(item, None)

    def _is_missing(self, item: Item) -> bool:
        with self._report.going_on():
            return self._read(item, len)
        return False

    def _read(self, item: Item, write: Callable[[bytes], object]) -> bool:
        """False if the mailbox holds it already."""
        digest, size = hashlib.sha256(), 0
        for chunk in _chunks(item):
            write(chunk)
            digest.update(chunk)
            size += len(chunk)
        held = self._held.take(size, digest.digest())
        self._report.present += held
        return not held

    def _add(self, item: Item, uid: int | None) -> None:
        intake, wanted = self._store.receive(), False
        try:
            with self._report.going_on():
                wanted = self._read(item, intake.write)
        finally:
            if not wanted:
                intake.close()
        if wanted:
            target = self._target(flags=self._flags(item), received=item.received, uid=uid)
            self._batch.append((intake, [target]))
            self._size += intake.size
            if len(self._batch) >= _BATCH_MESSAGES or self._size >= _BATCH_BYTES:
                self._save()

    def _flags(self, item: Item) -> list[str]:
        if bad := [flag for flag in item.flags if not _FLAG.fullmatch(flag)]:
            self._report.fail(f"{item.origin}: imported without {' '.join(bad)}: no IMAP keyword")
        return [flag for flag in item.flags if flag not in bad]

    def _save(self) -> None:
        results = Intake.save_all(self._batch)
        self._drop_batch()
        errors = [result for [result] in results if isinstance(result, Exception)]
        self._report.moved += len(results) - len(errors)
        if errors:
            raise errors[0]

    def _drop_batch(self) -> None:
        for intake, _ in self._batch:
            intake.close()
        self._batch, self._size = [], 0


def _chunks(item: Item) -> Iterator[bytes]:
    try:
        yield from filter(None, item.chunks())
    except OSError as error:
        raise TransferError(f"{item.origin}: {error.strerror}") from None

"""Save the messages of one mailbox's folders in the store, in batches."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import flags
from lmtp_deliver.transfer.history import Copy, History, MailboxHistory, key_of
from lmtp_deliver.transfer.matching import Matcher
from lmtp_deliver.transfer.model import SourceFolder, SourceMessage
from lmtp_deliver.transfer.report import Report, ignore
from store import (
    Account,
    ConflictError,
    Intake,
    InvalidError,
    Mailbox,
    Message,
    NotFoundError,
    Saved,
    Store,
    Target,
)

# A batch is saved as soon as it reaches either limit.
_BATCH_MESSAGES = 256
_BATCH_BYTES = 8 << 20


def open_or_create(account: Account, name: str) -> Mailbox:
    """Return the mailbox with this name, which is created if need be."""
    with suppress(NotFoundError):
        return account.mailbox(name)
    with suppress(ConflictError):  # Another process may be quicker.
        return account.create_mailbox(name)
    return account.mailbox(name)


_Batch = list[tuple[Intake, list[Target]]]


class MailboxSaver:
    """Saves those messages that a mailbox lacks, and notes in the history what became of each."""

    def __init__(
        self, store: Store, account: Account, matcher: Matcher, history: History, report: Report
    ) -> None:
        self._store = store
        self._account = account
        self._matcher = matcher
        self.mailbox = account.mailbox(matcher.name)
        self._history = history
        self._report = report
        # Mail without keys, as from an mbox, gives the mailbox no history.
        self._own_history = history.mailboxes.get(matcher.name, MailboxHistory())
        self._imported_guids = self._own_history.imported_guids()
        self._batch: _Batch = []
        self._batch_bytes = 0
        self._saving: Future[list[Saved | Exception]] | None = None
        self._thread = ThreadPoolExecutor(1)
        self._unrecorded: dict[bytes, Copy] = {}
        self._matches: list[tuple[SourceMessage, Message]] = []

    def save(self, folder: SourceFolder) -> list[tuple[SourceMessage, Message]]:
        """Save the folder's messages that the mailbox lacks, under their own UIDs if possible.

        Return the others that have a key, each with its copy.
        """
        self._matches = []
        try:
            if self._adopt_uidvalidity(folder):
                self._add_keeping_uids(folder)
            else:
                self._add_with_new_uids(folder.read_ahead(folder.messages))
        finally:
            _close_all(self._batch)
            self._batch = []
            self._await_batch()
        return self._matches

    def _adopt_uidvalidity(self, folder: SourceFolder) -> bool:
        """Try to give the mailbox the folder's UIDVALIDITY. Return whether the two now agree."""
        if folder.uidvalidity is None:
            return False
        if folder.uidvalidity != self.mailbox.uidvalidity:
            try:
                self.mailbox.adopt(folder.uidvalidity)
            except (ConflictError, InvalidError) as error:
                self._report.notify(f"{error}, so the source's UIDs are not kept")
        return folder.uidvalidity == self.mailbox.uidvalidity

    def _add_keeping_uids(self, folder: SourceFolder) -> None:
        """Add messages under the source's UIDs, and then those that need new UIDs."""
        first_free_uid = self.mailbox.status().uidnext
        uid_passed = []  # UIDs only rise, so these messages cannot have theirs any more.
        without_uid = []
        for message in folder.read_ahead(folder.messages):
            if not message.uid:
                without_uid.append(message)
            elif message.uid >= first_free_uid:
                self._add(message, message.uid)
            elif self._lacking(message, ignore):
                uid_passed.append(message)
            else:
                self._report.advance(1)
        self._save_batch()

        # New UIDs must be above all that the source has ever used, since clients may know those.
        self.mailbox.skip_to(folder.uidnext)

        transferred_before = self._report.transferred
        self._add_with_new_uids(folder.read_ahead(uid_passed))
        renumbered = self._report.transferred - transferred_before
        if renumbered:
            self._report.notify(
                f"{folder.name}: new UIDs for {format_count(renumbered, 'message')}"
            )
        self._add_with_new_uids(without_uid)

    def _add_with_new_uids(self, messages: Iterable[SourceMessage]) -> None:
        for message in messages:
            self._add(message, uid=None)
        self._save_batch()

    def _lacking(self, message: SourceMessage, write: Callable[[bytes], object]) -> list[str]:
        """Read a message, and return the mailboxes that lack it. An unreadable one is reported."""
        with self._report.reading_a_message():
            matches = self._matcher.compare(message, self._own_history, write)
            lacking = [name for name, match in matches.items() if not match]
            if not lacking:
                self._report.already_present += 1
            match = matches.get(self._matcher.name)
            if match and message.key:
                self._note_match(message, match)
            return lacking
        return []

    def _note_match(self, message: SourceMessage, match: Message) -> None:
        self._matches.append((message, match))
        self._note(message, Copy(match.guid, is_imported=match.guid in self._imported_guids))

    def _note(self, message: SourceMessage, copy: Copy) -> None:
        earlier = self._own_history.copies.get(message.key)
        if earlier == copy:
            return
        self._unrecorded[message.key] = copy
        if earlier and earlier.is_imported and message.min_size:
            # That copy is gone or cut short. No source has this key, so a mirror removes it.
            self._unrecorded[key_of("replaced", earlier.guid)] = earlier

    def _add(self, message: SourceMessage, uid: int | None) -> None:
        """Put the message in the batch if the mailbox lacks it, and save the batch when full."""
        self._report.advance(1)
        intake = self._store.receive()
        lacking = []
        try:
            lacking = self._lacking(message, intake.write)
        finally:
            if not lacking:
                intake.close()
        if not lacking:
            return
        storable = self._storable_flags(message)
        target = Target(
            self._account.name,
            lacking[0],
            also=dict.fromkeys(lacking[1:], storable),
            flags=storable,
            received=message.received,
            uid=uid,
        )
        self._batch.append((intake, [target]))
        if message.key:
            self._note(message, Copy(intake.reserve_guid(), is_imported=True))
        self._batch_bytes += intake.size
        if self._saving and not self._saving.done():
            intake.compress()  # The thread that saves would do this, but it is behind.
        for label in lacking if message.mailboxes else ():
            open_or_create(self._account, label)
        if len(self._batch) >= _BATCH_MESSAGES or self._batch_bytes >= _BATCH_BYTES:
            self._start_batch()

    def _storable_flags(self, message: SourceMessage) -> list[str]:
        """Return the flags that IMAP allows, and report the others."""
        storable = flags.storable(message.flags)
        if invalid := [flag for flag in message.flags if flag not in storable]:
            self._report.add_problem(
                f"{message.origin}: imported without {' '.join(invalid)}: no IMAP keyword"
            )
        return storable

    def _save_batch(self) -> None:
        self._start_batch()
        self._await_batch()

    def _start_batch(self) -> None:
        """Have a thread save the batch, so that the next is read meanwhile."""
        self._await_batch()  # UIDs must rise, so a batch is saved only after the one before it.
        if self._unrecorded:
            self._history.record(self._matcher.name, self._unrecorded)
            self._unrecorded = {}
        if self._batch:
            self._saving = self._thread.submit(_save_all, self._batch)
        self._batch = []
        self._batch_bytes = 0

    def _await_batch(self) -> None:
        """Count what the thread has saved, and raise its first error."""
        saving, self._saving = self._saving, None
        errors = []
        for result in saving.result() if saving else ():
            if isinstance(result, Exception):
                errors.append(result)
            else:
                self._report.transferred += 1
                self._report.bytes_saved += result.size - result.stored
        if errors:
            self._report.failed += len(errors)
            raise errors[0]


def _save_all(batch: _Batch) -> list[Saved | Exception]:
    try:
        # Each message has one target, and so a list of one result.
        return [result for [result] in Intake.save_all(batch)]
    finally:
        _close_all(batch)


def _close_all(batch: _Batch) -> None:
    for intake, _ in batch:
        intake.close()

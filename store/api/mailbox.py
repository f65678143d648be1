"""One mailbox of an account."""

from array import array
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from itertools import islice
from typing import BinaryIO, NamedTuple

from store.api.intake import Intake
from store.api.message import MailboxContext, Message
from store.dbox.account.flags import SEEN, Flags
from store.dbox.account.mailbox_index import MailboxIndex
from store.dbox.account.open_account import OpenAccount
from store.dbox.account.open_accounts import OpenAccounts
from store.dbox.account.read_handle import ReadHandle
from store.dbox.account.rows import Folder, MailboxRow
from store.dbox.account.uidset import Uids, UidSet, rows_between
from store.dbox.mailbox import manage, recent, set_flags
from store.dbox.mailbox.copy import copy
from store.dbox.mailbox.expunge import expunge
from store.dbox.mailbox.set_flags import FlagUpdate
from store.dbox.maintenance import altmove_convert
from store.dbox.read import cached_fields, changes
from store.dbox.save.targets import Saved, Target
from store.dbox.save.uids import promote_backup
from store.dbox.volumes.home import ALTERNATE, PRIMARY
from store.errors import InvalidError
from store.frames import FRAME_SIZE
from store.mime.splitter import SplitRule

_BATCH = 2048
_SEEN_ONLY = bytes(bits & SEEN for bits in range(256))


class Status(NamedTuple):
    uidvalidity: int
    modseq: int
    uidnext: int
    messages: int
    unseen: int
    deleted: int
    size: int


class Listing(NamedTuple):
    status: Status
    uids: "array[int]"
    first_unseen: int | None
    """Its place in `uids`."""


class Changes(NamedTuple):
    modseq: int
    """Pass this to the next call."""
    changed: list[Message]
    """Those that are new, or whose flags have changed."""
    expunged: list[range]
    """Of UIDs. If the logs do not reach back far enough, every UID that is no longer there."""


class Mailbox:
    """It follows its mailbox through renames, and ends if a rebuild changes its UIDVALIDITY."""

    def __init__(self, accounts: OpenAccounts, account: str, folder: Folder) -> None:
        self._accounts = accounts
        self._account_name = account
        self._folder = folder
        self._context = MailboxContext(
            accounts, account, folder, cached_fields.cache_of(self._account, folder)
        )
        self.guid = folder.guid.hex()

    @property
    def _account(self) -> OpenAccount:
        return self._accounts.get(self._account_name)

    @contextmanager
    def _reading(self) -> Iterator[tuple[ReadHandle, MailboxIndex]]:
        with self._account.reading() as indexes:
            self._folder = indexes.current(self._folder)
            yield indexes, indexes.mailbox(self._folder)

    @property
    def name(self) -> str:
        """As it was when this object was last used."""
        return self._folder.name

    @property
    def uidvalidity(self) -> int:
        return self._folder.uidvalidity

    def save(
        self,
        message: bytes | BinaryIO | Iterable[bytes],
        *,
        flags: Iterable[str] = (),
        received: datetime | None = None,
        rule: SplitRule | None = None,
    ) -> Saved:
        """Store exactly these bytes. They are durable when this returns."""
        with Intake(self._accounts, rule) as intake:
            for chunk in _chunks(message):
                intake.write(chunk)
            with self._reading():
                target = Target(self._account_name, self.name, flags=flags, received=received)
            [result] = intake.save([target])
        if isinstance(result, Exception):
            raise result
        return result

    def message(self, uid: int) -> Message:
        with self._reading() as (indexes, box):
            return self._message(box, indexes.message(self._folder, uid))

    def _message(self, box: MailboxIndex, row: MailboxRow) -> Message:
        return Message(self._context, row, box.flags_of(row))

    def messages(self, uids: Uids = None) -> Iterator[Message]:
        """In UID order. If an index is damaged, what it still lists comes before the error."""
        wanted = UidSet(uids)
        with self._reading() as (_, box):
            return self._list(wanted.ranges(box))

    def _list(self, ranges: list[tuple[int, int]]) -> Iterator[Message]:
        ranges.reverse()
        while True:
            batch: list[Message] = []
            with self._reading() as (indexes, box):
                damage = box.log.damage or indexes.map.log.damage
                while ranges and len(batch) < _BATCH:
                    low, high = ranges.pop()
                    rows = list(islice(rows_between(box, low, high), _BATCH))
                    batch += map(partial(Message, self._context), rows, map(box.flags_of, rows))
                    if len(rows) == _BATCH:
                        ranges.append((rows[-1].uid + 1, high))
            yield from batch
            if not ranges:
                break
        if damage:
            raise indexes.home.damaged(f"{self.name} may lack messages: {damage}")

    def status(self) -> Status:
        """From the list index. The mailbox is opened only if it has changes that are still weak."""
        with self._account.reading() as indexes:
            folder = self._folder = indexes.current(self._folder)
            if folder.committed == folder.touched:
                return Status(self.uidvalidity, folder.touched, *folder.counts)
            box = indexes.mailbox(folder)
            return Status(self.uidvalidity, box.seq, *box.counts)

    def listing(self) -> Listing:
        """All UIDs, and the status at the same moment. Far faster than messages()."""
        with self._reading() as (indexes, box):
            if damage := box.log.damage or indexes.map.log.damage:
                raise indexes.home.damaged(f"{self.name} may lack messages: {damage}")
            uids, bits = box.table.columns(MailboxRow._fields.index("bits"))
            unseen = bits.tobytes().translate(_SEEN_ONLY).find(0)
            status = Status(self.uidvalidity, box.seq, *box.counts)
        return Listing(status, uids, None if unseen < 0 else unseen)

    def first_recent(self, *, claim_below: int = 0) -> int:
        """The first UID that no caller has claimed. Claims are not durable."""
        return recent.claim(self._account, self._folder, claim_below)

    def keywords(self) -> list[str]:
        """All that have been used here."""
        with self._reading() as (_, box):
            return sorted(box.keywords.values())

    def changes(self, since: int) -> Changes:
        """What has happened after a modification sequence."""
        with self._reading() as (indexes, box):
            if damage := indexes.map.log.damage:
                raise indexes.home.damaged(damage)
            rows, gone = changes.since(box, since)
            changed = [self._message(box, row) for row in rows]
            return Changes(box.seq, changed, [range(low, high + 1) for low, high in gone])

    def update_flags(
        self,
        uids: Uids,
        add: Iterable[str] = (),
        remove: Iterable[str] = (),
        *,
        replace: bool = False,
        unchanged_since: int | None = None,
    ) -> FlagUpdate:
        """Atomically. With `replace`, the messages are left with only the flags that are added."""
        change = (Flags.parse(add), None if replace else Flags.parse(remove))
        arguments = (self._account, self._folder, UidSet(uids), *change, unchanged_since)
        return self._accounts.roots.even_when_full(partial(set_flags.update, *arguments))

    def copy(
        self, uids: Uids, destination: "Mailbox", *, quota: int | None = None
    ) -> dict[int, int]:
        """All or none, with their flags. Return the new UID of each message."""
        return copy(self._account, self._folder, UidSet(uids), self._own(destination), quota=quota)

    def move(self, uids: Uids, destination: "Mailbox") -> dict[int, int]:
        """A copy and an expunge in one transaction."""
        arguments = (self._account, self._folder, UidSet(uids), self._own(destination))
        return self._accounts.roots.even_when_full(partial(copy, *arguments, move=True))

    def _own(self, other: "Mailbox") -> Folder:
        if (other._account_name, other._accounts.roots.id) != (
            self._account_name,
            self._accounts.roots.id,
        ):
            raise InvalidError("messages can be copied only within an account; use save()")
        return other._folder

    def expunge(self, uids: Uids, *, only_deleted: bool = False) -> list[int]:
        """Return the UIDs that are now gone. Their space returns with the next purge."""
        action = partial(
            expunge, self._account, self._folder, UidSet(uids), only_deleted=only_deleted
        )
        return self._accounts.roots.even_when_full(action)

    def adopt(self, uidvalidity: int) -> None:
        """Take the UIDVALIDITY of an imported mailbox. Only if no UID has been given out here."""
        manage.adopt(self._account, self._folder, uidvalidity)
        self.status()

    def promote_backup(self) -> None:
        """Give a backup's mailbox a UIDVALIDITY of its own, as its first save would."""
        if self._folder.is_replica:
            with self._account.locked() as indexes:
                promote_backup(indexes, indexes.current(self._folder))
            self.status()

    def come_into_use(self) -> None:
        """Do the same as promote_backup(), under the name that it was first released with."""
        self.promote_backup()

    def skip_to(self, uidnext: int) -> None:
        """Give out no UID below this one."""
        manage.skip_to(self._account, self._folder, uidnext)

    def altmove(self, uids: Uids, *, reverse: bool = False) -> int:
        """Move messages to the alt root, or back, with all their copies. Return how many moved."""
        wanted = UidSet(uids)
        with self._accounts.roots.maintenance():
            with self._reading() as (_, box):
                map_uids = {row.map_uid for row in wanted.rows(box)}
            return altmove_convert.altmove(
                self._account, map_uids, PRIMARY if reverse else ALTERNATE
            )

    def __repr__(self) -> str:
        return f"<Mailbox {self._account_name} {self.name}>"


def _chunks(message: bytes | BinaryIO | Iterable[bytes]) -> Iterable[bytes]:
    if isinstance(message, bytes | bytearray | memoryview):
        return (bytes(message[at : at + FRAME_SIZE]) for at in range(0, len(message), FRAME_SIZE))
    if read := getattr(message, "read", None):
        return iter(partial(read, FRAME_SIZE), b"")
    return message

"""One mailbox of an account."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from itertools import islice
from typing import BinaryIO

from store.dbox import reader
from store.dbox.boxindex import BoxIndex, BoxRow
from store.dbox.journal import Journal
from store.dbox.mapindex import Folder
from store.dbox.uidset import Uids, UidSet, rows_between
from store.face.intake import Intake, Saved, Target
from store.face.journals import Journals
from store.face.message import Message
from store.frames import FRAME_SIZE
from store.mime.splitter import SplitRule

_BATCH = 2048


class Mailbox:
    """It follows its mailbox through renames, and never meets another UIDVALIDITY."""

    def __init__(self, journals: Journals, account: str, folder: Folder) -> None:
        self._journals = journals
        self._account = account
        self._folder = folder
        self.guid = folder.guid.hex()
        self.uidvalidity = folder.uidvalidity

    @property
    def _journal(self) -> Journal:
        return self._journals.get(self._account)

    @contextmanager
    def _reading(self) -> Iterator[tuple[Journal, BoxIndex]]:
        journal = self._journal
        with journal.reading():
            self._folder = journal.current(self._folder)
            yield journal, journal.box(self._folder)

    @property
    def name(self) -> str:
        """As it was when this object was last used."""
        return self._folder.name

    def save(
        self,
        message: bytes | BinaryIO | Iterable[bytes],
        *,
        flags: Iterable[str] = (),
        received: datetime | None = None,
        rule: SplitRule | None = None,
    ) -> Saved:
        """Store exactly these bytes. They are durable when this returns."""
        with Intake(self._journals, rule) as intake:
            for chunk in _chunks(message):
                intake.write(chunk)
            with self._reading():
                target = Target(self._account, self.name, flags=flags, received=received)
            [result] = intake.save([target])
        if isinstance(result, Exception):
            raise result
        return result

    def message(self, uid: int) -> Message:
        with self._reading() as (journal, box):
            return self._message(box, reader.find(journal, self._folder, uid))

    def _message(self, box: BoxIndex, row: BoxRow) -> Message:
        return Message(self._journals, self._account, self._folder, row, box.flags_of(row))

    def messages(self, uids: Uids = None) -> Iterator[Message]:
        """In UID order. If an index is damaged, what it still lists comes before the error."""
        wanted = UidSet(uids)
        with self._reading() as (_, box):
            return self._list(wanted.ranges(box))

    def _list(self, ranges: list[tuple[int, int]]) -> Iterator[Message]:
        ranges.reverse()
        while True:
            batch: list[Message] = []
            with self._reading() as (journal, box):
                damage = box.log.damage or journal.map.log.damage
                while ranges and len(batch) < _BATCH:
                    low, high = ranges.pop()
                    rows = list(islice(rows_between(box, low, high), _BATCH))
                    batch += (self._message(box, row) for row in rows)
                    if len(rows) == _BATCH:
                        ranges.append((rows[-1].uid + 1, high))
            yield from batch
            if not ranges:
                break
        if damage:
            raise journal.damaged(f"{self.name} may lack messages: {damage}")

    def __repr__(self) -> str:
        return f"<Mailbox {self._account} {self.name}>"


def _chunks(message: bytes | BinaryIO | Iterable[bytes]) -> Iterable[bytes]:
    if isinstance(message, bytes | bytearray | memoryview):
        return (bytes(message[at : at + FRAME_SIZE]) for at in range(0, len(message), FRAME_SIZE))
    if read := getattr(message, "read", None):
        return iter(partial(read, FRAME_SIZE), b"")
    return message

"""Store messages again, from this store or another. Each gets its own instance and references."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from store.dbox.account.open_account import OpenAccount
from store.dbox.account.operations import AddMessage
from store.dbox.account.rows import Folder, Place
from store.dbox.account.transaction import Transaction
from store.dbox.account.write_handle import WriteHandle
from store.dbox.files.mdbox import MdboxWriter
from store.dbox.files.sdbox import SdboxWriter
from store.dbox.files.writer import Writer, guarding, publishing
from store.dbox.read.reader import Reader
from store.dbox.records import record
from store.dbox.records.record import Record, StoredRecord
from store.dbox.save import recompress
from store.dbox.volumes.roots import ATTACHMENTS, DATA, Roots
from store.errors import NotFoundError


class Cloner(ExitStack):
    """Clones messages into one transaction. Leaving its block undoes whatever was not logged.

    The slow part, prepare(), runs without the account lock. Then locked() gives the handle that
    publish() and run() need.
    """

    def __init__(
        self, account: OpenAccount, destination: Folder, length: int | None = None
    ) -> None:
        """With a `length`, the clones go to an m.* file with that much room, else to u.* files."""
        super().__init__()
        self.transaction = Transaction()
        self._account = account
        self._destination = destination
        self._length = length
        self._writer: Writer | None = None
        self._prepared: dict[object, tuple[Place, Record]] = {}
        self._links: list[str] = []
        self._published_links: set[str] = set()
        self._published_count = 0

    def __contains__(self, key: object) -> bool:
        return key in self._prepared

    def _start_writing(self) -> Writer:
        if not self._writer:
            self._account.roots.require_space(DATA, ATTACHMENTS)
            self._account.require_writable()
            self.enter_context(self._account.roots.lease())
            self.callback(self._release_unused_links)
            writer: Writer
            if self._length is None:
                writer = SdboxWriter(self._account, self._destination.number)
            else:
                writer = MdboxWriter(self._account, self._length)
            self._writer = self.enter_context(guarding(writer, self.transaction))
        return self._writer

    def prepare(self, key: object, original: StoredRecord, source: Roots, where: str) -> None:
        """Write a clone of a record in `source`, under a key of the caller's. It is verified."""
        writer = self._start_writing()
        original = recompress.portable(source, original, where)
        contents = [source.attachments.content(link) for link in original.record.links]
        [links] = self._account.roots.attachments.add(contents, 1).links
        self._links += links
        references = zip(original.record.references, links, strict=True)
        clone = replace(
            original.record,
            own_instance=secrets.token_bytes(8),
            references=tuple(reference._replace(link=link) for reference, link in references),
            mailbox=self._destination.name,
            saved=int(time.time()),
        )
        self._prepared[key] = (writer.write(record.metadata(clone), original.body), clone)

    def prepare_own(self, folder: Folder, uid: int) -> None:
        """Clone a message of this account, under its UID as the key, unless it is expunged."""
        roots = self._account.roots
        with suppress(NotFoundError), Reader(self._account, folder, uid) as original:
            original.attempt(lambda _: self.prepare(uid, original.stored, roots, "its record"))

    @contextmanager
    def locked(self) -> Iterator[WriteHandle]:
        """Make the clones durable, and then take the account lock."""
        if self._writer:
            self._writer.sync_data()
            lock = publishing(self._account, self._writer, self.transaction)
        else:
            lock = self._account.locked()
        with lock as indexes:
            yield indexes

    def publish(self, indexes: WriteHandle, key: object, uid: int) -> tuple[int, int]:
        """Add a clone to the map. Return its UID, which is `uid` or above, and its map UID."""
        assert self._writer
        written, clone = self._prepared[key]
        place = self._writer.publish(indexes, written, uid)
        map_uid = indexes.map.next_map_uid + self._published_count
        self._published_count += 1
        self._published_links.update(clone.links)
        self.transaction.to_map(AddMessage.of_record(map_uid, place, clone))
        if place.is_sdbox:
            uid = place.file
        return uid, map_uid

    def run(self, indexes: WriteHandle) -> None:
        """Make the transaction durable, with all that the caller has added to it."""
        if self._writer:
            self._writer.sync_names()
        indexes.run(self.transaction)

    def _release_unused_links(self) -> None:
        kept = self._published_links if self.transaction.may_be_logged else ()
        self._account.roots.attachments.abandon(link for link in self._links if link not in kept)

"""Store messages again, here or from another store. Each gets its own instance and references."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from store.dbox.account.map_index import Folder, Place
from store.dbox.account.open_account import OpenAccount, Transaction
from store.dbox.files.writer import Writer, publishing, writing
from store.dbox.read.reader import Reader
from store.dbox.records import record
from store.dbox.records.record import Record, StoredRecord
from store.dbox.save import recompress
from store.dbox.save.commit import add_to_map
from store.dbox.volumes.roots import ATTACHMENTS, DATA, Roots
from store.errors import NotFoundError


class Cloner(ExitStack):
    """Call prepare() without the account lock; then publish() and run() inside locked().

    With a `length`, the clones go to an m.* file with that much room, and else to u.* files.
    """

    def __init__(
        self, account: OpenAccount, destination: Folder, length: int | None = None
    ) -> None:
        super().__init__()
        self.transaction = Transaction()
        self._account = account
        self._destination = destination
        self._length = length
        self._writer: Writer | None = None
        self._prepared: dict[object, tuple[Place, Record]] = {}
        self._links: list[list[str]] = []
        self._published: set[str] = set()
        self._added = 0

    def __contains__(self, key: object) -> bool:
        return key in self._prepared

    def _start(self) -> Writer:
        if not self._writer:
            self._account.roots.require_space(DATA, ATTACHMENTS)
            self._account.require_writable()
            self.enter_context(self._account.roots.lease())
            self.callback(self._abandon)
            where = (self._destination.number, 0) if self._length is None else (0, self._length)
            self._writer = self.enter_context(writing(self._account, self.transaction, *where))
        return self._writer

    def prepare(self, key: object, found: StoredRecord, source: Roots, where: str) -> None:
        """All that is copied is verified on the way."""
        writer, own = self._start(), self._account.roots
        found = recompress.portable(source, found, where)
        contents = list(map(source.attachments.content, found.record.links))
        self._links.append(links := own.attachments.add(contents, 1).links[0])
        references = zip(found.record.references, links, strict=True)
        clone = replace(
            found.record,
            own_instance=secrets.token_bytes(8),
            references=tuple(old._replace(link=link) for old, link in references),
            mailbox=self._destination.name,
            saved=int(time.time()),
        )
        self._prepared[key] = (writer.write(record.metadata(clone), found.body), clone)

    def prepare_own(self, folder: Folder, uid: int) -> None:
        """A message of this account, under its UID, unless it is expunged meanwhile."""
        roots = self._account.roots
        with suppress(NotFoundError), Reader(self._account, folder, uid) as original:
            original.attempt(lambda _: self.prepare(uid, original.found, roots, "its record"))

    @contextmanager
    def locked(self) -> Iterator[None]:
        if self._writer:
            self._writer.sync_data()
            lock = publishing(self._account, self._writer, self.transaction)
        with lock if self._writer else self._account.locked():
            yield

    def publish(self, key: object, uid: int) -> tuple[int, int]:
        """Add a clone to the map. Return the first UID that suits it, and its map UID."""
        assert self._writer
        written, clone = self._prepared[key]
        place = self._writer.publish(written, uid, self._account.map)
        map_uid = self._account.map.next_uid + self._added
        self._added += 1
        self._published.update(clone.links)
        add_to_map(self.transaction, map_uid, place, clone)
        return place.file if place.folder else uid, map_uid

    def run(self) -> None:
        if self._writer:
            self._writer.sync_names()
        self._account.run(self.transaction)

    def _abandon(self) -> None:
        kept = self._published if self.transaction.may_be_logged else ()
        unused = (link for links in self._links for link in links if link not in kept)
        self._account.roots.attachments.abandon(unused)

"""Make u.* copies of stored messages. Each has its own instance and its own references."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

from store.dbox import reader, record
from store.dbox.journal import Journal, Transaction
from store.dbox.mapindex import Folder
from store.dbox.reader import Reader
from store.dbox.record import Found, Record
from store.dbox.roots import DATA
from store.dbox.save import add_to_map
from store.dbox.sdbox import Singles


class Cloner:
    """Call prepare() without the account lock; then publish() and run() inside locked()."""

    def __init__(self, journal: Journal, destination: Folder) -> None:
        self.transaction = Transaction()
        self._journal = journal
        self._destination = destination
        self._files: Singles | None = None  # its lease covers our links too
        self._prepared: dict[int, tuple[int, Record]] = {}
        self._unpublished: dict[int, list[str]] = {}
        self._published: list[list[str]] = []

    def __contains__(self, uid: int) -> bool:
        return uid in self._prepared

    def prepare(self, source: Folder, uid: int) -> None:
        self._journal.roots.require_space(DATA)
        files = self._files = self._files or Singles(self._journal.home, self._destination.number)
        with Reader(self._journal, source, uid) as original:
            links = self._unpublished[uid] = original.attempt(lambda _: self._link(original.found))
            references = zip(original.found.record.references, links, strict=True)
            clone = replace(
                original.found.record,
                own_instance=secrets.token_bytes(8),
                references=tuple(old._replace(link=link) for old, link in references),
                mailbox=self._destination.name,
                saved=int(time.time()),
            )
            self._prepared[uid] = (files.write(record.metadata(clone), original.found.body), clone)

    def _link(self, found: Found) -> list[str]:
        reader.verify_body(self._journal.roots, found, "its record")
        attachments = self._journal.roots.attachments
        return attachments.add(list(map(attachments.content, found.record.links)), 1).links[0]

    @contextmanager
    def locked(self) -> Iterator[None]:
        with self._journal.locked():
            try:
                yield
            finally:
                if self._files and not self.transaction.may_be_logged:
                    self._files.undo()

    def publish(self, uid: int, new_uid: int) -> tuple[int, int]:
        """Add the clone of `uid` to the transaction. Return its file's number and its map UID."""
        assert self._files
        written, clone = self._prepared[uid]
        place = self._files.publish(written, new_uid, self._journal.map)
        map_uid = self._journal.map.next_uid + len(self._published)
        self._published.append(self._unpublished.pop(uid))
        add_to_map(self.transaction, map_uid, place, clone)
        return place.file, map_uid

    def run(self) -> None:
        if self._files:
            self._files.sync()
        self._journal.run(self.transaction)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._files:
            unused = list(self._unpublished.values())
            if not self.transaction.may_be_logged:
                unused += self._published
            self._journal.roots.attachments.abandon(link for links in unused for link in links)
            self._files.close()

"""Take in one message, as a stream, and save it for any number of recipients."""

import logging
import secrets
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self, TypeAlias

from store import names
from store.dbox import reader, roundtrip
from store.dbox.flags import Flags
from store.dbox.incoming import Incoming
from store.dbox.journal import Transaction
from store.dbox.record import Found, Record
from store.dbox.roots import ATTACHMENTS, DATA, INDEX
from store.dbox.save import save
from store.errors import InvalidError
from store.face.journals import Journals
from store.mime import signatures
from store.mime.part import field_values
from store.mime.signatures import DkimResult
from store.mime.splitter import SplitRule

_LINKS_AT_ONCE = 4096
logger = logging.getLogger("store")


@dataclass(frozen=True, slots=True)
class Target:
    """Where one copy goes. The account is created if need be; the mailbox must exist."""

    account: str
    mailbox: str = names.INBOX
    prefix: bytes = b""
    """Put before the message, in this copy alone: its delivery headers."""
    flags: Iterable[str] = ()
    received: datetime | None = None


@dataclass(frozen=True, slots=True)
class Saved:
    """A copy that is durable."""

    account: str
    mailbox: str
    uid: int
    uidvalidity: int
    guid: str
    size: int
    stored: int
    """The bytes that it added to the store, without indexes."""
    attachments: int
    fell_back: bool
    """It failed the round-trip check, and was stored whole."""
    dkim: tuple[DkimResult, ...]


Result: TypeAlias = Saved | Exception


class Intake:
    """Call write() any number of times, then save() once. Nothing is kept until then."""

    def __init__(self, journals: Journals, rule: SplitRule | None) -> None:
        self._journals = journals
        self._roots = journals.roots
        self._incoming = Incoming(self._roots, rule)
        self._open = True
        self._checked = False
        self._fell_back = False
        self._dkim: tuple[DkimResult, ...] = ()

    @property
    def size(self) -> int:
        return self._incoming.spool.size

    def write(self, data: bytes) -> None:
        """After an exception the message cannot be saved: a part of it may be missing."""
        self._use()
        self._incoming.write(data)
        self._open = True

    def _use(self) -> None:
        if not self._open:
            raise InvalidError("this message has been saved or closed, or a write has failed")
        self._open = False

    def header(self, name: str) -> bytes | None:
        """The first such field, unfolded. For use once all is written, and before close()."""
        return next(iter(field_values(self._incoming.header, name)), None)

    def save(self, targets: Sequence[Target]) -> list[Result]:
        """For each target, in order: its durable copy, or the error that it alone met."""
        self._use()
        results: list[Result] = []
        try:
            self._roots.verify()
            self._incoming.finish()
            self._roots.require_space(DATA, INDEX, *([ATTACHMENTS] if self._incoming.cuts else []))
            step = max(_LINKS_AT_ONCE // max(len(self._incoming.cuts), 1), 1)
            for at in range(0, len(targets), step):
                self._save_some(targets[at : at + step], results)
        except Exception as error:  # even a bug must not hide the copies that are saved
            results += [error] * (len(targets) - len(results))
        return results

    def _save_some(self, targets: Sequence[Target], results: list[Result]) -> None:
        unused: list[list[str]] = []
        written = 0
        with ExitStack() as stack:
            if self._incoming.cuts:
                stack.enter_context(self._roots.lease())
                unused, written = self._roots.attachments.add(
                    self._incoming.contents(), len(targets)
                )
                stack.callback(self._abandon, unused)
            if not self._checked and not self._check(unused[0] if unused else []):
                self._abandon(unused)
                written = 0
            for target in targets:
                try:
                    results.append(self._save_one(target, unused.pop() if unused else [], written))
                    written = 0
                except Exception as error:
                    results.append(error)

    def _abandon(self, unused: list[list[str]]) -> None:
        while unused:
            self._roots.attachments.abandon(unused.pop())

    def _check(self, links: list[str]) -> bool:
        """The round-trip check. False means that the message is now to be stored whole."""
        self._checked = True
        options = self._roots.options
        if options.dkim_check == "off" or not (links or options.dkim_check == "full"):
            return True
        if not (tags := signatures.signature_tags(self._incoming.header)):
            return True
        try:
            back = self._read_back(tags, links)
        except Exception as error:  # a bug in reassembly is just what this check is for
            if not links:
                raise
            logger.warning("a signed message is stored whole: when split, %s", error)
            self._fell_back = True
            self._incoming.keep_whole()
            back = self._read_back(tags, [])
        if options.dkim_check == "full" and options.dkim_keys:
            self._dkim = tuple(signatures.verify(*back, options.dkim_keys))
        return not self._fell_back

    def _read_back(self, tags: list[dict[bytes, bytes]], links: list[str]) -> roundtrip.ReadBack:
        found = Found(self._record(links), 0, self._incoming.body())
        content = reader.assemble(self._roots, found, "the new record").content()
        return roundtrip.check(self._incoming, tags, content)

    def _record(self, links: list[str]) -> Record:
        return Record(
            content_size=self.size,
            digest=self._incoming.digest,
            references=self._incoming.references(links),
            dkim=self._dkim,
            fell_back=self._fell_back,
        )

    def _save_one(self, target: Target, links: list[str], written: int) -> Saved:
        transaction = Transaction()
        try:
            account, now = names.account_name(target.account), int(time.time())
            record = replace(
                self._record(links),
                guid=secrets.token_bytes(16),
                received=int(target.received.timestamp()) if target.received else now,
                saved=now,
                mailbox=names.mailbox_name(target.mailbox),
                prefix=target.prefix,
            )
            journal = self._journals.get(account)
            body, flags = self._incoming.body(), Flags.parse(target.flags)
            uid, uidvalidity, length = save(journal, transaction, record, body, flags)
        except BaseException:
            if links and not transaction.may_be_logged:
                self._roots.attachments.abandon(links)
            raise
        return Saved(
            *(account, record.mailbox, uid, uidvalidity, record.guid.hex()),
            *(record.size, length + written, len(links), self._fell_back, self._dkim),
        )

    def close(self) -> None:
        self._open = False
        self._incoming.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

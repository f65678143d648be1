"""A message that has arrived whole: check it once, and draft a record for each copy."""

import logging
import secrets
import time

from store import names
from store.dbox.account.flags import Flags
from store.dbox.read import reader
from store.dbox.records.record import Record, StoredRecord, metadata
from store.dbox.save import dkim_roundtrip
from store.dbox.save.commit import Draft
from store.dbox.save.incoming import IncomingMessage
from store.dbox.save.targets import Target
from store.dbox.volumes.roots import Roots
from store.errors import UnavailableError
from store.mime import signatures
from store.mime.signatures import DkimResult

logger = logging.getLogger("store")


class Arrival:
    def __init__(self, roots: Roots, incoming: IncomingMessage) -> None:
        self._roots = roots
        self.incoming = incoming
        self._checked = False
        self._fell_back = False
        self._dkim: tuple[DkimResult, ...] = ()

    def passes(self, links: list[str]) -> bool:
        """Check once. An error is not remembered as a pass, so later copies meet it too."""
        passed = self._checked or self._check(links)
        self._checked = True
        return passed

    def _check(self, links: list[str]) -> bool:
        """The round-trip check. False means that the message is now to be stored whole."""
        options = self._roots.options
        if options.dkim_check == "off" or not (links or options.dkim_check == "full"):
            return True
        if not (tags := signatures.signature_tags(self.incoming.header)):
            return True
        try:
            back = self._read_back(tags, links)
        except Exception as error:  # a bug in reassembly is just what this check is for
            if not links or isinstance(error, UnavailableError):
                raise
            logger.warning("a signed message is stored whole: when split, %s", error)
            self._fell_back = True
            self.incoming.keep_whole()
            back = self._read_back(tags, [])
        if options.dkim_check == "full" and options.dkim_keys:
            self._dkim = tuple(signatures.verify(*back, options.dkim_keys))
        return not self._fell_back

    def _read_back(
        self, tags: list[dict[bytes, bytes]], links: list[str]
    ) -> dkim_roundtrip.ReadBack:
        found = StoredRecord(self._record(links, Target("")), 0, self.incoming.body())
        content = reader.assemble(self._roots, found, "the new record").content()
        return dkim_roundtrip.check(self.incoming, tags, content)

    def _record(self, links: list[str], target: Target) -> Record:
        now = int(time.time())
        return Record(
            guid=secrets.token_bytes(16),
            received=int(target.received.timestamp()) if target.received else now,
            saved=now,
            mailbox=names.mailbox_name(target.mailbox),
            content_size=self.incoming.spool.size,
            digest=self.incoming.digest,
            prefix=target.prefix,
            references=self.incoming.references(links) if links else (),
            dkim=self._dkim,
            fell_back=self._fell_back,
            bare=self.incoming.bare(target.prefix),
        )

    def draft(self, links: list[str], target: Target) -> Draft:
        record, flags = self._record(links, target), Flags.parse(target.flags)
        account, body = names.account_name(target.account), self.incoming.body()
        return Draft(account, record, metadata(record), body, flags, target.uid, target.quota)

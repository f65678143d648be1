"""Deliver one message to its recipients: choose mailboxes, add headers, save, and log.

Everything here may block. Each copy's headers name its own recipient and no other.
"""

import logging
import random
import threading
import time
import unicodedata
from collections.abc import Callable, Sequence
from email.utils import formatdate
from functools import lru_cache
from typing import NamedTuple

from lmtp_deliver.backend.open_store import open_store
from lmtp_deliver.errors import TooLargeError, defer_over_quota, describe
from lmtp_deliver.runtime import logs
from lmtp_deliver.settings import Settings
from lmtp_deliver.text.charsets import decode_bytes
from lmtp_deliver.users import addresses, quota
from lmtp_deliver.users.addresses import Recipient
from lmtp_deliver.users.file.lookup import UsersFile
from store import Intake, InvalidError, NotFoundError, Saved, Store, Target

Results = list[Saved | Exception]
_MAX_LOGGED_ID = 250
_QUICK_SIZE, _QUICK_RECIPIENTS = 128 << 10, 50


@lru_cache(1)
def _date(second: int) -> str:
    return formatdate(second, localtime=True)


class Origin(NamedTuple):
    sender: str
    client: str = ""  # the From-domain of RFC 5321 4.4, if there is a client
    protocol: str = "local"


class Agent:
    def __init__(self, settings: Settings, *, create: bool = False) -> None:
        self.settings = settings
        self._create = create
        self._store: Store | None = None
        self._opening = threading.Lock()
        file = settings.users.file
        self.users = UsersFile(file, settings.quota.default) if file else None
        defer_over_quota(settings.quota.defer)

    @property
    def store(self) -> Store:
        """Opened when needed, so that a volume which is away only defers mail."""
        with self._opening:
            self._store = self._store or open_store(self.settings, create=self._create)
            return self._store

    def verify_users(self) -> None:
        if self.users:
            self.users.verify()

    def recipient(self, address: str) -> Recipient:
        if self.users:
            return self.users.find(addresses.candidate_recipients(address, self.settings.lmtp))
        return self._anyone(address)

    def recipient_at_once(self, address: str) -> Recipient | None:
        """As recipient(), but None where that would block."""
        if self.users:
            return self.users.find_at_once(
                addresses.candidate_recipients(address, self.settings.lmtp)
            )
        return self._anyone(address)

    def _anyone(self, address: str) -> Recipient:
        found, limit = (
            addresses.candidate_recipients(address, self.settings.lmtp),
            self.settings.quota.default,
        )
        return found[-1]._replace(quota=limit) if limit else found[-1]

    def require_room(self, recipient: Recipient, size: int) -> None:
        quota.require_room(self.store, recipient.account, recipient.quota, size)

    def mailbox_for(self, recipient: Recipient) -> str:
        if recipient.detail and self.settings.lmtp.save_to_detail_mailbox:
            try:
                account = self.store.account(recipient.account)
                detail = unicodedata.normalize("NFC", recipient.detail)  # as mailbox names are
                for box in sorted(account.mailboxes(), key=lambda b: b.name != detail):
                    if box.name.lower() == detail.lower():
                        return box.name
            except (NotFoundError, InvalidError):
                pass
        return "INBOX"

    def close(self) -> None:
        """What was saved is durable already, so a failure here must not have it sent again."""
        try:
            if self._store:
                self._store.close()
        except Exception as error:
            logs.event("cannot close the store", logging.WARNING, cause=describe(error))


class Delivery:
    """One message. A failure while it arrives is kept, and becomes every recipient's result."""

    def __init__(self, agent: Agent, origin: Origin, recipients: Sequence[Recipient]) -> None:
        self._agent = agent
        self._origin = origin
        self._recipients = recipients
        self._id = f"{random.getrandbits(48):012x}"
        self._intake: Intake | None = None
        self._failure: Exception | None = None
        self._copies: list[int | Exception] = []  # for each recipient, the number of its target
        self._message_id: bytes | None = None
        self._size = 0
        self._newline = b"\r\n"

    def write(self, data: bytes) -> None:
        if not self._size and not self._origin.client:  # a local file may end its lines with LF
            self._newline = b"\r\n" if data.partition(b"\n")[0].endswith(b"\r") else b"\n"
        self._size += len(data)
        try:
            if self._size > (limit := self._agent.settings.lmtp.max_message_size) > 0:
                raise TooLargeError(f"the message is over lmtp.max_message_size ({limit} bytes)")
            if not self._failure:
                self._intake = self._intake or self._agent.store.receive()
                self._intake.write(data)
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """What is too large stays so, whatever else happens."""
        if not isinstance(self._failure, TooLargeError):
            self._failure = error
        self.close()

    @property
    def has_failed(self) -> bool:
        return self._failure is not None

    def is_quick(self, last_size: int) -> bool:
        """Whether it would hold up others little, if they were finished together."""
        settings, size = self._agent.settings, self._size + last_size
        if size > _QUICK_SIZE or len(self._recipients) > _QUICK_RECIPIENTS:
            return False
        parts = settings.attachments
        may_wait = isinstance(parts.root, str) and size >= min(parts.min_size, parts.text_min_size)
        return not (may_wait or settings.dkim.check == "full")

    def finish_unless_shared(self, last: bytes) -> Results | None:
        """None if it has a part for S3, which may be slow. Then call finish()."""
        self.write(last)
        try:
            if self._intake and self._intake.count_attachments():
                return None
        except Exception as error:
            self.fail(error)
        return self.finish()

    def finish(self, last: bytes = b"") -> Results:
        """A result for each recipient, in order. Never raises."""
        answers: dict[Delivery, Results] = {}
        self.finish_all({self: last}, answers.__setitem__)
        return answers[self]

    @staticmethod
    def finish_all(
        endings: dict["Delivery", bytes], answer: Callable[["Delivery", Results], object]
    ) -> None:
        """As finish(), with one set of syncs for all. Each is answered as soon as it can be."""
        ready = {each: work for each, last in endings.items() if (work := each._prepare(last))}
        order, left = list(ready), dict(endings)

        def done(number: int, saved: Results) -> None:
            results = order[number]._conclude(saved)
            del left[order[number]]
            answer(order[number], results)

        try:
            Intake.save_all(list(ready.values()), done)
        except Exception as error:
            for each in left:
                each.fail(error)
        for each in left:  # it has failed, or has no target
            answer(each, each._conclude([]))

    def _prepare(self, last: bytes) -> tuple[Intake, list[Target]] | None:
        self.write(last)
        try:
            if self._intake:
                self._message_id = self._intake.header("message-id")
                return self._intake, self._targets()
        except Exception as error:
            self._failure = error
        return None

    def _targets(self) -> list[Target]:
        """Recipients with the same account and mailbox share a copy."""
        targets: list[Target] = []
        numbers: dict[tuple[str, str], int] = {}
        for recipient in self._recipients:
            try:
                place = (recipient.account, self._agent.mailbox_for(recipient))
            except Exception as error:
                self._copies.append(error)
                continue
            self._copies.append(numbers.setdefault(place, len(numbers)))
            if len(numbers) > len(targets):
                headers = self._headers(recipient)
                targets.append(Target(*place, headers, quota=recipient.quota or None))
        return targets

    def _conclude(self, saved: Results) -> Results:
        self.close()
        copies = [self._failure] * len(self._recipients) if self._failure else self._copies
        results = [copy if isinstance(copy, Exception) else saved[copy] for copy in copies]
        for recipient, result in dict(zip(self._recipients, results, strict=True)).items():
            self._log(recipient, result)
        return results

    def _headers(self, recipient: Recipient) -> bytes:
        sender, client, protocol = self._origin
        source = f"from {client}\n\t" if client else ""
        headers = (
            f"Return-Path: <{sender}>\n"
            f"Delivered-To: {recipient.address}\n"
            f"Received: {source}by {self._agent.settings.lmtp.hostname} with {protocol}"
            f" id {self._id};\n\t{_date(int(time.time()))}\n"
        )
        return headers.encode(errors="surrogateescape").replace(b"\n", self._newline)

    def _log(self, recipient: Recipient, result: Saved | Exception) -> None:
        fields = {
            "id": self._id,
            "sender": f"<{self._origin.sender}>",
            "recipient": f"<{recipient.address}>",
            "message_id": decode_bytes((self._message_id or b"")[:_MAX_LOGGED_ID]),
        }
        if isinstance(result, Saved):
            logs.event(
                "delivered",
                **fields,
                size=result.size,
                saved=max(result.size - result.stored, 0),
                mailbox=result.mailbox,
                uid=result.uid,
                guid=result.guid,
                dkim=",".join(f"{each.domain}:{each.result}" for each in result.dkim) or None,
                stored_whole="dkim" if result.fell_back else None,
            )
        else:
            logs.failure(result, **fields, size=self._size)

    def close(self) -> None:
        intake, self._intake = self._intake, None
        if intake:
            intake.close()

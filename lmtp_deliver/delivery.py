"""Deliver one message to its recipients: choose mailboxes, add headers, save, and log.

Everything here may block. Each copy's headers name its own recipient and no other.
"""

import logging
import secrets
import threading
import unicodedata
from collections.abc import Sequence
from email.utils import formatdate
from typing import NamedTuple

from lmtp_deliver import addresses, logs
from lmtp_deliver.addresses import Recipient
from lmtp_deliver.errors import TooLargeError, describe
from lmtp_deliver.settings import Settings
from lmtp_deliver.storage import open_store
from lmtp_deliver.text import decode_bytes
from store import Intake, InvalidError, NotFoundError, Saved, Store, Target

_MAX_LOGGED_ID = 250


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

    @property
    def store(self) -> Store:
        """Opened when needed, so that a volume which is away only defers mail."""
        with self._opening:
            self._store = self._store or open_store(self.settings, create=self._create)
            return self._store

    def recipient(self, address: str) -> Recipient:
        return addresses.readings(address, self.settings.lmtp)[-1]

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
        self._id = secrets.token_hex(6)
        self._intake: Intake | None = None
        self._failure: Exception | None = None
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
            self._failure = error
            self.close()

    def finish(self, last: bytes = b"") -> list[Saved | Exception]:
        """A result for each recipient, in order. Never raises."""
        self.write(last)
        message_id = None
        try:
            if self._failure or not self._intake:
                raise self._failure or AssertionError
            message_id = self._intake.header("message-id")
            results = self._save(self._intake)
        except Exception as error:
            results = [error] * len(self._recipients)
        finally:
            self.close()
        for recipient, result in dict(zip(self._recipients, results, strict=True)).items():
            self._log(recipient, result, message_id)
        return results

    def _save(self, intake: Intake) -> list[Saved | Exception]:
        date = formatdate(localtime=True)
        places: list[tuple[str, str] | Exception] = []
        targets: dict[tuple[str, str], Target] = {}
        for recipient in self._recipients:
            try:
                place = (recipient.account, self._agent.mailbox_for(recipient))
            except Exception as error:
                places.append(error)
                continue
            places.append(place)
            if place not in targets:
                targets[place] = Target(*place, self._headers(recipient, date))
        saved = dict(zip(targets, intake.save(list(targets.values())), strict=True))
        return [place if isinstance(place, Exception) else saved[place] for place in places]

    def _headers(self, recipient: Recipient, date: str) -> bytes:
        sender, client, protocol = self._origin
        source = f"from {client}\n\t" if client else ""
        headers = (
            f"Return-Path: <{sender}>\n"
            f"Delivered-To: {recipient.address}\n"
            f"Received: {source}by {self._agent.settings.lmtp.hostname} with {protocol}"
            f" id {self._id};\n\t{date}\n"
        )
        return headers.encode(errors="surrogateescape").replace(b"\n", self._newline)

    def _log(self, recipient: Recipient, result: Saved | Exception, found: bytes | None) -> None:
        fields = {
            "id": self._id,
            "sender": f"<{self._origin.sender}>",
            "recipient": f"<{recipient.address}>",
            "message_id": decode_bytes((found or b"")[:_MAX_LOGGED_ID]),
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

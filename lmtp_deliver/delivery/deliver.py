"""Deliver one message to its recipients: choose mailboxes, add headers, save, and log.

Everything here may block, so the server calls it from threads.
"""

import random
from collections.abc import Callable, Sequence

from lmtp_deliver.backend.backend import Backend
from lmtp_deliver.delivery.headers import Origin, delivery_headers
from lmtp_deliver.delivery.recipients import mailbox_for, quota_error
from lmtp_deliver.errors import TooLargeError
from lmtp_deliver.runtime import logs
from lmtp_deliver.text.charsets import decode_bytes
from lmtp_deliver.users.addresses import Recipient
from store import Intake, OverQuotaError, Saved, Target

Results = list[Saved | Exception]
_MAX_LOGGED_MESSAGE_ID = 250
_MAX_SIZE_IN_A_GROUP = 128 << 10
_MAX_RECIPIENTS_IN_A_GROUP = 50


class Delivery:
    """One message and its recipients. Call write() any number of times, and then finish().

    No method raises. A failure is kept, since the client must be read to the end of the message
    before it can be told, and then becomes every recipient's result.
    """

    def __init__(self, backend: Backend, origin: Origin, recipients: Sequence[Recipient]) -> None:
        self._backend = backend
        self._origin = origin
        self._recipients = recipients
        self._id = f"{random.getrandbits(48):012x}"
        self._intake: Intake | None = None
        self._failure: Exception | None = None
        self._target_numbers: list[int | Exception] = []
        """For each recipient, the place of its copy among the targets, or why it has none."""
        self._message_id: bytes | None = None
        self._size = 0
        self._newline = b"\r\n"

    def write(self, data: bytes) -> None:
        """Take the next piece of the message."""
        if not self._size and not self._origin.client:
            # A local file may end its lines with LF, and our headers should then do the same.
            first_line = data.partition(b"\n")[0]
            self._newline = b"\r\n" if first_line.endswith(b"\r") else b"\n"
        self._size += len(data)
        limit = self._backend.settings.lmtp.max_message_size
        try:
            if limit and self._size > limit:
                raise TooLargeError(f"the message is over lmtp.max_message_size ({limit} bytes)")
            if not self._failure:
                self._intake = self._intake or self._backend.store.receive()
                self._intake.write(data)
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """Give the message up. One that is too large stays so, since a retry could not help."""
        if not isinstance(self._failure, TooLargeError):
            self._failure = error
        self.close()

    @property
    def has_failed(self) -> bool:
        """Whether the rest of the message will be thrown away."""
        return self._failure is not None

    def may_join_a_group(self, last_size: int) -> bool:
        """Whether the message is so quick to save that others can be made to wait for it."""
        settings = self._backend.settings
        size = self._size + last_size
        if size > _MAX_SIZE_IN_A_GROUP or len(self._recipients) > _MAX_RECIPIENTS_IN_A_GROUP:
            return False
        smallest_attachment = min(settings.attachments.min_size, settings.attachments.text_min_size)
        may_wait_for_s3 = settings.uses_s3 and size >= smallest_attachment
        may_wait_for_dns = settings.dkim.check == "full"
        return not (may_wait_for_s3 or may_wait_for_dns)

    def finish_unless_it_has_attachments(self, last: bytes) -> Results | None:
        """As finish(), but return None if a part must be stored apart. Then call finish()."""
        self.write(last)
        try:
            if self._intake and self._intake.count_attachments():
                return None
        except Exception as error:
            self.fail(error)
        return self.finish()

    def finish(self, last: bytes = b"") -> Results:
        """Take the last piece, and save the message. Return each recipient's result, in order."""
        answers: dict[Delivery, Results] = {}
        self.finish_all({self: last}, answers.__setitem__)
        return answers[self]

    @staticmethod
    def finish_all(
        last_pieces: dict["Delivery", bytes], answer: Callable[["Delivery", Results], object]
    ) -> None:
        """As finish(), with one set of syncs for all. Each is answered as soon as it can be."""
        saving: list[Delivery] = []
        messages: list[tuple[Intake, list[Target]]] = []
        for delivery, last in last_pieces.items():
            if message := delivery._prepare(last):
                saving.append(delivery)
                messages.append(message)
        unanswered = dict.fromkeys(last_pieces)

        def on_saved(number: int, saved: Results) -> None:
            delivery = saving[number]
            results = delivery._conclude(saved)
            del unanswered[delivery]
            answer(delivery, results)

        try:
            Intake.save_all(messages, on_saved)
        except Exception as error:
            for delivery in unanswered:
                delivery.fail(error)
        for delivery in unanswered:  # Each of these has failed, or has no target.
            answer(delivery, delivery._conclude([]))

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
        """Recipients with the same account and mailbox share one copy."""
        targets: list[Target] = []
        numbers: dict[tuple[str, str], int] = {}
        for recipient in self._recipients:
            try:
                mailbox = mailbox_for(self._backend, recipient)
            except Exception as error:
                self._target_numbers.append(error)
                continue
            place = (recipient.account, mailbox)
            if place not in numbers:
                numbers[place] = len(targets)
                targets.append(self._target(recipient, mailbox))
            self._target_numbers.append(numbers[place])
        return targets

    def _target(self, recipient: Recipient, mailbox: str) -> Target:
        hostname = self._backend.settings.lmtp.hostname
        headers = delivery_headers(self._origin, recipient.address, hostname, self._id)
        prefix = headers.replace(b"\n", self._newline)
        return Target(recipient.account, mailbox, prefix, quota=recipient.quota or None)

    def _conclude(self, saved: Results) -> Results:
        """Turn the result of each target into that of each recipient, and log them."""
        self.close()
        results: Results
        if self._failure:
            results = [self._failure] * len(self._recipients)
        else:
            results = [self._result(number, saved) for number in self._target_numbers]
        # A recipient that was given twice is logged once.
        for recipient, result in dict(zip(self._recipients, results, strict=True)).items():
            self._log(recipient, result)
        return results

    def _result(self, target_number: int | Exception, saved: Results) -> Saved | Exception:
        if isinstance(target_number, Exception):
            return target_number
        result = saved[target_number]
        if isinstance(result, OverQuotaError):
            return quota_error(self._backend.settings, result)
        return result

    def _log(self, recipient: Recipient, result: Saved | Exception) -> None:
        fields = {
            "id": self._id,
            "sender": f"<{self._origin.sender}>",
            "recipient": f"<{recipient.address}>",
            "message_id": decode_bytes((self._message_id or b"")[:_MAX_LOGGED_MESSAGE_ID]),
        }
        if isinstance(result, Exception):
            logs.failure(result, **fields, size=self._size)
            return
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

    def close(self) -> None:
        """Free the spool. Whatever has not been saved is dropped."""
        intake, self._intake = self._intake, None
        if intake:
            intake.close()

"""Automatic replies: whom not to answer (RFC 5230 4.5 and 4.6, RFC 3834 2), and what to send."""

import binascii
import re
from collections.abc import Sequence
from email.header import Header
from email.utils import formatdate, make_msgid

from lmtp_deliver.filtering import relay
from lmtp_deliver.settings import Settings
from lmtp_deliver.sieve.actions import Vacation
from lmtp_deliver.sieve.extensions.sending import address_in
from lmtp_deliver.sieve.mail import Mail
from lmtp_deliver.text import addresses
from lmtp_deliver.text.charsets import decode_bytes, decode_field
from lmtp_deliver.text.headerfields import field_finder, without_comments
from store import Account

_TRACKING_LIST = "vacation"
_RECIPIENT_FIELDS = (b"to", b"cc", b"bcc", b"resent-to", b"resent-cc", b"resent-bcc")
_LIST_FIELDS = (
    b"list-archive",
    b"list-help",
    b"list-id",
    b"list-owner",
    b"list-post",
    b"list-subscribe",
    b"list-unsubscribe",
)
_is_program = re.compile(
    r"(?i)(?:mailer-daemon|listserv|majordomo|owner-.*|.*-request)@.*"
).fullmatch
_MESSAGE_ID = re.compile(rb"<[!-;=?-~]{1,900}>")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_UNFIT_FOR_8BIT = re.compile(rb"\0|\r(?!\n)|^[^\n]{999}", re.MULTILINE)
_find_content_fields = field_finder(rb"content-[a-z-]{1,50}")
_MAX_SUBJECT = 256
_MAX_REFERENCES = 20
_MAX_CONTENT_FIELD = 900


def why_not_to_answer(action: Vacation, mail: Mail, own: Sequence[str]) -> str | None:
    """Return why a message gets no reply, or None if it may. `own` are the user's addresses."""
    sender = _sender(mail)
    if not sender:
        return "the message has no sender who could be answered"
    own = [*own, *action.addresses]
    if sender.lower() in map(str.lower, own):
        return "the message is the user's own"
    if _is_program(sender):
        return "the sender is a program"
    if any(map(mail.raw_values, _LIST_FIELDS)):
        return "the message comes from a mailing list"
    if _keywords(mail, b"auto-submitted") - {b"no"}:
        return "the message was sent automatically"
    if _keywords(mail, b"precedence") & {b"bulk", b"junk", b"list"}:
        return "the message is bulk mail"
    if _keywords(mail, b"x-auto-response-suppress") & {b"all", b"oof"}:
        return "the sender has asked for no automatic reply"
    if not _addressed_as(mail, own):
        return "no address of the user's is in To or Cc"
    return None


def _sender(mail: Mail) -> str | None:
    return address_in(mail.envelope.sender.encode(errors="surrogateescape"))


def _keywords(mail: Mail, name: bytes) -> set[bytes]:
    """Return the words in some fields, in lower case and without comments and parameters."""
    values = (without_comments(value).partition(b";")[0] for value in mail.raw_values(name))
    return {word.strip().lower() for value in values for word in value.split(b",")}


def _addressed_as(mail: Mail, own: Sequence[str]) -> str | None:
    """Return the first of the user's addresses that the header names as a recipient."""
    named = {
        address.whole.decode(errors="replace").lower()
        for name in _RECIPIENT_FIELDS
        for field in mail.addresses(name)
        for address in field
    }
    return next((address for address in own if address.lower() in named), None)


def answer(
    settings: Settings, account: Account, action: Vacation, mail: Mail, own: Sequence[str]
) -> bool:
    """Send the reply to a message that may have one. Return False if its sender has had it."""
    sender = _sender(mail)
    addressed_as = _addressed_as(mail, [*own, *action.addresses])
    assert sender
    assert addressed_as
    answered = account.tracking_list(_TRACKING_LIST)
    key = sender.lower().encode() + b"\n" + action.handle
    # The sender is noted first, so that of two workers only one answers.
    if action.seconds and not answered.add(key, action.seconds):
        return False
    try:
        author = (action.sender and address_in(action.sender)) or addressed_as
        if not settings.sieve.vacation_any_from and author.lower() not in map(str.lower, own):
            author = account.name
        reply = compose(action, mail, author, sender, settings.lmtp.hostname)
        relay.send(settings, "", sender, [reply])  # With the null sender, nothing can come back.
    except Exception:
        answered.remove(key)
        raise
    return True


def compose(action: Vacation, mail: Mail, author: str, recipient: str, hostname: str) -> bytes:
    """Return the reply. No text from the script or the message can add a field to its header."""
    fields = [
        f"Message-ID: {make_msgid(domain=hostname)}",
        f"Date: {formatdate(localtime=True)}",
        f"From: {_from(action.sender, author)}",
        f"To: <{recipient}>",
        f"Subject: {_header_text(_subject(action, mail))}",
        *_thread_fields(mail),
        "Auto-Submitted: auto-replied (vacation)",
        "Precedence: bulk",
        "X-Auto-Response-Suppress: All",
        "MIME-Version: 1.0",
    ]
    header = "".join(f"{field}\r\n" for field in fields).encode(errors="replace")
    entity = _mime_entity(action.reason) if action.is_mime else _text_entity(action.reason)
    return header + entity


def _header_text(text: str) -> str:
    """Return text for a header field: on one logical line, and encoded if it is not ASCII."""
    text = _CONTROL.sub(" ", text[:_MAX_SUBJECT]).strip()
    if text.isascii():
        return text
    return Header(text, "utf-8", header_name="Subject").encode(linesep="\r\n")


def _from(given: bytes | None, address: str) -> str:
    """Return the address, with the name that the script's :from has given."""
    if not (given and address_in(given)):
        return f"<{address}>"
    name = next((each.name for each in addresses.parse(given) if each.name), None)
    phrase = _CONTROL.sub(" ", decode_field(name)[:_MAX_SUBJECT]).strip()
    if not phrase.isascii():
        phrase = _header_text(phrase)
    elif not re.fullmatch(r"[\w ]*", phrase):
        phrase = '"' + re.sub(r'["\\]', r"\\\g<0>", phrase) + '"'
    return f"{phrase} <{address}>".lstrip()


def _subject(action: Vacation, mail: Mail) -> str:
    if action.subject:
        return decode_bytes(action.subject)
    original = next(iter(mail.values(b"subject")), None)
    return "Automated reply" if original is None else f"Auto: {decode_bytes(original)}"


def _thread_fields(mail: Mail) -> list[str]:
    """Return In-Reply-To and References, as RFC 5322 3.6.4 asks."""
    message_id = _message_ids(mail, b"message-id")[:1]
    ancestors = _message_ids(mail, b"references") or _message_ids(mail, b"in-reply-to")[:1]
    references = (ancestors + message_id)[-_MAX_REFERENCES:]
    fields = [f"In-Reply-To: {each}" for each in message_id]
    if references:
        fields.append("References: " + "\r\n ".join(references))
    return fields


def _message_ids(mail: Mail, name: bytes) -> list[str]:
    first = next(iter(mail.raw_values(name)), b"")
    return [found.decode() for found in _MESSAGE_ID.findall(first)]


def _text_entity(reason: bytes) -> bytes:
    body = _with_crlf(decode_bytes(reason).encode())
    encoding = b"8bit"
    if _UNFIT_FOR_8BIT.search(body):
        encoding = b"quoted-printable"
        body = _with_crlf(binascii.b2a_qp(body.replace(b"\r\n", b"\n").replace(b"\r", b"\n")))
    header = b"Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: %s\r\n"
    return header % encoding + b"\r\n" + body


def _mime_entity(reason: bytes) -> bytes:
    """Of the reason's own header, only the fields that describe its content are taken."""
    header, blank_line, body = (b"\r\n" + _with_crlf(reason)).partition(b"\r\n\r\n")
    if not blank_line:
        return _text_entity(reason)
    fields = [
        b"%s: %s\r\n" % (name.title(), value[:_MAX_CONTENT_FIELD])
        for name, value in _find_content_fields(header)
    ]
    return b"".join(fields) + b"\r\n" + body


def _with_crlf(text: bytes) -> bytes:
    return re.sub(rb"\r?\n", b"\r\n", text).removesuffix(b"\r\n") + b"\r\n"

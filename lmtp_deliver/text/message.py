"""A message decoded for people, by mail-parser. Never on the delivery path."""

import email
import mimetypes
import re
from email.message import Message
from typing import Any, NamedTuple

import pybase64

from lmtp_deliver.errors import AgentError
from lmtp_deliver.text.charsets import decode_bytes


class Attachment(NamedTuple):
    name: str
    content_type: str
    content: bytes


class View(NamedTuple):
    text: str
    attachments: list[Attachment]


def decode(message: bytes) -> View:
    """Plain text is preferred to HTML."""
    import mailparser

    try:
        parsed = mailparser.MailParser(_prepared(email.message_from_bytes(message)))
    except Exception as error:  # it raises all kinds on malformed mail
        raise AgentError(f"the message cannot be decoded ({error!r}); use fetch") from error
    text = "\n".join(parsed.text_plain or parsed.text_html)
    return View(text.replace("\r\n", "\n"), list(map(_attachment, parsed.attachments)))


def _prepared(message: Message) -> Message:
    """mail-parser passes over a file without a name, and fails on a boundary that never comes."""
    for part in message.walk():
        part.defects.clear()
        if part.get_content_maintype() == "multipart" and not part.is_multipart():
            part.replace_header("Content-Type", "text/plain")
        is_file = part.get_content_maintype() not in ("text", "multipart", "message")
        if is_file and not part.get_filename():
            suffix = mimetypes.guess_extension(part.get_content_type()) or ""
            del part["Content-Disposition"]
            part.add_header("Content-Disposition", "attachment", filename=f"attachment{suffix}")
    return message


def _attachment(found: dict[str, Any]) -> Attachment:
    name = decode_bytes(str(found["filename"]).encode(errors="replace"))
    payload = found["payload"].encode(errors="replace")
    content = _lenient_base64(payload) if found["binary"] else payload
    return Attachment(name, found["mail_content_type"], content)


def _lenient_base64(text: bytes) -> bytes:
    """As mail readers do: skip foreign characters, and stop at the padding (RFC 2045 6.8)."""
    clean = re.sub(rb"[^A-Za-z0-9+/]+", b"", text.partition(b"=")[0])
    clean = clean[:-1] if len(clean) % 4 == 1 else clean
    return pybase64.b64decode(clean + b"=" * (-len(clean) % 4))

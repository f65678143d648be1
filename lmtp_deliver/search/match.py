"""Tests of one message, for search. Text matches as a substring, whatever its case or encoding."""

import email
import email.utils
import html
import re
import unicodedata
from datetime import UTC, datetime

from lmtp_deliver.errors import AgentError
from lmtp_deliver.text import message as message_text
from lmtp_deliver.text.charsets import decode_bytes, decode_field
from store import Message, Structure

_TEXT_FIELDS = ("from", "to", "cc", "subject")


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def has_header(message: Message, name: str, text: str) -> bool:
    return any(_folded(text) in _folded(decode_field(value)) for value in message.headers(name)[0])


def sent(message: Message) -> datetime:
    """The Date field, or the time of arrival if that is of no use."""
    try:
        date = email.utils.parsedate_to_datetime(decode_field(message.header("date")))
    except (ValueError, OverflowError):
        return message.received
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def has_attachment(message: Message, name: str) -> bool:
    names = filter(None, map(_file_name, message.structure().walk()))
    return any(_folded(name) in _folded(each) for each in names)


def _file_name(part: Structure) -> str | None:
    try:
        name = email.message_from_string(decode_bytes(part.fields)).get_filename()
    except (ValueError, LookupError, TypeError):
        return None
    return name and decode_field(name.encode(errors="replace"))


def has_text(message: Message, words: list[str]) -> bool:
    """Each is in the main header fields, or in the text that `show` gives."""
    words = [w for w in words if not any(has_header(message, name, w) for name in _TEXT_FIELDS)]
    if not words:
        return True
    raw = message.read()
    try:
        text = message_text.decode(raw).text
    except AgentError:
        text = decode_bytes(raw)
    forms = (_folded(text), _folded(html.unescape(re.sub("<[^<>]*>", "", text))))
    return all(any(_folded(word) in form for form in forms) for word in words)

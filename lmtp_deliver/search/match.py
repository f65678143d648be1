"""Test one message against one criterion.

Text matches as a substring, whatever its letter case, white space or encoding.
"""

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

_MAIN_FIELDS = ("from", "to", "cc", "subject")
_HTML_TAG = "<[^<>]*>"


def _normalise(text: str) -> str:
    """Remove differences of letter case, Unicode form and white space."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def has_header(message: Message, name: str, text: str) -> bool:
    """Return whether any header field of this name contains the text."""
    [values] = message.headers(name)
    return any(_normalise(text) in _normalise(decode_field(value)) for value in values)


def sent_date(message: Message) -> datetime:
    """Return the time in the Date field, or the time received if the field is absent or bad."""
    try:
        date = email.utils.parsedate_to_datetime(decode_field(message.header("date")))
    except (ValueError, OverflowError):
        return message.received
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def has_attachment(message: Message, name: str) -> bool:
    """Return whether the file name of any MIME part contains `name`."""
    for part in message.structure().walk():
        file_name = _file_name(part)
        if file_name and _normalise(name) in _normalise(file_name):
            return True
    return False


def _file_name(part: Structure) -> str | None:
    try:
        name = email.message_from_string(decode_bytes(part.fields)).get_filename()
    except (ValueError, LookupError, TypeError):
        return None
    if not name:
        return None
    return decode_field(name.encode(errors="replace"))


def has_text(message: Message, words: list[str]) -> bool:
    """Return whether every word is in a main header field, or in the text that `show` prints.

    The body is read, whole, only if the header fields lack one of the words.
    """
    not_in_header = [
        word for word in words if not any(has_header(message, name, word) for name in _MAIN_FIELDS)
    ]
    if not not_in_header:
        return True
    raw = message.read()
    try:
        text = message_text.decode(raw).text
    except AgentError:
        text = decode_bytes(raw)
    # The text may be HTML, in which a tag or an entity can stand in the middle of a word.
    without_markup = html.unescape(re.sub(_HTML_TAG, "", text))
    forms = (_normalise(text), _normalise(without_markup))
    return all(any(_normalise(word) in form for form in forms) for word in not_in_header)

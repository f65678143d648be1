"""Lay out the lines of a list of messages, for a pipe or for a terminal of a given width."""

from datetime import datetime

from lmtp_deliver.cli.output import displayable
from lmtp_deliver.text.display import format_size
from lmtp_deliver.text.width import pad, shorten, width_of, wrap
from store import Message

_GAP = "  "
_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"

# The columns before the sender, from the fullest choice to the barest.
_LEADING_COLUMNS = (
    "{uid:>6}  {received:%Y-%m-%d %H:%M}  {size:>10}  ",
    "{uid:>6}  {received:%Y-%m-%d %H:%M}  ",
    "{uid:>6}  {received:%Y-%m-%d}  ",
    "{uid:>6}  ",
)
# Leading columns are dropped until the sender and the subject have this many cells together.
_MIN_TEXT_WIDTH = 32
_MAX_SENDER_WIDTH = 40


class PipeTable:
    """The layout for a pipe or a file. Scripts read it, so it must not change."""

    def heading(self, text: str) -> list[str]:
        """Return the lines of a heading."""
        return [text]

    def row(self, message: Message, sender: str, subject: str) -> str:
        """Return a message's line, with the whole subject and 30 characters of the sender."""
        received = f"{message.received:%Y-%m-%d %H:%M}"
        size = format_size(message.size)
        flags = _flags(message)
        row = f"{message.uid:>6}  {received}  {size:>10}  {sender:<30.30}  {subject}{flags}"
        return row.replace("\t", " ")


class TerminalTable:
    """The layout for a terminal, in which no line takes more than `width` cells.

    The columns depend on that width alone, so each line can be printed as its message is read.
    """

    def __init__(self, width: int) -> None:
        self._width = width
        self._ellipsis = _ELLIPSIS if displayable(_ELLIPSIS) == _ELLIPSIS else "~"
        for columns in _LEADING_COLUMNS:
            text_width = width - len(columns.format(uid=1, received=datetime.max, size=""))
            if text_width >= _MIN_TEXT_WIDTH:
                break
        self._leading_columns = columns
        # The sender gets a third of the room, and the subject and the flags get the rest.
        self._sender_width = min(text_width // 3, _MAX_SENDER_WIDTH)

    def heading(self, text: str) -> list[str]:
        """Return the lines of a heading. It is wrapped, not cut, since it names a mailbox."""
        return wrap(_as_shown(text), self._width)

    def row(self, message: Message, sender: str, subject: str) -> str:
        """Return a message's line. Text that had to be cut ends in an ellipsis."""
        row = self._leading_columns.format(
            uid=message.uid, received=message.received, size=format_size(message.size)
        )
        sender = self._shorten(_as_shown(sender), self._sender_width)
        row += pad(sender, self._sender_width) + _GAP

        # The flags may push the subject back to half of the room, and are cut beyond that.
        room = self._width - width_of(row)
        subject = _as_shown(subject)
        kept_for_subject = min(width_of(subject), room // 2)
        flags = self._shorten(_as_shown(_flags(message)), room - kept_for_subject)
        row += self._shorten(subject, room - width_of(flags)) + flags

        # This cuts only on a terminal that is too narrow even for the UID and the gaps.
        return self._shorten(row.rstrip(" "), self._width)

    def _shorten(self, text: str, width: int) -> str:
        return shorten(text, width, self._ellipsis)


def _flags(message: Message) -> str:
    if not message.flags:
        return ""
    return f"{_GAP}({' '.join(sorted(message.flags))})"


def _as_shown(text: str) -> str:
    """Return the text as it will be printed. It is measured after this, as escapes widen it."""
    return displayable(text.replace("\t", " "))

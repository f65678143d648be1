"""Read DATA in blocks (RFC 5321 4.5.2). No I/O, and no work per line.

Only CRLF ends a line. So only CRLF . CRLF ends the data, and only a dot after CRLF is removed.
"""

_CRLF = b"\r\n"
_LEADING_DOT = b"\r\n."
_LEADING_DOT_AND_CR = b"\r\n.\r"
_END = b"\r\n.\r\n"
_OVERLAP = len(_CRLF)
"""So many bytes are remembered between chunks, to tell whether a dot begins its line."""


class DataReader:
    """Removes the dot-stuffing from one message, and finds its end, however it is cut up."""

    def __init__(self) -> None:
        self.rest: bytes | None = None
        """None until the data has ended, and then the bytes that came after the end."""
        # The last _OVERLAP bytes before the next output, followed by any bytes that are held back
        # because they may begin the final line. At first this is the CRLF of the DATA command.
        self._carried = _CRLF

    def feed(self, chunk: bytes) -> bytes:
        """Take a chunk from the client, and return the next bytes of the message, if any.

        This must not be called once `rest` is set.
        """
        # A lone dot is searched for first. One byte is found ten times faster than three, and
        # base64 has no dot, so most chunks are returned here without being copied.
        nothing_held_back = len(self._carried) == _OVERLAP
        if nothing_held_back and len(chunk) >= _OVERLAP and b"." not in chunk:
            self._carried = chunk[-_OVERLAP:]
            return chunk

        data = self._carried + chunk
        any_dot_at = data.find(b".")
        leading_dot_at = -1  # The offset of the CRLF before the first dot that begins a line.
        if any_dot_at >= 0:
            leading_dot_at = data.find(_LEADING_DOT, max(any_dot_at - _OVERLAP, 0))
        if leading_dot_at < 0:
            self._carried = data[-_OVERLAP:]
            return data[_OVERLAP:]

        end_at = data.find(_END, leading_dot_at)
        if end_at >= 0:
            self.rest = data[end_at + len(_END) :]
            stop = end_at + _OVERLAP  # The CRLF before the final dot belongs to the message.
        else:
            # Only the next chunk can tell whether a dot at the very end is the final one.
            stop = len(data)
            if data.endswith(_LEADING_DOT_AND_CR):
                stop -= 2
            elif data.endswith(_LEADING_DOT):
                stop -= 1
            self._carried = data[stop - _OVERLAP :]

        has_stuffed_dot = leading_dot_at + _OVERLAP < stop
        if not has_stuffed_dot:
            return data[_OVERLAP:stop]
        return data[:stop].replace(_LEADING_DOT, _CRLF)[_OVERLAP:]

"""Read DATA in blocks (RFC 5321 4.5.2). No I/O, and no work per line.

Only CRLF ends a line. So only CRLF . CRLF ends the data, and only a dot after CRLF is removed.
"""

_END = b"\r\n.\r\n"


class DataReader:
    def __init__(self) -> None:
        self.rest: bytes | None = None
        """Once the data has ended: the bytes that came after it."""
        self._carried = b"\r\n"  # two bytes already given out, then any that may begin the end

    def feed(self, chunk: bytes) -> bytes:
        """Return more of the message. Not to be called once `rest` is set."""
        # One byte is found ten times faster than three, and base64 has no dot.
        if len(self._carried) == 2 <= len(chunk) and b"." not in chunk:
            self._carried = chunk[-2:]
            return chunk
        data = self._carried + chunk
        first = data.find(b".")
        if first < 0 or (first := data.find(b"\r\n.", max(first - 2, 0))) < 0:
            self._carried = data[-2:]
            return data[2:]
        if (end := data.find(_END, first)) >= 0:
            self.rest, stop = data[end + len(_END) :], end + 2
        else:
            stop = len(data) - (2 if data.endswith(_END[:4]) else data.endswith(_END[:3]))
            self._carried = data[stop - 2 :]
        if first + 2 >= stop:
            return data[2:stop]
        return data[:stop].replace(b"\r\n.", b"\r\n")[2:]

"""Match mailbox names against the patterns of LIST (RFC 3501 6.3.8). No I/O.

"*" matches anything, and "%" anything but the hierarchy separator. A pattern comes from the client,
so matching never backtracks: one integer has a bit for each offset in the name, and all ways to
match advance together.
"""

from collections.abc import Callable
from functools import partial

_STAR = ord("*")
_PERCENT = ord("%")
_SEPARATOR = ord("/")


def matcher(name: bytes) -> Callable[[bytes], bool]:
    """Return a function that says whether a pattern matches this name."""
    spellings = [name]
    if name.partition(b"/")[0] == b"INBOX":
        spellings.append(b"inbox")  # Only INBOX matches in any case.
    offsets_of: dict[int, int] = {}  # For each byte, bit N is set if the name has it at offset N.
    for spelling in spellings:
        for offset, byte in enumerate(spelling):
            offsets_of[byte] = offsets_of.get(byte, 0) | (1 << offset)
    return partial(_matches, offsets_of, len(name))


def _matches(offsets_of: dict[int, int], name_length: int, pattern: bytes) -> bool:
    end_bit = 1 << name_length
    all_bits = 2 * end_bit - 1
    not_separators = (end_bit - 1) & ~offsets_of.get(_SEPARATOR, 0)
    # Bit N is set if the pattern so far can match the first N bytes of the name.
    reached = 1
    for byte in pattern:
        if byte == _STAR:
            # Set every bit from the lowest one upwards.
            lowest_bit = reached & -reached
            reached = all_bits & ~(lowest_bit - 1)
        elif byte == _PERCENT:
            # In this sum a carry runs from each reached offset up to the next separator, or to the
            # end. The XOR then picks out the bits that the carry went through.
            carried = (reached & not_separators) + not_separators
            reached |= carried ^ not_separators
        else:
            reached = (reached & offsets_of.get(byte, 0)) << 1
            if not reached:
                return False
    return bool(reached & end_bit)

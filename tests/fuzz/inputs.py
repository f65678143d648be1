"""Turn a fuzzer's bytes into choices: what to store, how to damage it, where to cut a stream."""

import os
from contextlib import contextmanager, nullcontext, suppress
from itertools import cycle

from store import DamagedError
from tests.support.mail import noise


class Choices:
    """Once the bytes are used up, every choice is the first."""

    def __init__(self, data):
        self.rest = data

    def take(self, size):
        taken, self.rest = self.rest[:size], self.rest[size:]
        return taken

    def below(self, limit):
        return int.from_bytes(self.take((limit.bit_length() + 7) // 8), "little") % limit

    def among(self, *options):
        return options[self.below(len(options))]

    def content(self):
        """Short, and often repetitive enough to be compressed."""
        return self.take(self.below(12)) * self.among(1, 2, 30)


def random_choices():
    """Seeds for a target that reads all of its input as choices."""
    return [b"", *(noise(size, seed) for size in (40, 120, 400) for seed in range(8))]


def chunks(data, sizes):
    """Cut into pieces of these sizes, in turn."""
    pieces, at, steps = [], 0, cycle(sizes or b"\0")
    while at < len(data):
        pieces.append(data[at : (at := at + next(steps) + 1)])
    return pieces


def damaged(valid, choices, foreign=b""):
    """After up to three accidents. One may bring in bytes of the file `foreign`."""
    data = bytearray(valid)
    for _ in range(choices.below(4)):
        at, size = choices.below(len(data) + 1), choices.among(1, 2, 4, 8, 1 + choices.below(255))
        old = data[at : at + size]
        match choices.among("flip", "set", "fill", "cut", "drop", "add", "copy", "mix"):
            case "flip":
                data[at : at + 1] = [byte ^ 1 << choices.below(8) for byte in old[:1]]
            case "set":
                new = choices.take(min(size, 8))
                data[at : at + len(new)] = new
            case "fill":
                data[at : at + size] = choices.among(b"\0", b"\xff") * size
            case "cut":
                del data[at:]
            case "drop":
                del data[at : at + size]
            case "add":
                data[at:at] = choices.take(min(size, 8))
            case "copy":
                start = choices.below(len(valid) + 1)
                data[at : at + size] = valid[start : start + size].ljust(size)
            case "mix":
                data[at : at + size] = foreign[at : at + size] or old
    return bytes(data)


@contextmanager
def file_of(data):
    """The path of a real file that costs no disk access."""
    with open(os.memfd_create("fuzz"), "wb", buffering=0) as file:
        file.write(data)
        yield f"/proc/self/fd/{file.fileno()}"


def may_refuse(sound):
    """DamagedError is a right answer, but only for bytes that are not sound."""
    return nullcontext() if sound else suppress(DamagedError)

"""The files that Dovecot keeps beside a Maildir: UIDs, keywords and subscriptions."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

from lmtp_deliver.text.files import read_text
from lmtp_deliver.transfer import reading, writing
from lmtp_deliver.transfer.model import TransferError

_UIDLIST, _KEYWORDS, _SUBSCRIPTIONS = "dovecot-uidlist", "dovecot-keywords", "subscriptions"
_INFO = re.compile(r"[:;!]2,([A-Za-z]*)(?:,.*)?$")  # file systems without colons use the others
_MAX_UID = 2**32 - 1


class UidList(NamedTuple):
    uids: dict[str, int]
    uidvalidity: int | None = None
    uidnext: int = 1
    guid: str | None = None


def split_name(name: str) -> tuple[str, str]:
    """The part of a message's file name that never changes, and the letters of its flags."""
    found = _INFO.search(name)
    return (name[: found.start()], found[1]) if found else (name, "")


def _lines(path: Path) -> list[tuple[int, str]]:
    lines = read_text(path).split("\n") if path.is_file() else []
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip()]


def _bad(path: Path, number: int, expected: str) -> TransferError:
    return TransferError(f"{path}, line {number}: expected {expected}; correct or remove the file")


def _write(path: Path, lines: Iterable[str]) -> None:
    with writing.replacing(path, path.with_name(f"dovecot-{path.name}.part")) as file:
        file.writelines(f"{line}\n".encode() for line in lines)
        file.flush()
        os.fsync(file.fileno())  # the next run relies on these files


def read_uidlist(directory: Path) -> UidList:
    if not (lines := _lines(path := directory / _UIDLIST)):
        return UidList({})
    version, *words = lines[0][1].upper().split()
    head = dict(zip("VN", words, strict=False)) if version == "1" else {x[0]: x[1:] for x in words}
    if not re.fullmatch(r"[13] \d{1,10} \d{1,10}", f"{version} {head.get('V')} {head.get('N', 1)}"):
        raise _bad(path, lines[0][0], "a header such as '3 V1700000000 N12'")
    entry = re.compile(r"(\d{1,10})\s+" + ("(.+)" if version == "1" else r"(?:[^:\s]\S*\s+)*:(.+)"))
    uids, last = {}, 0
    for number, line in lines[1:]:
        if not (found := entry.fullmatch(line.strip())) or not last < int(found[1]) < _MAX_UID:
            raise _bad(path, number, f"a UID above {last} and a file name")
        last = uids[split_name(found[2])[0]] = int(found[1])
    uidnext = max(int(head.get("N", 1)), last + 1)
    return UidList(uids, int(head["V"]), uidnext, head.get("G", "").lower() or None)


def write_uidlist(directory: Path, uidlist: UidList) -> None:
    header = f"3 V{uidlist.uidvalidity} N{uidlist.uidnext} G{uidlist.guid}"
    _write(directory / _UIDLIST, [header, *(f"{uid} :{x}" for x, uid in uidlist.uids.items())])


def read_keywords(directory: Path) -> dict[str, str]:
    """By their letters."""
    keywords = {}
    for number, line in _lines(path := directory / _KEYWORDS):
        if not (found := re.fullmatch(r"(\d{1,9})\s+(.+)", line.strip())):
            raise _bad(path, number, "a number and a keyword")
        if int(found[1]) < len(ascii_lowercase):
            keywords[ascii_lowercase[int(found[1])]] = found[2]
    return keywords


def write_keywords(directory: Path, keywords: dict[str, str]) -> None:
    if keywords != read_keywords(directory):
        lines = (f"{ascii_lowercase.index(x)} {keywords[x]}" for x in sorted(keywords))
        _write(directory / _KEYWORDS, lines)


def read_subscriptions(root: Path) -> list[list[str]]:
    """The levels of each name. The old form has the layout's separator, and the new one tabs."""
    if (path := root / _SUBSCRIPTIONS).is_file():
        with path.open("rb") as file:
            if reading.ENVELOPE.match(start := file.read(4096)) and re.search(rb"\n\S+:", start):
                return []  # an mbox of that name
    lines = [line for _, line in _lines(path)]
    if lines and lines[0].split() == ["V", "2"]:
        return [line.split("\t") for line in lines[1:]]
    return [line.split("." if (root / f".{line}").is_dir() else "/") for line in lines]


def write_subscriptions(root: Path, subscribed: Iterable[list[str]]) -> None:
    _write(root / _SUBSCRIPTIONS, ["V\t2", "", *map("\t".join, subscribed)])

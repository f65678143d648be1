"""Read and write the files that Dovecot keeps in a Maildir: UIDs, keywords and subscriptions."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

from lmtp_deliver.text.files import read_text
from lmtp_deliver.transfer import reading, writing
from lmtp_deliver.transfer.report import TransferError

_UIDLIST = "dovecot-uidlist"
_KEYWORDS = "dovecot-keywords"
_SUBSCRIPTIONS = "subscriptions"

# The info at the end of a message's file name, such as ":2,RS". File systems that forbid colons
# have ";" or "!" instead.
_INFO = re.compile(r"[:;!]2,([A-Za-z]*)(?:,.*)?$")
# A line of dovecot-uidlist is "UID NAME" in version 1, and "UID [FIELD]... :NAME" in version 3.
_UIDLIST_ENTRY = {
    "1": re.compile(r"(\d{1,10})\s+(.+)"),
    "3": re.compile(r"(\d{1,10})\s+(?:[^:\s]\S*\s+)*:(.+)"),
}
_NUMBER = re.compile(r"\d{1,10}")
_MAX_UID = 2**32 - 1


class UidList(NamedTuple):
    """The content of a dovecot-uidlist file."""

    uids: dict[str, int]
    """The UID of each message, by the base name of its file."""
    uidvalidity: int | None = None
    uidnext: int = 1
    guid: str | None = None
    """The mailbox's GUID, by which an export recognises a folder that it wrote."""


def split_name(name: str) -> tuple[str, str]:
    """Split a message's file name into its base name, which never changes, and its flag letters."""
    if info := _INFO.search(name):
        return name[: info.start()], info[1]
    return name, ""


def read_uidlist(directory: Path, name: str = _UIDLIST) -> UidList:
    """Read a folder's dovecot-uidlist. If there is none, the result has no UIDVALIDITY."""
    path = directory / name
    lines = _numbered_lines(path)
    if not lines:
        return UidList({})

    header_number, header = lines[0]
    version, fields = _parse_uidlist_header(header)
    uidvalidity = fields.get("V", "")
    uidnext = fields.get("N", "1")
    has_numbers = _NUMBER.fullmatch(uidvalidity) and _NUMBER.fullmatch(uidnext)
    if version not in _UIDLIST_ENTRY or not has_numbers:
        raise _syntax_error(path, header_number, "a header such as '3 V1700000000 N12'")

    uids = {}
    last_uid = 0
    for number, line in lines[1:]:
        entry = _UIDLIST_ENTRY[version].fullmatch(line.strip())
        if not entry or not last_uid < int(entry[1]) < _MAX_UID:
            raise _syntax_error(path, number, f"a UID above {last_uid} and a file name")
        last_uid = int(entry[1])
        base_name, _ = split_name(entry[2])
        uids[base_name] = last_uid
    return UidList(
        uids,
        uidvalidity=int(uidvalidity),
        uidnext=max(int(uidnext), last_uid + 1),
        guid=fields.get("G", "").lower() or None,
    )


def lists_messages(directory: Path) -> bool:
    """Return whether a directory has a dovecot-uidlist with more than its header."""
    return len(_numbered_lines(directory / _UIDLIST)) > 1


def _parse_uidlist_header(line: str) -> tuple[str, dict[str, str]]:
    """Return the version, and the fields by letter: V is UIDVALIDITY, N UIDNEXT and G the GUID."""
    version, *words = line.upper().split()
    if version == "1":  # Version 1 has no letters: "1 UIDVALIDITY UIDNEXT".
        return version, dict(zip("VN", words, strict=False))
    return version, {word[0]: word[1:] for word in words}


def write_uidlist(directory: Path, uidlist: UidList) -> None:
    """Replace a folder's dovecot-uidlist, in version 3."""
    lines = [f"3 V{uidlist.uidvalidity} N{uidlist.uidnext} G{uidlist.guid}"]
    lines.extend(f"{uid} :{base_name}" for base_name, uid in uidlist.uids.items())
    _write_lines(directory / _UIDLIST, lines)


def read_keywords(directory: Path) -> dict[str, str]:
    """Return a folder's keywords, by the letters that stand for them in file names."""
    path = directory / _KEYWORDS
    keywords = {}
    for number, line in _numbered_lines(path):
        entry = re.fullmatch(r"(\d{1,9})\s+(.+)", line.strip())
        if not entry:
            raise _syntax_error(path, number, "a number and a keyword")
        index = int(entry[1])
        if index < len(ascii_lowercase):
            keywords[ascii_lowercase[index]] = entry[2]
    return keywords


def write_keywords(directory: Path, keywords: dict[str, str]) -> None:
    """Replace a folder's dovecot-keywords, unless the file has these keywords already."""
    if keywords == read_keywords(directory):
        return
    lines = (f"{ascii_lowercase.index(letter)} {keywords[letter]}" for letter in sorted(keywords))
    _write_lines(directory / _KEYWORDS, lines)


def read_subscriptions(root: Path) -> list[list[str]]:
    """Return each subscribed name as a list of its levels, still encoded as in a Maildir."""
    path = root / _SUBSCRIPTIONS
    if _is_mbox(path):  # The file is a mail folder that happens to be called "subscriptions".
        return []
    lines = [line for _, line in _numbered_lines(path)]
    if lines and lines[0].split() == ["V", "2"]:  # Version 2 has tabs between the levels.
        return [line.split("\t") for line in lines[1:]]

    # Version 1 has the layout's own separator between the levels.
    subscriptions = []
    for line in lines:
        is_maildir_plus_plus = (root / f".{line}").is_dir()
        subscriptions.append(line.split("." if is_maildir_plus_plus else "/"))
    return subscriptions


def write_subscriptions(root: Path, subscribed: Iterable[list[str]]) -> None:
    """Replace the subscriptions file, in version 2. Each name is a list of encoded levels."""
    lines = ["V\t2", ""]
    lines.extend("\t".join(levels) for levels in subscribed)
    _write_lines(root / _SUBSCRIPTIONS, lines)


def _is_mbox(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(reading.MAX_FROM_LINE)
    has_header_field = re.search(rb"\n\S+:", start)
    return bool(reading.FROM_LINE.match(start) and has_header_field)


def _numbered_lines(path: Path) -> list[tuple[int, str]]:
    """Return the lines that are not blank, with their numbers. An absent file has none."""
    if not path.is_file():
        return []
    lines = read_text(path).split("\n")
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip()]


def _syntax_error(path: Path, number: int, expected: str) -> TransferError:
    return TransferError(f"{path}, line {number}: expected {expected}; correct or remove the file")


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    temporary = path.with_name(f"dovecot-{path.name}.part")
    with writing.replacing(path, temporary) as file:
        file.writelines(f"{line}\n".encode() for line in lines)
        file.flush()
        # Unlike a message's file, this one is trusted by the next run, so it is synced at once.
        os.fsync(file.fileno())

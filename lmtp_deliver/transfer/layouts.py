"""Tell what a file or a directory in a tree is, by the habits of the programs that write them."""

import os
import re
from contextlib import suppress
from enum import Enum, auto
from itertools import islice
from pathlib import Path

from lmtp_deliver.text.files import encoding_of
from lmtp_deliver.transfer import compressed, courier, maildir, names, reading, takeout
from lmtp_deliver.transfer.report import TransferError

_FORMATS_BY_SUFFIX = {".eml": "eml", ".emlx": "eml", ".mbox": "mbox"}
# A file without such a suffix is taken for mail only if one of these fields comes early in it.
_TYPICAL_MAIL_FIELD = re.compile(rb"(?im)^(?:from|received|message-id|subject)[ \t]*:")
_SNIFF_SIZE = 16 << 10
_MAX_FIELD_NAME = 1024
_FILES_SAMPLED = 100
# These files are read elsewhere, are reported elsewhere, or hold nothing that a user would miss.
NEEDS_NO_NOTICE = re.compile(
    r"dovecot(?!-acl|-attributes)[.-].*|subscriptions|maildir(?:folder|size)"
    r"|.*\.(?:msf|sieve|svbin)"
    rf"|{courier.UID_FILE}|{courier.SUBSCRIPTIONS_FILE}|table_of_contents|Info\.plist"
)
# Hidden files in which other programs keep UIDs and subscriptions.
HIDDEN_STATE = re.compile(
    r"\.(?:uidvalidity|mbsyncstate|isyncuidmap\.db|subscriptions|mailboxlist)"
)
MAY_DANGLE = ("lock", ".dovecot.sieve")  # Thunderbird's lock, and a link that `scripts` reads
# KMail keeps the children of folder A in .A.directory.
_KMAIL_CHILDREN = re.compile(r"\.(.+)\.directory")


class Place(Enum):
    """The kind of directory that the walk is in, which decides what becomes of its files."""

    TREE = auto()
    """Files of mail are imported, and any other file gets a notice."""
    DOTTED_TREE = auto()
    """As TREE, but a dot in a directory's name separates levels."""
    MAILDIR = auto()
    """As TREE, but a directory is never Apple Mail's or KMail's."""
    APPLE_MAILBOX = auto()
    """All mail in and below it is one folder's, down to the next directory NAME.mbox."""
    HIDDEN = auto()
    """Files of mail are only named. The directory is searched only for Maildirs."""


def mbox_folder(path: Path, levels: list[str], place: Place) -> str:
    """Return the name of the folder that an mbox in a tree holds."""
    if path.is_file() and takeout.is_takeout(path, reading.unpacked_start(path, _SNIFF_SIZE)):
        return ""  # Its labels name the folders.
    unpacked = compressed.without_suffix(path)
    if place is Place.APPLE_MAILBOX and unpacked.name == "mbox":
        return names.from_tree(levels)
    if _format_by_suffix(path):
        return names.from_tree([*levels, unpacked.stem])
    if "Local Folders" in path.parts:  # Thunderbird uses modified UTF-7 only for IMAP accounts.
        return names.from_tree([*levels, unpacked.name])
    return names.from_mbox_tree([*levels, unpacked.name])


def is_apple_mailbox(directory: Path) -> bool:
    """Return whether a directory NAME.mbox is Apple Mail's, and not just named so."""
    signs = ("mbox", "Info.plist", "table_of_contents", "Messages/*.emlx", "*/Data/**/*.emlx")
    return directory.suffix == ".mbox" and any(any(directory.glob(sign)) for sign in signs)


def has_dotted_folders(directory: Path) -> bool:
    """Return whether offlineimap has written a tree in its default way, with A/B as A.B."""
    if any(directory.glob("*/*/cur")):
        return False
    for messages in (*directory.glob("*/cur"), *directory.glob("*/new")):
        with suppress(OSError), os.scandir(messages) as entries:
            if any(",FMD5=" in entry.name for entry in islice(entries, _FILES_SAMPLED)):
                return True
    return False


def is_emlx(path: Path) -> bool:
    """Return whether a single message is in Apple Mail's format."""
    return compressed.without_suffix(path).suffix.lower() == ".emlx"


def belongs_to_its_maildir(directory: Path) -> bool:
    """Return whether a directory in a Maildir is a part of that, and no folder below it."""
    if directory.name == courier.KEYWORDS_DIRECTORY:
        return not maildir.is_maildir(directory)
    return directory.name in maildir.SUBDIRECTORIES


def without_sbd(directory: Path, levels: list[str]) -> list[str]:
    """Thunderbird keeps the children of folder A in A.sbd. For Dovecot, that is just a name."""
    if (directory / "dovecot-uidlist").exists():
        return levels
    return [level.removesuffix(".sbd") for level in levels[:-1]] + levels[-1:]


def classify_subdirectory(directory: Path, place: Place) -> tuple[list[str], Place]:
    """Return the levels that a subdirectory adds to a folder's name, and its kind of place."""
    name = directory.name
    is_below_an_apple_mailbox = place is Place.APPLE_MAILBOX and directory.suffix == ".mbox"
    if is_below_an_apple_mailbox or (place is Place.TREE and is_apple_mailbox(directory)):
        return [directory.stem], Place.APPLE_MAILBOX
    if place is Place.APPLE_MAILBOX:
        return [], place
    kmail_children = _KMAIL_CHILDREN.fullmatch(name)
    if kmail_children and place is not Place.MAILDIR:
        return [kmail_children[1]], place
    if name.startswith("."):  # In Maildir++, .A.B is the folder A/B.
        return name.removeprefix(".").split("."), Place.HIDDEN
    if place is Place.DOTTED_TREE:
        return name.split("."), Place.TREE
    return [name], place


def is_single_message(file: reading.MailFile) -> bool:
    """Return whether a file of mail is no mbox."""
    if format := _format_by_suffix(file.path):
        return format == "eml"
    return bool(reading.HEADER_FIELD.match(file.read(file.start, _MAX_FIELD_NAME)))


def format_of(path: Path) -> str | None:
    """Return "mbox", "eml" for any single message, or None if the file is not mail."""
    return _format_by_suffix(path) or _format_by_content(path)


def _format_by_suffix(path: Path) -> str | None:
    return _FORMATS_BY_SUFFIX.get(compressed.without_suffix(path).suffix.lower())


def _format_by_content(path: Path) -> str | None:
    """Return "mbox" or "eml", or None if the file is not mail.

    Any other compressed file is an error, since it may be an archive of mail.
    """
    if not path.is_file():
        return None
    format = _format_of_start(reading.unpacked_start(path, _SNIFF_SIZE))
    with path.open("rb") as file:
        if not format and compressed.is_packed(file.read(compressed.MAGIC_SIZE)):
            raise TransferError(f"{path}, line 1: it is a compressed archive; unpack it first")
    return format


def _format_of_start(start: bytes) -> str | None:
    start = start.decode(encoding_of(start), "replace").lstrip().encode()
    if not (_TYPICAL_MAIL_FIELD.search(start) or takeout.has_labels(start)):
        return None
    if reading.FROM_LINE.match(start):
        return "mbox"
    if reading.HEADER_FIELD.match(start):
        return "eml"
    return None

"""Read and write Maildir folders, with Dovecot's UIDs and keywords."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import courier, dovecot, header_flags, names, reading, writing
from lmtp_deliver.transfer.dovecot import UidList, split_name
from lmtp_deliver.transfer.history import key_of
from lmtp_deliver.transfer.model import BLOCK_SIZE, SourceFolder, SourceMessage
from lmtp_deliver.transfer.report import Report, TransferError
from store import Account, DamagedError, Mailbox, Message

SUBDIRECTORIES = ("cur", "new", "tmp")
_SYSTEM_FLAGS = {
    "D": "\\Draft",
    "F": "\\Flagged",
    "R": "\\Answered",
    "S": "\\Seen",
    "T": "\\Deleted",
}
# Matches what _base_name() returns.
_EXPORTED_NAME = re.compile(r"-?\d+\.U\d+G[0-9a-f]{32}\.lmtp-deliver,S=(?P<size>\d+)")
_TIME_IN_A_NAME = re.compile(r"(\d{9,10})[._]")
_TIME_TO_WRITE = timedelta(hours=1)
_SYNCED_NAME = re.compile(r",U=\d")  # as mbsync and offlineimap name a file
_TIME_TO_SYNC = timedelta(days=1)
_FIRST_YEAR_OF_MAIL = 1980  # An earlier date comes from a clock that was never set.
_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x1a]")


class _MessageFile(NamedTuple):
    uid: int | None
    subdirectory: str
    name: str


def is_maildir(directory: Path) -> bool:
    """Return whether a directory is a Maildir folder.

    cur/ may be absent, because archives drop empty directories. new/ alone is no proof, because a
    tree of other files may have a folder of that name, so its file names decide.
    """
    if (directory / "cur").is_dir():
        return True
    return any(
        path.suffix.lower() not in (".eml", ".mbox") and path.is_file()
        for path in (directory / "new").glob("[0-9]*.*")
    )


def _list_files(directory: Path) -> Iterator[tuple[str, str]]:
    """Yield the subdirectory and the name of each message's file."""
    # new/ comes first, so that a file is not missed if a mail reader moves it to cur/ meanwhile.
    for subdirectory in ("new", "cur"):
        if not (directory / subdirectory).is_dir():
            continue
        with os.scandir(directory / subdirectory) as entries:
            for entry in entries:
                if not entry.name.startswith((".", "dovecot")) and not entry.is_dir():
                    yield subdirectory, entry.name


# Import


def read(directory: Path, name: str, report: Report) -> SourceFolder:
    """List a Maildir folder for import into the mailbox `name`. No message is opened yet."""
    uidlist = dovecot.read_uidlist(directory)
    if uidlist.uidvalidity is None:
        uidlist = courier.read_uidlist(directory)
    keywords_by_file = courier.read_keywords(directory, report)
    keywords = dovecot.read_keywords(directory)
    if len(keywords) == len(ascii_lowercase):
        report.notify(f"{directory}: all 26 keyword letters are in use; any further ones are lost")

    files = []
    letters_used: set[str] = set()
    for subdirectory, file_name in _list_files(directory):
        base_name, letters = split_name(file_name)
        letters_used.update(letters)
        # If two files have the same base name, only the first gets its UID.
        uid = uidlist.uids.pop(base_name, None)
        files.append(_MessageFile(uid, subdirectory, file_name))
    files.sort(key=_import_order)

    flags_by_letter = _SYSTEM_FLAGS | {"P": "$Forwarded"} | keywords
    unknown = "".join(sorted(letters_used - flags_by_letter.keys()))
    if unknown:
        report.notify(f"{directory}: no flag or keyword has the letters {unknown}")

    def messages() -> Iterator[SourceMessage]:
        real_path = os.path.realpath(directory)
        base_names = Counter[str]()
        for file in files:
            path = directory / file.subdirectory / file.name
            base_name, letters = split_name(file.name)
            flags = [flags_by_letter[letter] for letter in letters if letter in flags_by_letter]
            flags += keywords_by_file.get(base_name, [])
            if _is_thunderbirds(path):
                with report.catching(OSError):
                    header = reading.header_in(reading.unpacked_start(path, BLOCK_SIZE))
                    flags += header_flags.of_thunderbird(header)
            chunks = partial(_chunks, path, report)
            received = _received(path)
            base_names[base_name] += 1  # Two files may have the same, though they should not.
            key = key_of(
                real_path, base_name, base_names[base_name], received and received.timestamp()
            )
            yield SourceMessage(str(path), chunks, received, flags, file.uid, key=key)

    return SourceFolder(
        name,
        str(directory),
        messages(),
        len(files),
        uidlist.uidvalidity,
        uidlist.uidnext,
        has_keys=True,
    )


def _import_order(file: _MessageFile) -> tuple[int, object]:
    """Sort files with a UID first, by that UID, and then the others by name."""
    if file.uid:
        return 0, file.uid
    return 1, reading.natural_order(file.name)


def _is_thunderbirds(path: Path) -> bool:
    return path.suffix == ".eml" and path.is_file()


def _received(path: Path) -> datetime | None:
    """Return the file's time, or the time in its name if that is much earlier.

    A copy may have given the file a new time. The name is not always better: a migration names old
    mail by the day of the move, and keeps the true time on the file. mbsync and offlineimap put the
    time of the download in both.
    """
    modified = reading.mtime(path)
    if modified and _SYNCED_NAME.search(path.name) and path.is_file():
        arrived = _arrival_by_header(path)
        if arrived and arrived.year >= _FIRST_YEAR_OF_MAIL and modified - arrived > _TIME_TO_SYNC:
            return arrived
    in_the_name = _TIME_IN_A_NAME.match(path.name)
    if not (modified and in_the_name):
        return modified
    saved = datetime.fromtimestamp(int(in_the_name[1]), UTC)
    return saved if modified > saved + _TIME_TO_WRITE else modified


def _arrival_by_header(path: Path) -> datetime | None:
    """Return the time in the newest Received field, or else that in Date."""
    try:
        header = reading.header_in(reading.unpacked_start(path, BLOCK_SIZE))
    except (OSError, TransferError):
        return None  # That is reported when the message is read.
    _, _, stamped = reading.field_value(header, "received").rpartition(";")
    return reading.parse_date(stamped) or reading.parse_date(reading.field_value(header, "date"))


def _chunks(path: Path, report: Report) -> Iterator[bytes]:
    if path.exists() and not path.is_file():
        raise TransferError(f"{path}: not a regular file")
    exported = _EXPORTED_NAME.match(path.name)
    # Our export writes a message's very bytes, whatever they look like.
    is_ours = exported and path.stat().st_size == int(exported["size"])
    chunks = reading.raw_chunks(path) if is_ours else reading.unpacked_chunks(path)
    start = next(chunks, b"")
    if (from_line := reading.FROM_LINE.match(start)) and _is_thunderbirds(path):
        start = start[from_line.end() :]
    header = reading.header_in(start)
    has_field = any(reading.HEADER_FIELD.match(line) for line in header.split(b"\n")[:2])
    if not (has_field or is_ours) and _CONTROL_BYTE.search(header):
        raise TransferError(f"{path}: not a message; it may be encrypted or damaged")
    if not has_field:
        report.notify(f"{path}: it has no header, and is taken as it is")
    yield start
    yield from chunks


# Export


def begin_export(account: Account, root: Path, layout: str) -> None:
    """Mark `root` as an export of this account, and write the subscriptions.

    Raises TransferError, with nothing written, if `root` holds a Maildir from elsewhere.
    """
    inbox = account.mailbox()
    _previously_exported_files(root, inbox)  # This raises if the INBOX folder is not ours.
    is_first_export = not dovecot.read_uidlist(root).guid
    if is_first_export:
        if dovecot.read_subscriptions(root) or _has_maildir_below(root):
            raise TransferError(f"{root} holds another Maildir's folders; choose another directory")
        # The GUID is written before anything else, so that the next run recognises the directory
        # even if this one is interrupted.
        dovecot.write_uidlist(root, UidList({}, inbox.uidvalidity, guid=inbox.guid))
    subscribed = (names.to_maildir(name, layout) for name in account.subscriptions())
    dovecot.write_subscriptions(root, subscribed)


def _has_maildir_below(root: Path) -> bool:
    directories = (Path(directory) for directory, _, _ in os.walk(root))
    return any(directory != root and is_maildir(directory) for directory in directories)


def write(
    mailbox: Mailbox,
    with_progress: Callable[[Iterable[Message]], Iterable[Message]],
    root: Path,
    layout: str,
    report: Report,
) -> list[Path]:
    """Bring a mailbox's folder up to date, and return the files of messages that have left it.

    The caller passes those files to remove_stale(). Raises TransferError if the folder holds
    anything but an earlier export of this mailbox.
    """
    directory = root / names.maildir_path(mailbox.name, layout)
    old_files = _previously_exported_files(directory, mailbox)
    if "\\" in directory.relative_to(root).as_posix():
        advice = "Dovecot needs its listescape plugin for this name"
        report.notify(f"{mailbox.name} is written as {directory}; {advice}")

    messages: dict[str, Message] = {}
    with report.catching(DamagedError):
        for message in mailbox.messages():
            messages[_base_name(message)] = message

    for subdirectory in SUBDIRECTORIES:
        writing.make_directory(directory / subdirectory)
    # The uidlist precedes the messages, since the next run refuses files that come without one.
    uids = {base_name: message.uid for base_name, message in messages.items()}
    uidnext = mailbox.status().uidnext
    dovecot.write_uidlist(directory, UidList(uids, mailbox.uidvalidity, uidnext, mailbox.guid))
    letters_by_flag = _assign_letters(directory, messages.values(), report)

    for message in with_progress(messages.values()):
        base_name = _base_name(message)
        letters = "".join(sorted(letters_by_flag.get(flag.lower(), "") for flag in message.flags))
        path = directory / "cur" / f"{base_name}:2,{letters}"
        old_path = old_files.pop(base_name, path)
        if old_path != path:  # The flags have changed since the last export.
            old_path.replace(path)
        writing.write_message(message, path, directory / "tmp" / base_name, report)
    return list(old_files.values())


def remove_stale(stale_files: list[Path], report: Report) -> None:
    """Remove the files of messages that have left their mailboxes, unless the run had a problem.

    A message may have moved to a mailbox whose export failed. Its old file is then the only copy
    in the Maildir.
    """
    if report.problems:
        if stale_files:
            kept = format_count(len(stale_files), "old file")
            report.notify(f"kept {kept} until an export has no problem")
        return
    for path in stale_files:
        path.unlink(missing_ok=True)
        report.removed += 1


def _base_name(message: Message) -> str:
    received = int(message.received.timestamp())
    return f"{received}.U{message.uid}G{message.guid}.lmtp-deliver,S={message.size}"


def _previously_exported_files(directory: Path, mailbox: Mailbox) -> dict[str, Path]:
    """Return the folder's files by base name. Raise unless it is unused or this mailbox's."""
    files = {}
    for subdirectory, name in _list_files(directory):
        base_name, _ = split_name(name)
        files[base_name] = directory / subdirectory / name
    uidlist = dovecot.read_uidlist(directory)
    is_in_use = bool(files) or uidlist.uidvalidity is not None
    is_ours = uidlist.guid == mailbox.guid and all(map(_EXPORTED_NAME.fullmatch, files))
    if is_in_use and not is_ours:
        raise TransferError(
            f"{directory} holds mail or UIDs from no export of this {mailbox.name}; "
            "choose another directory"
        )
    return files


def _assign_letters(directory: Path, messages: Iterable[Message], report: Report) -> dict[str, str]:
    """Write dovecot-keywords, and return the letter of each flag, by its name in lower case.

    A keyword keeps the letter that it had in an earlier export. There are only 26 letters, so the
    free ones go to the commonest keywords first.
    """
    uses = Counter(
        flag for message in messages for flag in sorted(message.flags) if flag[0] != "\\"
    )
    old_keywords = dovecot.read_keywords(directory)
    keywords = {letter: keyword for letter, keyword in old_keywords.items() if keyword in uses}

    new_keywords = [word for word, _ in uses.most_common() if word not in keywords.values()]
    free_letters = [letter for letter in ascii_lowercase if letter not in keywords]
    keywords.update(zip(free_letters, new_keywords, strict=False))
    if left_out := new_keywords[len(free_letters) :]:
        report.add_problem(
            f"{directory}: a Maildir holds only 26 keywords; left out: {' '.join(left_out)}"
        )

    dovecot.write_keywords(directory, keywords)
    return {flag.lower(): letter for letter, flag in (_SYSTEM_FLAGS | keywords).items()}

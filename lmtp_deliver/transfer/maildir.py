"""One Maildir folder, with Dovecot's UIDs and keywords."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from string import ascii_lowercase

from lmtp_deliver.text.display import counted
from lmtp_deliver.transfer import dovecot, names, reading, writing
from lmtp_deliver.transfer.dovecot import UidList, split_name
from lmtp_deliver.transfer.model import Folder, Item, Report, TransferError
from store import Account, DamagedError, Mailbox, Message

PARTS = ("cur", "new", "tmp")
_FLAGS = {"D": "\\Draft", "F": "\\Flagged", "R": "\\Answered", "S": "\\Seen", "T": "\\Deleted"}
_OWN_NAME = re.compile(r"-?\d+\.U\d+G[0-9a-f]{32}\.lmtp-deliver,S=\d+")


def is_maildir(directory: Path) -> bool:
    """Archives drop empty directories, and a tree of other files may have a folder `new`."""
    if (directory / "cur").is_dir():
        return True
    files = (directory / "new").glob("[0-9]*.*")
    return any(x.suffix.lower() not in (".eml", ".mbox") and x.is_file() for x in files)


def _files(directory: Path) -> Iterator[tuple[str, str]]:
    # new/ comes first, since a reader moves files from there to cur/.
    for part in ("new", "cur"):
        if (directory / part).is_dir():
            with os.scandir(directory / part) as entries:
                for entry in entries:
                    if not entry.name.startswith((".", "dovecot")) and not entry.is_dir():
                        yield part, entry.name


def read(directory: Path, name: str, report: Report) -> Folder:
    uids, uidvalidity, uidnext, _ = dovecot.read_uidlist(directory)
    keywords = dovecot.read_keywords(directory)
    if len(keywords) == len(ascii_lowercase):
        report.tell(f"{directory}: all 26 keyword letters are in use; any further ones are lost")
    files = [(uids.pop(split_name(x)[0], None), part, x) for part, x in _files(directory)]
    files.sort(key=lambda file: (not file[0], file[0] or reading.in_order(file[2])))
    meanings = _FLAGS | {"P": "$Forwarded"} | keywords
    if unknown := {x for *_, file in files for x in split_name(file)[1]} - meanings.keys():
        report.tell(f"{directory}: no flag or keyword has the letters {''.join(sorted(unknown))}")
    items = (_item(directory / part / file, uid, meanings) for uid, part, file in files)
    return Folder(name, items, len(files), uidvalidity, uidnext)


def _item(path: Path, uid: int | None, meanings: dict[str, str]) -> Item:
    flags = [meanings[letter] for letter in split_name(path.name)[1] if letter in meanings]
    return Item(str(path), partial(_content, path), reading.modified(path), flags, uid)


def _content(path: Path) -> Iterator[bytes]:
    if path.exists() and not path.is_file():
        raise TransferError(f"{path}: not a regular file")
    for number, chunk in enumerate(reading.exact(path)):
        if not number:
            reading.refuse_compressed(path, chunk)
        yield chunk


def begin(account: Account, root: Path, layout: str) -> None:
    """Write the subscriptions, unless the Maildir is somebody else's."""
    _earlier_files(root, inbox := account.mailbox())
    if not dovecot.read_uidlist(root).guid:
        folders = (Path(directory) for directory, *_ in os.walk(root))
        if dovecot.read_subscriptions(root) or any(x != root and is_maildir(x) for x in folders):
            raise TransferError(f"{root} holds another Maildir's folders; choose another directory")
        # This comes first, so that the next run knows an interrupted export for its own.
        dovecot.write_uidlist(root, UidList({}, inbox.uidvalidity, guid=inbox.guid))
    subscribed = (names.to_maildir(name, layout) for name in account.subscriptions())
    dovecot.write_subscriptions(root, subscribed)


def write(
    mailbox: Mailbox,
    progress: Callable[[Iterable[Message]], Iterable[Message]],
    root: Path,
    layout: str,
    report: Report,
) -> list[Path]:
    """Update the folder, unless it is another's. Gives the files of messages that have left."""
    directory = root / names.maildir_path(mailbox.name, layout)
    stale = _earlier_files(directory, mailbox)
    if "\\" in directory.relative_to(root).as_posix():
        advice = "Dovecot needs its listescape plugin for this name"
        report.tell(f"{mailbox.name} is written as {directory}; {advice}")
    messages = dict[str, Message]()
    with report.going_on(DamagedError):
        for message in mailbox.messages():
            messages[_base_name(message)] = message
    for part in PARTS:
        writing.make_directory(directory / part)
    uids = {base: message.uid for base, message in messages.items()}
    uidnext = mailbox.status().uidnext
    dovecot.write_uidlist(directory, UidList(uids, mailbox.uidvalidity, uidnext, mailbox.guid))
    letters = _letters(directory, messages.values(), report)
    for message in progress(messages.values()):
        info = "".join(sorted(letters.get(flag.lower(), "") for flag in message.flags))
        path = directory / "cur" / f"{(base := _base_name(message))}:2,{info}"
        if (earlier := stale.pop(base, path)) != path:
            earlier.replace(path)
        writing.write_message(message, path, directory / "tmp" / base, report)
    return list(stale.values())


def remove(stale: list[Path], report: Report) -> None:
    """A message may have left for a mailbox whose export failed. Its old file is then the last."""
    if not report.problems:
        for path in stale:
            path.unlink(missing_ok=True)
            report.removed += 1
    elif stale:
        report.tell(f"kept {counted(len(stale), 'old file')} until an export has no problem")


def _base_name(message: Message) -> str:
    received = int(message.received.timestamp())
    return f"{received}.U{message.uid}G{message.guid}.lmtp-deliver,S={message.size}"


def _earlier_files(directory: Path, mailbox: Mailbox) -> dict[str, Path]:
    files = {split_name(name)[0]: directory / part / name for part, name in _files(directory)}
    uidlist = dovecot.read_uidlist(directory)
    in_use = files or uidlist.uidvalidity is not None
    if in_use and not (uidlist.guid == mailbox.guid and all(map(_OWN_NAME.fullmatch, files))):
        raise TransferError(
            f"{directory} holds mail or UIDs from no export of this {mailbox.name}; "
            "choose another directory"
        )
    return files


def _letters(directory: Path, messages: Iterable[Message], report: Report) -> dict[str, str]:
    """For each flag, in lower case. A keyword keeps its letter, and the commonest come first."""
    used = Counter(flag for each in messages for flag in sorted(each.flags) if flag[0] != "\\")
    keywords = {x: word for x, word in dovecot.read_keywords(directory).items() if word in used}
    waiting = [word for word, _ in used.most_common() if word not in keywords.values()]
    free = [letter for letter in ascii_lowercase if letter not in keywords]
    keywords.update(zip(free, waiting, strict=False))
    if lost := waiting[len(free) :]:
        report.fail(f"{directory}: a Maildir holds only 26 keywords; left out: {' '.join(lost)}")
    dovecot.write_keywords(directory, keywords)
    return {flag.lower(): letter for letter, flag in (_FLAGS | keywords).items()}

"""Find the folders in a file or a directory tree."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from lmtp_deliver.transfer import (
    courier,
    dovecot,
    eml,
    emlx,
    layouts,
    maildir,
    mbox,
    names,
    reading,
    scripts,
    thunderbird,
)
from lmtp_deliver.transfer.layouts import Place
from lmtp_deliver.transfer.model import Source, SourceFolder, SourceMessage
from lmtp_deliver.transfer.report import Report, TransferError


@contextmanager
def open_source(paths: Sequence[Path], mailbox: str, report: Report) -> Iterator[Source]:
    """Walk the directories, and give what they hold. What cannot be read is reported."""
    yield _FileSource(paths, mailbox, report)


class _FileSource(Source):
    def __init__(self, paths: Sequence[Path], mailbox: str, report: Report) -> None:
        super().__init__(mailbox)
        self._report = report
        real_paths = sorted(map(os.path.realpath, paths))
        self._id_if_maildir = "\0".join([*real_paths, self.top_mailbox])
        for path in paths:
            with report.catching(OSError):
                self._add_path(path)

    def _add_path(self, path: Path) -> None:
        # Unlike is_dir(), stat() raises for a path that does not exist.
        if not stat.S_ISDIR(path.stat().st_mode):
            self._add_files(self.destination(""), [path])
            return
        if thunderbird.is_profile(path):
            for account in thunderbird.accounts_in(path, self._report):
                with self._report.catching(OSError):
                    self._walk(account, levels=[account.name], ancestors=(), place=Place.TREE)
            return
        place = Place.TREE
        if layouts.is_apple_mailbox(path):
            place = Place.APPLE_MAILBOX
        elif layouts.has_dotted_folders(path):
            place = Place.DOTTED_TREE
            self._report.notify(f"{path}: offlineimap has written it, so A.B is read as A/B")
        self._walk(path, levels=[], ancestors=(), place=place)
        for levels in dovecot.read_subscriptions(path) or courier.read_subscriptions(path):
            self.has_subscriptions = True
            self.subscriptions.append(self.destination(names.from_maildir(levels)))
        # Scripts name their mailboxes, and would not fit mail that goes below another one.
        if self.top_mailbox == "INBOX" and not self.scripts.sources:
            is_maildir = maildir.is_maildir(path)
            self.scripts = scripts.find(path, is_maildir=is_maildir, report=self._report)

    def _walk(
        self, directory: Path, levels: list[str], ancestors: tuple[Path, ...], place: Place
    ) -> None:
        """Add the folders in and below a directory.

        `levels` is the directory's folder name, still escaped. `ancestors` are the real paths of
        the directories above, by which a loop of symbolic links is found.
        """
        real_path = directory.resolve()
        if real_path in ancestors:
            raise TransferError(f"{directory}: a link leads back to {real_path}")
        entries = sorted(directory.iterdir(), key=lambda path: reading.natural_order(path.name))

        files, subdirectories = self._tell_apart(entries)

        is_maildir = maildir.is_maildir(directory)
        if is_maildir:
            place = Place.MAILDIR
            name = self.destination(names.from_maildir(layouts.without_sbd(directory, levels)))
            self.id = self._id_if_maildir
            self.folders[name].append(partial(maildir.read, directory, name, self._report))
        elif dovecot.lists_messages(directory):
            self._report.add_problem(f"{directory}: it has a list of UIDs, but its cur/ is missing")

        if place is Place.TREE and levels and not entries:
            # An empty directory stands for an empty mailbox.
            self._add_files(self.destination(names.from_tree(levels)), [])
        elif place is Place.HIDDEN:
            self._name_hidden_mail(files)
        else:
            self._add_mail_files(files, levels, place)

        for child in subdirectories:
            with self._report.catching(OSError):
                if is_maildir and layouts.belongs_to_its_maildir(child):
                    continue
                if place is Place.APPLE_MAILBOX and child.name == "Attachments":
                    self._report.notify(f"{child}: passed over; these files are no messages")
                elif not scripts.has_only_scripts(child):
                    child_levels, child_place = layouts.classify_subdirectory(child, place)
                    self._walk(child, levels + child_levels, (*ancestors, real_path), child_place)

    def _tell_apart(self, entries: list[Path]) -> tuple[list[Path], list[Path]]:
        """Return the files and the directories. What cannot be reached might be a folder."""
        files = []
        directories = []
        for path in entries:
            try:
                # Path.is_dir() would say False to a link that leads nowhere, and hide the error.
                is_directory = stat.S_ISDIR(path.stat().st_mode)
            except OSError as error:
                if path.name not in layouts.MAY_DANGLE:
                    self._report.add_problem(f"{path}: not imported: {error.strerror}")
                continue
            if is_directory:
                directories.append(path)
            else:
                files.append(path)
        return files, directories

    def _add_mail_files(self, files: list[Path], levels: list[str], place: Place) -> None:
        """Add each mbox of a directory as a folder, and all its single messages as one more."""
        single_messages = []
        for path in files:
            with self._report.catching(OSError):
                is_hidden = path.name.startswith(".")
                if is_hidden and not layouts.HIDDEN_STATE.fullmatch(path.name):
                    self._name_hidden_mail([path])
                    continue
                if path.suffix == ".msf":
                    notice = "flags and tags that are only in .msf files are left behind"
                    self._report.notify_once(str(path), notice)
                format = layouts.format_of(path)
                if format == "mbox":
                    self._add_files(
                        self.destination(layouts.mbox_folder(path, levels, place)), [path]
                    )
                elif format == "eml":
                    single_messages.append(path)
                elif not layouts.NEEDS_NO_NOTICE.fullmatch(path.name):
                    self._report.notify(f"{path}: passed over, since it is not mail")
        if single_messages:
            self._add_files(self.destination(names.from_tree(levels)), single_messages)

    def _name_hidden_mail(self, files: list[Path]) -> None:
        """Hidden files are not imported, but one that is mail must not go unnoticed."""
        for path in files:
            with suppress(OSError, TransferError):
                if layouts.format_of(path):
                    self._report.notify(
                        f"{path}: passed over, since it is hidden; import it by name"
                    )

    def _add_files(self, mailbox: str, paths: list[Path]) -> None:
        # A lone file may be an mbox, with any number of messages.
        total = None if len(paths) == 1 else len(paths)
        origin = str(paths[0] if len(paths) == 1 else paths[0].parent) if paths else mailbox
        messages = self._read_files(paths)
        self.folders[mailbox].append(partial(SourceFolder, mailbox, origin, messages, total))

    def _read_files(self, paths: list[Path]) -> Iterator[SourceMessage]:
        for path in paths:
            with self._report.catching(OSError):
                if message := eml.read_if_exported(path):
                    yield message
                    continue
                with reading.open_mail_file(path) as file:
                    if layouts.is_emlx(path):
                        yield emlx.read(file, self._report)
                    elif layouts.is_single_message(file):
                        yield eml.read(file)
                    else:
                        yield from map(self._with_destinations, mbox.read(file, self._report))

    def _with_destinations(self, message: SourceMessage) -> SourceMessage:
        return message._replace(mailboxes=[self.destination(name) for name in message.mailboxes])

"""List a server's folders, and give each a mailbox here."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial

from imapclient import IMAPClient

from lmtp_deliver.transfer.model import Source, SourceFolder
from lmtp_deliver.transfer.remote.connection import Connection, Login
from lmtp_deliver.transfer.remote.listing import Listed, decode, list_all
from lmtp_deliver.transfer.remote.messages import RemoteFolder
from lmtp_deliver.transfer.report import Report, SourceLostError, TransferError
from store import InvalidError, mailbox_name

_HOLDS_NO_MAIL = {b"\\noselect", b"\\nonexistent"}
_REPEATS_OTHER_FOLDERS = {b"\\all", b"\\flagged", b"\\important"}
_NOT_IN_A_LEVEL = re.compile(r"[/\x00-\x1f\x7f-\x9f\u2028\u2029]|^\.{0,2}$")


@contextmanager
def open_source(login: Login, mailbox: str, report: Report) -> Iterator[Source]:
    """Log in, and give the account's folders. `mailbox` is as for any Source."""
    with closing(Connection(login, report)) as connection:
        try:
            source = _RemoteSource(connection, login, mailbox, report)
        except TransferError as error:
            raise SourceLostError(f"{login.address}: cannot list the folders: {error}") from None
        yield source


class _RemoteSource(Source):
    is_remote = True

    def __init__(self, connection: Connection, login: Login, mailbox: str, report: Report) -> None:
        super().__init__(mailbox)
        self.id = f"imap://{login.user}@{login.address}/{self.top_mailbox}"
        self.has_subscriptions = True
        self._connection = connection
        self._login = login
        self._report = report
        self._own_prefix, self._foreign_prefixes = connection.run(_namespaces)
        self._mailbox_of: dict[bytes, str] = {}
        self._taken: set[str] = set()
        for folder in self._own_folders():
            self._add(folder)
        for folder in connection.run(partial(list_all, command="lsub")):
            if folder.raw_name in self._mailbox_of and not folder.attributes & _HOLDS_NO_MAIL:
                self.subscriptions.append(self._mailbox_of[folder.raw_name])

    def _own_folders(self) -> list[Listed]:
        listed = self._connection.run(partial(list_all, command="list"))
        # Every account has an INBOX, but not every server lists it.
        folders = {b"INBOX": Listed(b"INBOX", "INBOX", "", set())}
        for folder in listed:
            if folder.attributes & _HOLDS_NO_MAIL:
                continue
            if f"{folder.name}{folder.separator}".startswith(self._foreign_prefixes):
                self._report.notify(f"{folder.name}: passed over, since it is shared by others")
                continue
            if folder.attributes & _REPEATS_OTHER_FOLDERS:
                self._report.notify(f"{folder.name}: it may repeat the mail of other folders")
            folders[folder.raw_name] = folder
        # A name that can stay as it is comes first, so that no changed name takes its place.
        return sorted(folders.values(), key=lambda x: (self._needs_a_change(x), _order(x)))

    def _levels(self, folder: Listed) -> list[str]:
        """Courier and Cyrus keep all folders below INBOX, and call that their namespace."""
        name = folder.name.removeprefix(self._own_prefix) or folder.name
        return name.split(folder.separator) if folder.separator else [name]

    def _needs_a_change(self, folder: Listed) -> bool:
        return any(map(_NOT_IN_A_LEVEL.search, self._levels(folder)))

    def _add(self, folder: Listed) -> None:
        levels = self._levels(folder)
        wanted = self.destination("/".join(_NOT_IN_A_LEVEL.sub("_", level) for level in levels))
        mailbox = wanted
        while _canonical(mailbox) in self._taken:  # Two folders cannot keep their UIDs in one.
            mailbox += "_"
        self._taken.add(_canonical(mailbox))
        if mailbox != wanted or self._needs_a_change(folder):
            self._report.notify(f"{folder.name}: its name here is {mailbox}")
        self._mailbox_of[folder.raw_name] = mailbox
        self.folders[mailbox].append(partial(self._open, folder, mailbox))

    def _open(self, folder: Listed, mailbox: str) -> SourceFolder:
        remote = RemoteFolder(self._connection, folder, self._login.has_exact_sizes, self._report)
        try:
            return remote.open(mailbox)
        except TransferError as error:
            problem = f"{folder.name}: not imported: {error}"
        if self._login.master_user and folder.name == "INBOX":
            problem += "; if Dovecot has ACLs, the master user needs 'plugin { acl_user = %u }'"
        raise TransferError(problem)

    def count(self) -> int:
        """Return the number of messages."""
        total = 0
        for raw_name in self._mailbox_of:
            with suppress(TransferError):
                total += self._connection.examine(raw_name).get(b"EXISTS", 0)
        return total


def _namespaces(client: IMAPClient) -> tuple[str, tuple[str, ...]]:
    """Return the prefix that all of the user's own folders have, and those of shared folders."""
    if not client.has_capability("NAMESPACE"):
        return "", ()
    personal, others, shared = (
        [decode(prefix) for prefix, _ in namespaces or ()] for namespaces in client.namespace()
    )
    own_prefix = personal[0] if personal and "" not in personal else ""
    # A shared namespace without a prefix, as in Cyrus, cannot be told from the user's own.
    return own_prefix, tuple(filter(None, others + shared))


def _canonical(name: str) -> str:
    try:
        return mailbox_name(name)
    except InvalidError:  # The importer reports that.
        return name


def _order(folder: Listed) -> tuple[bool, str]:
    return folder.name != "INBOX", folder.name

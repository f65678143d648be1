"""Copy to an account what it lacks of a source, so that an import can be repeated at any time."""

from lmtp_deliver.text.display import format_count
from lmtp_deliver.transfer import history, mirror
from lmtp_deliver.transfer.history import History
from lmtp_deliver.transfer.matching import Matcher, Recognition, Whereabouts
from lmtp_deliver.transfer.model import Source, SourceFolder, SourceOpener
from lmtp_deliver.transfer.report import Report
from lmtp_deliver.transfer.saving import MailboxSaver, open_or_create
from store import Account, DamagedError, InvalidError, NotFoundError, Store, mailbox_name

_NO_HISTORY = (
    "some of this mail was here already, but not from this source, so --mirror will never remove "
    "it; if it was imported, give the same host, port and login, or path, as then"
)
_NOT_MIRRORED = "only Maildirs and servers are mirrored; from other files, mail is just added"


def run(store: Store, account: Account, source: Source, report: Report) -> None:
    """Import every folder of the source, and then its subscriptions.

    Trouble with the source, a bad mailbox name and a damaged mailbox are reported and skipped.
    Other trouble with the store is raised.
    """
    with history.writing(account, source.id) as known:
        _Pass(store, account, source, known, report, is_mirror=False).run()


def run_mirror(
    store: Store, account: Account, source: Source, reopen: SourceOpener, report: Report
) -> None:
    """As run(), and also give the imported messages the source's flags, and follow its removals."""
    with history.writing(account, source.id) as known:
        listing = _Pass(store, account, source, known, report, is_mirror=True).run()
        mirror.follow_subscriptions(account, source, known, report)
        if not mirror.has_removals(known, listing):
            return
        if not report.problems:
            # A message that moved while the folders were listed may have been in none of the lists.
            # So the source is gone through again, and only what is absent both times is removed.
            with report.repeating() as second_report, reopen(second_report) as second_source:
                second = _Pass(store, account, second_source, known, second_report, is_mirror=True)
                for name, keys in second.run().items():
                    listing.setdefault(name, set()).update(keys)
        mirror.follow_removals(account, known, listing, report)


class _Pass:
    """One pass through all folders of a source."""

    def __init__(
        self,
        store: Store,
        account: Account,
        source: Source,
        known: History,
        report: Report,
        *,
        is_mirror: bool,
    ) -> None:
        self._store = store
        self._account = account
        self._source = source
        self._history = known
        self._report = report
        self._is_mirror = is_mirror
        self._only_adds_new_mail = source.is_remote and not is_mirror
        """Whether moves and deletions made here are left alone. An import of files undoes them."""
        self._whereabouts = None if is_mirror else Whereabouts(account)
        self._listing: mirror.Listing = {}

    def run(self) -> mirror.Listing:
        """Import the folders, and return the keys that a mirror has seen in them."""
        is_first_run = not self._history.mailboxes
        for name in self._source.folders:
            with self._report.catching(InvalidError, DamagedError):
                self._import_mailbox(name)
        needs_history = self._source.is_remote or (self._is_mirror and self._source.id)
        if is_first_run and needs_history and self._report.already_present:
            self._report.notify(_NO_HISTORY)
        for name in self._source.subscriptions:
            try:
                self._subscribe(name)
            except (NotFoundError, InvalidError):
                self._report.notify(f"{name}: not subscribed, since there is no such mailbox")
        return self._listing

    def _subscribe(self, name: str) -> None:
        known = self._history.mailboxes.get(mailbox_name(name))
        if known and known.was_subscribed and self._only_adds_new_mail:
            return
        self._account.subscribe(name)
        if known and not known.was_subscribed:
            known.was_subscribed = True
            self._history.record(mailbox_name(name), {})

    def _import_mailbox(self, name: str) -> None:
        folders = list(self._source.open_folders(name, self._report))
        if not folders:  # The mailbox is created only once a folder has opened.
            return
        matcher = Matcher(self._account, name, self._source, self._report)
        if self._only_adds_new_mail and matcher.name in self._history.mailboxes:
            [folder] = folders  # A server has one folder for each mailbox.
            new_messages = self._recognise(matcher, folder).unknown
            # A mailbox that its owner has renamed or deleted here comes back only for new mail.
            if not (new_messages or matcher.has_mailbox):
                return
            folders = [folder._replace(messages=new_messages)]

        open_or_create(self._account, name)
        if with_keys := [folder for folder in folders if folder.has_keys]:
            self._note_uidvalidity(matcher.name, with_keys[0])
        saver = MailboxSaver(self._store, self._account, matcher, self._history, self._report)
        for folder in folders:
            if self._is_mirror and folder.has_keys:
                self._mirror_folder(matcher, saver, folder)
                continue
            if self._is_mirror:
                self._report.notify_once(folder.origin, _NOT_MIRRORED)
            saver.save(folder)

    def _mirror_folder(self, matcher: Matcher, saver: MailboxSaver, folder: SourceFolder) -> None:
        folder = folder._replace(messages=list(folder.messages))
        keys = self._listing.setdefault(matcher.name, set())
        keys.update(message.key for message in folder.messages)
        found = self._recognise(matcher, folder)
        matches = saver.save(folder._replace(messages=found.unknown))
        mirror.follow_flags(saver.mailbox, found.known + matches, self._report)
        copies = self._history.mailboxes[matcher.name].copies
        mirror.vacate_uids(saver.mailbox, folder, copies, self._report)

    def _note_uidvalidity(self, name: str, folder: SourceFolder) -> None:
        is_new = name not in self._history.mailboxes
        known = self._history.mailboxes[name]
        if not is_new and known.uidvalidity == folder.uidvalidity:
            return
        if name == self._source.top_mailbox and known.uidvalidity is not None:
            mirror.protect_all(self._history, f"{name} has a new UIDVALIDITY there", self._report)
        known.uidvalidity = folder.uidvalidity
        self._history.record(name, {})

    def _recognise(self, matcher: Matcher, folder: SourceFolder) -> Recognition:
        """Find and count the messages that the history knows."""
        known = self._history.mailboxes[matcher.name]
        found = matcher.recognise(folder.messages, known, self._whereabouts)
        present = len(found.known) + len(found.moved_by_owner)
        self._report.already_present += present
        self._report.deleted_here += len(found.deleted_here)
        self._report.advance(present + len(found.deleted_here))
        if found.deleted_here:
            messages = format_count(len(found.deleted_here), "message")
            self._report.notify(
                f"{folder.name}: left out {messages} that came earlier and got deleted here; "
                "--mirror brings such mail back"
            )
        return found

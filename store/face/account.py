"""One user's mail."""

from store import names
from store.dbox.journal import Journal
from store.face.journals import Journals
from store.face.mailbox import Mailbox


class Account:
    def __init__(self, journals: Journals, name: str) -> None:
        self._journals = journals
        self.name = name

    @property
    def _journal(self) -> Journal:
        return self._journals.get(self.name)

    def mailbox(self, name: str = names.INBOX) -> Mailbox:
        journal = self._journal
        with journal.reading():
            return Mailbox(self._journals, self.name, journal.folder(names.mailbox_name(name)))

    def mailboxes(self) -> list[Mailbox]:
        """INBOX first, and each before its children."""
        with self._journal.reading() as index:
            boxes = [Mailbox(self._journals, self.name, each) for each in index.folders.values()]
        return sorted(boxes, key=lambda box: (box.name != names.INBOX, box.name.split("/")))

    def __repr__(self) -> str:
        return f"<Account {self.name}>"

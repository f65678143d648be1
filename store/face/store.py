"""A store: all accounts under one root, and the attachments that they share."""

from typing import Self

from store import names
from store.dbox import usage
from store.dbox.garbage import Purged
from store.dbox.roots import ATTACHMENTS, DATA, INDEX, Roots
from store.dbox.usage import Stats
from store.errors import NotFoundError
from store.face import upkeep
from store.face.account import Account
from store.face.intake import Intake
from store.face.journals import Journals
from store.fs import PathName
from store.mime.splitter import SplitRule
from store.options import Options


class Store:
    """Safe between threads, and beside other processes. After a fork, open it again."""

    def __init__(
        self,
        root: PathName,
        options: Options | None = None,
        *,
        create: bool = True,
        read_only: bool = False,
    ) -> None:
        self._roots = Roots(root, options or Options(), create, read_only)
        self._journals = Journals(self._roots)

    @property
    def roots(self) -> dict[str, str]:
        """The absolute path of each root: data, attachments, and perhaps index and alt."""
        return dict(self._roots.paths)

    def verify(self) -> None:
        """Raise UnavailableError unless every volume is mounted and belongs to this store."""
        self._roots.verify()

    def require_space(self) -> None:
        """Raise NoSpaceError if a volume that takes new mail is below `min_free`."""
        self._roots.require_space(DATA, INDEX, ATTACHMENTS)

    def account(self, address: str, *, create: bool = False) -> Account:
        journal = self._journals.get(name := names.account_name(address))
        if create:
            journal.create()
        elif not journal.exists():
            raise NotFoundError(f"there is no account {name} in {self._roots.data}")
        return Account(self._journals, name)

    def accounts(self) -> list[Account]:
        return [Account(self._journals, journal.home.account) for journal in self._journals.all()]

    def receive(self, rule: SplitRule | None = None) -> Intake:
        """Begin a message. The rule, if any, says which of its parts leave the record."""
        return Intake(self._journals, rule)

    def stats(self) -> Stats:
        return usage.measure(self._roots, self._journals.all())

    def purge(self, *, dry_run: bool = False) -> Purged:
        """Purge every account, then collect the attachments that no record names."""
        return upkeep.purge_accounts(self._journals, None, dry_run)

    def close(self) -> None:
        """Commit what is weak. Leaving this out loses nothing."""
        self._journals.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

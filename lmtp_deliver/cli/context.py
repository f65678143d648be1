"""Give a command its settings, and open the store for it."""

import os
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path

from lmtp_deliver.backend.open_directory import open_directory
from lmtp_deliver.backend.open_store import open_store
from lmtp_deliver.cli.output import print_notice
from lmtp_deliver.errors import AgentError, describe
from lmtp_deliver.runtime import logs
from lmtp_deliver.settings import Settings, load
from lmtp_deliver.users.directory import UserDirectory
from store import Account, ConflictError, Mailbox, NotFoundError, Store


def report_new_store(root: str) -> None:
    """Say that a command has created a store."""
    print_notice(f"created a new store in {root}")


def has_account(store: Store, name: str) -> bool:
    """Return whether the store knows an account."""
    try:
        store.account(name)
    except NotFoundError:
        return False
    return True


class Context(ExitStack):
    """What `click.pass_obj` passes to every command. It closes what it opens when the command ends.

    Nothing is read or opened until a command asks, so --help works even with bad settings.
    """

    def __init__(self, config_file: Path | None, overrides: Iterable[str]) -> None:
        super().__init__()
        self._config_file = config_file
        self._overrides = overrides

    def fresh(self) -> "Context":
        """Return a context with the same settings, which opens and closes things by itself."""
        other = Context(self._config_file, self._overrides)
        other.settings = self.settings
        return other

    def read_settings(self) -> Settings:
        """Read the settings afresh, from the file, the environment and the -o options."""
        return load(self._config_file, os.environ, self._overrides)

    @cached_property
    def settings(self) -> Settings:
        """The settings of this run. The first use reads them, and sets up logging."""
        settings = self.read_settings()
        logs.configure(settings.log)
        return settings

    @cached_property
    def directory(self) -> UserDirectory:
        """The user directory."""
        return self.enter_context(closing(open_directory(self.settings)))

    def store(self, *, create: bool = False, read_only: bool = False, quiet: bool = False) -> Store:
        """Open the store. Each call opens it anew. If that creates it, say so unless `quiet`."""
        on_created = (lambda _root: None) if quiet else report_new_store
        return self.enter_context(
            open_store(self.settings, create=create, read_only=read_only, on_created=on_created)
        )

    def store_if_any(self, *, read_only: bool = False) -> Store | None:
        """Open the store, or return None if the first mail has yet to create it.

        If storage.create is off, an absent store means a missing volume, and that is raised.
        """
        try:
            return self.store(read_only=read_only)
        except NotFoundError:
            if self.settings.storage.create:
                return None
            raise

    def account_for_new_mail(self, user: str) -> Account:
        """Open or create a user's account. The store is created too, if storage.create allows."""
        store = self.store(create=self.settings.storage.create)
        is_new = not has_account(store, user)
        account = store.account(user, create=True)
        if is_new:
            self.report_if_no_user(account.name)
        return account

    def report_if_no_user(self, new_account: str) -> None:
        """Say so if an account was just made for an address that may have been mistyped."""
        if not self.settings.users.directories:
            return
        try:
            if self.directory.user(new_account):
                return
            problem = "which is in no directory, so it gets no mail and nobody can log in to it"
        except (AgentError, OSError) as error:
            problem = f"and cannot tell whether there is such a user: {describe(error)}"
        print_notice(f"created an account for {new_account}, {problem}")

    def mailbox(
        self, user: str, name: str, uidvalidity: int | None = None, *, read_only: bool = False
    ) -> Mailbox:
        """Open a mailbox. Raise ConflictError if `uidvalidity` is given and is not its own."""
        mailbox = self.store(read_only=read_only).account(user).mailbox(name)
        if uidvalidity not in (None, mailbox.uidvalidity):
            raise ConflictError(
                f"{user} {name} has UIDVALIDITY {mailbox.uidvalidity}, not {uidvalidity}; "
                "list it again, since its UIDs have changed"
            )
        return mailbox

"""The state of one connection: not authenticated, authenticated, or selected (RFC 3501 3)."""

from dataclasses import dataclass, field

from lmtp_deliver.backend.backend import Backend
from lmtp_deliver.imap import errors
from lmtp_deliver.imap.errors import BadError, ByeError, NoError
from lmtp_deliver.imap.sections import Bookmark
from lmtp_deliver.imap.view import View
from lmtp_deliver.users.directory import User
from store import Account, Mailbox, NotFoundError

_ALWAYS = "IMAP4rev1 LITERAL+ SASL-IR ID ENABLE IDLE NAMESPACE UNSELECT CHILDREN UIDPLUS MOVE"
_ALWAYS += " LIST-EXTENDED LIST-STATUS SPECIAL-USE ESEARCH CONDSTORE QRESYNC"
_ALWAYS += " QUOTA QUOTA=RES-STORAGE"


@dataclass
class Session:
    """Its commands run in any thread, but one at a time."""

    backend: Backend
    is_private: bool  # a password may be sent
    offers_tls: bool
    user: User | None = None
    selected: View | None = None
    enabled: set[str] = field(default_factory=set)
    bookmark: Bookmark = field(default_factory=Bookmark)
    is_over: bool = False

    @property
    def name(self) -> str | None:
        return self.user.account if self.user else None

    @property
    def account(self) -> Account:
        """The only way to mail: no command names an account."""
        if not self.user:
            raise BadError("Log in first")
        return self.backend.store.account(self.user.account)

    @property
    def view(self) -> View:
        if not self.selected:
            raise BadError("Select a mailbox first")
        return self.selected

    @property
    def writable(self) -> View:
        if self.view.read_only:
            raise NoError("[READ-ONLY] The mailbox was opened with EXAMINE")
        return self.view

    @property
    def quota(self) -> int | None:
        return (self.user and self.user.quota) or None

    def capabilities(self) -> bytes:
        login = ["STARTTLS"] * self.offers_tls + [
            "AUTH=PLAIN" if self.is_private else "LOGINDISABLED"
        ]
        return " ".join(["CAPABILITY", _ALWAYS, *([] if self.user else login)]).encode()

    def destination(self, name: str) -> Mailbox:
        try:
            return self.account.mailbox(name)
        except NotFoundError as error:
            raise NoError(f"[TRYCREATE] {error}") from None

    def confirm_user(self) -> None:
        """A login lasts only as long as its password."""
        if self.user:
            now = self.backend.users.user(self.user.account)
            if not now or now.password != self.user.password:
                raise ByeError("The password has changed; log in again")
            self.user = now

    def untagged_updates(self, *, may_expunge: bool = True) -> list[bytes]:
        """Return the responses that tell the client what has changed in the selected mailbox.

        Trouble here must not fail a command that has been carried out, or it would be repeated.
        """
        if not self.selected:
            return []
        try:
            return self.selected.catch_up(self.enabled, may_expunge=may_expunge)
        except ByeError:
            raise
        except Exception as error:
            return [errors.response(b"*", error, self.name)]

    def enable(self, *extensions: str) -> list[bytes]:
        """RFC 7162 3.1: CONDSTORE also comes into force with the first command that uses it."""
        is_news, self.enabled = (
            "CONDSTORE" not in self.enabled,
            {*self.enabled, "CONDSTORE", *extensions},
        )
        return [self.selected.highest_modseq()] if is_news and self.selected else []

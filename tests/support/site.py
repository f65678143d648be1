"""A store with its backup, driven through the library as an administrator would by commands.

Whatever is newer than the last release is used only if it is there, so that the same accidents
can be tried on that release.
"""

import inspect
import itertools
import subprocess
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path

from store import Options, Store, StoreError, Target
from tests.support import mail
from tests.support.saving import BOB

REFUSALS = (StoreError, OSError)
"""A command reports these and exits non-zero. Any other exception is a bug."""


def copy(source, target, option="-a"):
    subprocess.run(["cp", option, "--no-target-directory", source, target], check=True)
    return Path(target)


@contextmanager
def unmounted(directory):
    """Leave an empty mount point. The volume then hides whatever was written below it."""
    volume = directory.rename(_unused_place(directory))
    directory.mkdir()
    try:
        yield
    finally:
        directory.rename(_unused_place(directory))
        volume.rename(directory)


def _unused_place(path):
    """Outside every root."""
    marked = [each for each in path.parents if (each / "lmtp-deliver.root").exists()]
    outside = (marked[-1] if marked else path).parent
    places = (outside / f"away-{number}" for number in itertools.count())
    return next(place for place in places if not place.exists())


def readable(root, user):
    """The bytes of all the user's messages that can be read, in any mailbox."""
    found = []
    with suppress(*REFUSALS), Store(root, read_only=True) as store:
        found += (content for _, _, content in read_all(store.account(user)))
    return found


def read_all(account):
    """Yield the mailbox, UID and bytes of each message. What cannot be read is passed over."""
    for mailbox in account.mailboxes():
        with suppress(*REFUSALS):
            for message in mailbox.messages():
                with suppress(*REFUSALS):
                    yield mailbox, message.uid, message.read()


def problems_of(job, *arguments, **options):
    """What the command would complain of. It exits 0 only if this is empty."""
    try:
        return job(*arguments, **options)
    except REFUSALS as error:
        return [str(error)]


class Site:
    """`apart` names the roots that are outside the data root: attachments, index or alt."""

    def __init__(self, directory, apart=(), **options):
        self.directory = Path(directory)
        self.root = self.directory / "store"
        self.backup = self.directory / "backup"
        options = {"min_free": 0, "min_size": 200, "grace": 0} | options
        options |= {f"{role}_root": self.directory / role for role in apart}
        known = {field.name for field in fields(Options)}
        self.options = Options(**{name: options[name] for name in options.keys() & known})
        self._numbers = itertools.count(1)
        with Store(self.root, self.options) as store:
            self.roots = {role: Path(path) for role, path in store.roots.items()}

    def open(self, *, read_only=False):
        """As with storage.create = false."""
        return Store(self.root, self.options, create=False, read_only=read_only)

    def home(self, user=BOB, role="data"):
        local, _, domain = user.partition("@")
        return self.roots[role] / "users" / domain / local

    def new_message(self):
        """It has an attachment that no other message shares."""
        number = next(self._numbers)
        return mail.with_attachment(mail.noise(300, number), f"message {number}.")

    def offer(self, sent, user=BOB, mailbox="INBOX"):
        """Saved, or the error that defers the message."""
        try:
            with self.open() as store, store.receive() as intake:
                intake.write(sent)
                return intake.save([Target(user, mailbox)])[0]
        except REFUSALS as error:
            return error

    def fill(self, count, user=BOB, mailbox="INBOX"):
        """Deliver new messages, and return them."""
        messages = [self.new_message() for _ in range(count)]
        with self.open() as store:
            account = store.account(user, create=True)
            if mailbox not in [each.name for each in account.mailboxes()]:
                account.create_mailbox(mailbox)
            for each in messages:
                account.mailbox(mailbox).save(each)
        return messages

    def stored(self, user=BOB):
        return sorted(readable(self.root, user))

    def backed_up(self, user=BOB):
        return sorted(readable(self.backup, user))

    def check(self, *, repair=False):
        with self.open(read_only=not repair) as store:
            return [str(each) for each in store.check(repair=repair) if each.is_damage]

    def purge(self, *, compact=True):
        with self.open() as store:
            return store.purge(compact=compact).problems

    def back_up(self, **options):
        known = inspect.signature(Store.backup).parameters
        options = {name: options[name] for name in options if name in known}
        with self.open(read_only=True) as store:
            return store.backup(self.backup, **options).problems

    def restore(self, user=BOB):
        with self.open() as store:
            return store.restore(user, self.backup).problems

    def nightly(self):
        """The problems of each job that failed. Each job runs, whatever became of the others."""
        jobs = {"check": self.check, "purge": self.purge, "backup": self.back_up}
        results = {name: problems_of(job) for name, job in jobs.items()}
        return {name: problems for name, problems in results.items() if problems}


def complaint(cli, *arguments):
    """All that a command prints, which must exit 1 without a bug."""
    done = cli.run(*arguments)
    output = (done.stdout + done.stderr).decode()
    assert done.returncode == 1, f"{arguments} exited {done.returncode}: {output}"
    assert "internal error" not in output, output
    assert "Traceback" not in output, output
    return output

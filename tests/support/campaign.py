"""Accidents, mail and upkeep in a seeded order, held against what was acknowledged.

A campaign has several episodes. Each is a calm day and night, then one or two accidents, one or
two days and nights in which nobody notices, and then the remedy. These rules must hold:

lost     After the remedy, each acknowledged message that nobody expunged reads exactly, from the
         store or the backup. The only exception is mail that an accident destroyed itself: the
         accident was not undone, it took the message's record or attachment, and the backup had
         no readable copy at that instant. Losing indexes, markers or notes excuses nothing.
silent   If every job of a night exits 0, nothing is amiss: all such mail reads from the store and
         from the backup, and the next delivery to each user is accepted.
uid      Once a night's jobs have run, no login shows a UID for another message than it once named
         under the same UIDVALIDITY.
stuck    After the remedy, the jobs exit 0 again.
bug      Nothing raises an error that a command would report as internal.

One accident can leave no trace: a rollback that takes the store's record of its accounts back too.
The mail and UIDs that are newer than the backup are then exempt from `silent` and `uid`.

`python -m tests.support.campaign FIRST LAST` runs a range of seeds and counts the broken rules.
"""

import random
import re
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from store import Options, Store, Target
from tests.support import mail, mishaps
from tests.support.privileges import obeying_file_modes
from tests.support.site import REFUSALS, Site, copy, problems_of, read_all, readable

EPISODES = 3
FIRST_USERS = ("bob@example.org", "carol@example.org", "dave@example.net")
LATER_USERS = ("erin@example.org", "frank@example.net")
_START, _DAY = 2_200_000_000, 24 * 3600
_MAIL_FILE = re.compile(r"[mu]\.\d+")
_LINK = re.compile(r"[0-9a-f]{64}-[0-9a-f]{32}")
_ACCOUNT = re.compile(r"example\.(?:org|net)/(?:bob|carol|dave|erin|frank)")


class BrokenRuleError(AssertionError):
    def __init__(self, rule, text):
        super().__init__(text)
        self.rule = rule


class Letter(NamedTuple):
    """One user's copy of a message."""

    user: str
    subject: str
    attachment: bytes | None
    content: bytes

    def __str__(self):
        return f"{self.user}'s {self.subject}"


def run(seed, directory):
    """Raise BrokenRuleError, with the whole history, if the store breaks a rule."""
    with ExitStack() as stack:
        campaign = Campaign(seed, Path(directory), stack)
        try:
            for _ in range(EPISODES):
                campaign.episode()
        except BrokenRuleError:
            raise
        except Exception:
            campaign.fail("bug", traceback.format_exc())


class Campaign:
    def __init__(self, seed, directory, stack):
        self.seed = seed
        self.directory = directory
        self.random = random.Random(seed)
        self.history = []
        self.owed = []  # letters that were acknowledged, and that nobody has expunged
        self.names = {}  # the content of every letter -> its name in the history
        self.uids = {}  # (user, mailbox, UIDVALIDITY, UID) -> the content that it first named
        self.users = []  # all who have an account
        self.snapshots = []
        self.accidents = []
        self.destroyed = {}  # accident -> the letters that it takes unless it is undone
        self.untraceable = set()
        self.server = None
        self.clock = _START
        self._stack = stack
        # Salts decide the names of files, so a seed repeats only if they follow from it too.
        stack.enter_context(mock.patch("secrets.token_bytes", random.Random(-seed - 1).randbytes))
        stack.enter_context(mock.patch("time.time", self.now))
        for call in ("os.fsync", "os.fdatasync"):  # no power is cut, and they take half the time
            stack.enter_context(mock.patch(call, _skip_sync))
        self._set_up()

    def _set_up(self):
        choice = self.random.choice
        live = self.directory / "live"
        places = {
            "attachments": choice(["inside", "apart"]),
            "index": choice(["none", "inside", "apart"]),
            "alt": choice(["none", "inside", "apart"]),
        }
        options = {
            "format": choice(["mdbox", "sdbox"]),
            "rotate_size": choice([2000, 10 << 20]),
            "keep_deleted": choice([0, 0, _DAY]),
            "backup_keep_deleted": choice([0, 30 * _DAY]),
        }
        stays_open = choice([False, True])
        self.tell(f"Roots: {places}. Options: {options}. A server stays running: {stays_open}.")
        for role in ("index", "alt"):
            if places[role] == "inside":
                options[f"{role}_root"] = live / "store" / role
        apart = [role for role in places if places[role] == "apart"]
        # Without compression, _destroyed_by() can find mail in files without the store's help.
        self.site = Site(live, apart, compression=0, lock_timeout=0.05, **options)
        if stays_open:
            self.server = self._stack.enter_context(self.site.open())
        self.deliver(FIRST_USERS)
        self.site.back_up()

    def now(self):
        return self.clock

    def tell(self, words):
        self.history.append(words.replace(f"{self.directory}/", "").replace("live/", ""))
        self.clock += 60

    def fail(self, rule, words):
        self.tell(f"BROKEN RULE '{rule}': {words}")
        lines = [f"seed {self.seed} broke the rule '{rule}'", *self.history]
        raise BrokenRuleError(rule, "\n".join(lines)) from None

    def episode(self):
        self.day()
        if problems := self.night():
            self.fail("stuck", f"the jobs fail although no accident has happened: {problems}")
        snapshot = self.directory / f"night-{len(self.snapshots) + 1}"
        self.snapshots.append(copy(self.site.directory, snapshot))
        self.tell(f"Everything is copied to {snapshot}.")
        self.day()
        if self.random.random() < 0.5:
            self.night()
            self.day()
        self.strike()
        with obeying_file_modes():
            for _ in range(self.random.choice([1, 1, 2])):
                self.day()
                self.night()
        self.remedy()

    # What users do

    def day(self):
        steps = [self.deliver] * 5 + [self.log_in, self.expunge, self.move] * 2 + [self.upkeep] * 3
        for _ in range(self.random.randint(2, 6)):
            self.random.choice(steps)()
        for accident in self.accidents:
            if isinstance(accident, mishaps.CopiedBeside):
                self.use_the_copy(accident)

    @contextmanager
    def service(self):
        """The store as the server has it: either open since the start, or just opened."""
        if self.server:
            yield self.server
        else:
            with self.site.open() as store:
                yield store

    @contextmanager
    def step(self, words):
        """A step that the store may refuse."""
        self.tell(words)
        try:
            yield
        except REFUSALS as error:
            self.tell(f"    refused: {error}")

    def deliver(self, users=None):
        """Return the users whose copies were deferred."""
        if not users:
            everyone = [*FIRST_USERS * 3, *LATER_USERS]
            users = sorted(set(self.random.sample(everyone, self.random.randint(1, 2))))
        number = len(self.history)
        subject = f"<message {number}>"
        attachment = self.random.choice([None, mail.noise(300), *[mail.noise(300, number)] * 2])
        sent = mail.with_attachment(attachment, subject) if attachment else mail.plain(subject)
        targets = [Target(user, prefix=f"Delivered-To: {user}\r\n".encode()) for user in users]
        self.tell(f"{subject} arrives for {', '.join(users)}{' with a file' * bool(attachment)}.")
        try:
            with self.service() as store, store.receive() as intake:
                intake.write(sent)
                results = intake.save(targets)
        except REFUSALS as error:
            results = [error] * len(users)
        deferred = []
        for user, target, result in zip(users, targets, results, strict=True):
            if isinstance(result, REFUSALS):
                self.tell(f"    deferred for {user}: {result}")
                deferred.append(user)
            elif isinstance(result, Exception):
                raise result
            else:
                self._acknowledge(Letter(user, subject, attachment, target.prefix + sent), result)
        return deferred

    def _acknowledge(self, letter, saved):
        self.owed.append(letter)
        self.names[letter.content] = str(letter)
        key = (letter.user, saved.mailbox, saved.uidvalidity, saved.uid)
        self.uids.setdefault(key, letter.content)
        if letter.user not in self.users:
            self.users.append(letter.user)

    def listing(self, store, user):
        """Log in, and read everything. The client remembers what each UID named."""
        found = list(read_all(store.account(user, create=True)))
        for mailbox, uid, content in found:
            if content not in self.names:
                self.fail("lost", f"{user} {mailbox.name} {uid} has bytes that nobody sent")
            self.uids.setdefault((user, mailbox.name, mailbox.uidvalidity, uid), content)
        return found

    def log_in(self):
        user = self.random.choice([*self.users, *LATER_USERS])
        with self.step(f"{user} logs in."), self.service() as store:
            self.listing(store, user)

    def expunge(self):
        user = self.random.choice(self.users)
        with self.step(f"{user} logs in to expunge."), self.service() as store:
            if found := self.listing(store, user):
                mailbox, uid, content = self.random.choice(found)
                self.tell(f"    {self.names[content]}, {mailbox.name} {uid}")
                mailbox.expunge(uid)
                # Only its owner can release a letter, whoever else has come to see it.
                self.owed = [x for x in self.owed if (x.user, x.content) != (user, content)]

    def move(self):
        user = self.random.choice(self.users)
        with self.step(f"{user} logs in to move a message."), self.service() as store:
            if found := self.listing(store, user):
                mailbox, uid, content = self.random.choice(found)
                name = "Work" if mailbox.name == "INBOX" else "INBOX"
                self.tell(f"    {self.names[content]}, from {mailbox.name} {uid} to {name}")
                account = store.account(user)
                if name not in [each.name for each in account.mailboxes()]:
                    account.create_mailbox(name)
                mailbox.move(uid, account.mailbox(name))

    def use_the_copy(self, accident):
        """Whoever made a copy of a home or of the store feels free to empty it."""
        root, user = self.site.root, self.random.choice(self.users)
        local, _, domain = user.partition("@")
        if accident.path == root and not accident.twin.is_symlink():
            root = accident.twin
        elif accident.path == self.site.home(user).parent:
            user = f"{local}@{domain}.copy"
        elif accident.path in map(self.site.home, self.users):
            user = f"{accident.twin.name}@{accident.path.parent.name}"
        else:
            return
        words = f"All in the INBOX of {user} in {root} is expunged."
        with self.step(words), Store(root, create=False) as store:
            store.account(user).mailbox().expunge(None)
        options = Options(min_free=0, grace=0)
        with self.step(f"purge, on {root}"), Store(root, options, create=False) as store:
            store.purge()

    # What the administrator does

    def upkeep(self):
        user = self.random.choice(self.users)
        now = datetime.fromtimestamp(self.clock, UTC)
        commands = {
            "purge": lambda store: store.purge(),
            f"purge {user}": lambda store: store.account(user).purge(),
            "check --repair": lambda store: store.check(repair=True),
            f"rebuild {user}": lambda store: store.account(user).rebuild(),
            f"convert {user} to mdbox": lambda store: store.account(user).convert("mdbox"),
            f"convert {user} to sdbox": lambda store: store.account(user).convert("sdbox"),
            f"restore {user}": lambda store: store.restore(user, self.site.backup),
            f"undelete {user} --all": lambda store: _undelete(store.account(user)),
            "backup --verify": lambda _: self.site.back_up(create=False, verify=True),
        }
        if "alt" in self.site.roots:
            commands |= {
                f"altmove {user}": lambda store: store.account(user).altmove(now),
                "altmove, for everyone": lambda store: [x.altmove(now) for x in store.accounts()],
                f"altmove {user} --reverse": lambda x: x.account(user).altmove(now, reverse=True),
            }
        words = self.random.choice(list(commands))
        with self.step(words), self.site.open() as store:
            commands[words](store)

    def command(self, words, job, *arguments, **options):
        problems = problems_of(job, *arguments, **options)
        self.tell(f"{words}: exit {int(bool(problems))}")
        for problem in problems[:3]:
            self.tell(f"    {problem}")
        return problems

    def jobs(self):
        """Each job runs whatever became of the others, which is harsher than the shipped order."""
        jobs = {
            "check": self.site.check,
            "purge --compact": self.site.purge,
            "backup": lambda: self.site.back_up(create=False),
        }
        order = self.random.sample(list(jobs), len(jobs))
        return [problem for name in order for problem in self.command(name, jobs[name])]

    def night(self):
        self.clock += _DAY
        self.tell("Night falls.")
        problems = self.jobs()
        self.verify_uids()
        if not problems:
            self.verify_that_nothing_is_amiss()
        return problems

    # Accidents

    def strike(self):
        for _ in range(self.random.choice([1, 1, 1, 2])):
            accident = self._choose_accident()
            while any(_overlap(accident, other) for other in self.accidents):
                accident = self._choose_accident()
            self.accidents.append(accident)
        before = mishaps.files_below(self.site.directory)
        for accident in self.accidents:
            self.tell("ACCIDENT: " + accident.words.format_map(vars(accident)) + ".")
            accident.strike()
        with obeying_file_modes():
            unsaved = set(self.missing_from(self.site.backup))
            for accident in self.accidents:
                self.destroyed[accident] = unsaved & self._destroyed_by(accident, before)
            if any(map(self._leaves_no_trace, self.accidents)):
                self.untraceable = unsaved
                self._forget_uids_newer_than_the_backup()

    def _choose_accident(self):
        path = self._choose_path()
        relative = path.relative_to(self.site.directory)
        aside = self.directory / f"aside-{len(self.history)}-{len(self.accidents)}"
        choices = [(mishaps.Hidden, None), (mishaps.Unreadable, None)] * 2
        choices.append((mishaps.Relocated, None))
        beside = [mishaps.CopiedBeside, mishaps.HardLinkedBeside, mishaps.SymlinkedBeside]
        choices.append((self.random.choice(beside), None))
        if path.is_dir():
            choices += [(mishaps.Unmounted if self._is_volume(path) else mishaps.Emptied, None)] * 2
            choices.append((self.random.choice(beside), None))
        if earlier := [each / relative for each in self.snapshots if (each / relative).exists()]:
            choices += [(mishaps.RolledBack, self.random.choice(earlier))] * 4
        if counterparts := self._counterparts(path):
            over = [mishaps.Overwritten, mishaps.HardLinkedOver, mishaps.SymlinkedOver]
            choices += [(kind, self.random.choice(counterparts)) for kind in over]
        kind, source = self.random.choice(choices)
        return kind(path, aside, source)

    def _choose_path(self):
        """Each kind of path has the same chance, however many files of that kind there are."""
        in_backup = self.random.random() < 0.2
        only_volumes = self.random.random() < 0.35
        kinds = {}
        for path in sorted(self.site.directory.rglob("*")):
            if path.is_relative_to(self.site.backup) != in_backup:
                continue
            if self._is_volume(path) or not only_volumes:
                name = str(path.relative_to(self.site.directory))
                kind = re.sub(r"\b[0-9a-f]+\b|quarantine/.*", "N", _ACCOUNT.sub("USER", name))
                kinds.setdefault(kind, []).append(path)
        return self.random.choice(self.random.choice(list(kinds.values())))

    def _is_volume(self, path):
        """Whether it is a root, its users/, a domain or a home: where volumes are mounted."""
        for root in (*self.site.roots.values(), self.site.backup):
            if path == root or root / "users" in (path, path.parent, path.parent.parent):
                return path.is_dir()
        return False

    def _counterparts(self, path):
        """The same file or directory of each other account."""
        name = str(path.relative_to(self.site.directory))
        homes = ("{2}/{0}".format(*user.partition("@")) for user in self.users)
        paths = (self.site.directory / _ACCOUNT.sub(home, name) for home in homes)
        return [each for each in paths if each != path and each.exists()]

    def _destroyed_by(self, accident, before):
        """The letters whose record or attachment was in a file that the accident took."""
        taken = {}
        for path, data in before.items():
            if path.is_relative_to(accident.path) and not path.is_relative_to(self.site.backup):
                taken[path] = data
        destroyed = set()
        for path, data in taken.items():
            left = b""
            if isinstance(accident, mishaps.RolledBack) and path.exists():
                left = path.read_bytes()
            for letter in self.owed:
                if _holds(path, data, letter) and not _holds(path, left, letter):
                    destroyed.add(letter)
        return destroyed

    def _leaves_no_trace(self, accident):
        if not isinstance(accident, mishaps.RolledBack):
            return False
        if accident.path == self.site.root:
            return True
        # The record of accounts alone hides nothing. It takes a second accident to the account.
        return len(self.accidents) > 1 and accident.path.is_relative_to(self.site.root / "accounts")

    def _forget_uids_newer_than_the_backup(self):
        known = set()
        with suppress(*REFUSALS), Store(self.site.backup, read_only=True) as backup:
            for account in backup.accounts():
                for mailbox, uid, _ in read_all(account):
                    known.add((account.name, mailbox.name, mailbox.uidvalidity, uid))
        self.uids = {key: content for key, content in self.uids.items() if key in known}

    # The remedy

    def remedy(self):
        backup_was_hit = any(x.path.is_relative_to(self.site.backup) for x in self.accidents)
        excused = set()
        for accident in reversed(self.accidents):
            for_good = accident.can_be_for_good and self.random.random() < 0.4
            if for_good or not accident.can_be_undone():
                self.tell(f"REMEDY: what was at {accident.path} is gone for good.")
                accident.accept()
                excused |= self.destroyed[accident]
            else:
                self.tell(f"REMEDY: the accident to {accident.path} is undone.")
                accident.undo()
        self.accidents = []
        self._mark_lost_roots()
        problems = self._follow_advice(backup_was_hit)
        in_neither = set(self.missing_from(self.site.root))
        in_neither &= set(self.missing_from(self.site.backup))
        if lost := in_neither - excused:
            self.fail("lost", f"neither the store nor the backup has {_listed(lost)}")
        if in_neither:
            self.tell(f"The accident itself has destroyed {_listed(in_neither)}.")
        self.owed = [letter for letter in self.owed if letter not in in_neither]
        self.untraceable = set()
        if problems:
            self.fail("stuck", f"the remedy has been followed, and still: {problems[0]}")
        self.verify_uids()
        self.verify_that_nothing_is_amiss()

    def _mark_lost_roots(self):
        for role, path in self.site.roots.items():
            if not (path / "lmtp-deliver.root").exists():
                with self.step(f"init --lost {role}"):
                    Store.replace_lost_root(self.site.root, role, self.site.options)
                self._restart_server()

    def _restart_server(self):
        if self.server:
            with self.step("The server is restarted."):
                restarted = self._stack.enter_context(self.site.open())
                self.server.close()
                self.server = restarted

    def _follow_advice(self, backup_was_hit):
        """Take ever stronger steps until the jobs pass. Return the problems that are left."""
        steps = [self._repair, self._restore, self._give_up, self._give_up_what_stays_damaged]
        steps.append(self._restore)  # again, since a backup run may have mended the backup
        problems = self.jobs()
        for step in steps:
            if problems:
                step(problems)
                problems = self.jobs()
        is_advised = any("to another directory" in problem for problem in problems)
        if problems and (backup_was_hit or is_advised):
            self._start_another_backup()
            problems = self.jobs()
        return problems

    def _repair(self, _):
        self.command("check --repair", self.site.check, repair=True)

    def _restore(self, problems):
        for user in self.users:
            self.command(f"restore {user}", self.site.restore, user)
        self._repair(problems)

    def _give_up(self, problems):
        """Only for the users of whom a message asks it."""
        asked = [problem for problem in problems if "give-up" in problem]
        for user in (*FIRST_USERS, *LATER_USERS):
            about_user = [problem for problem in asked if problem.startswith(user)]
            if any("--give-up" not in problem for problem in about_user):
                with self.step(f"give-up {user} --yes"), self.site.open() as store:
                    store.give_up(user)
            elif about_user:
                words = f"backup --give-up {user}"
                self.command(words, self.site.back_up, create=False, give_up=[user])
        self._restore(problems)

    def _give_up_what_stays_damaged(self, _):
        """The closing advice of `check --repair`. The letters are still owed."""
        with suppress(*REFUSALS), self.site.open() as store:
            for each in store.check():
                if each.kind != "message" or not each.uid:
                    continue
                with self.step(f"{each.account} {each.mailbox} {each.uid} is given up."):
                    if hasattr(store, "give_up"):
                        store.give_up(each.account)
                    else:
                        store.account(each.account).mailbox(each.mailbox).expunge(each.uid)

    def _start_another_backup(self):
        if self.site.backup.exists():
            self.site.backup.rename(self.directory / f"old-backup-{len(self.history)}")
        self.command("The backup is set aside. backup --create", self.site.back_up)

    # The rules

    def missing_from(self, root):
        found = {user: set(readable(root, user)) for user in self.users}
        return [letter for letter in self.owed if letter.content not in found[letter.user]]

    def verify_that_nothing_is_amiss(self):
        for name, root in (("store", self.site.root), ("backup", self.site.backup)):
            if missing := set(self.missing_from(root)) - self.untraceable:
                self.fail("silent", f"every job exits 0, but the {name} lacks {_listed(missing)}")
        if deferred := self.deliver(list(self.users)):
            self.fail("silent", f"every job exits 0, but mail for {deferred[0]} is deferred")

    def verify_uids(self):
        for user in self.users:
            with suppress(*REFUSALS), self.service() as store:
                for mailbox, uid, content in self.listing(store, user):
                    first = self.uids[user, mailbox.name, mailbox.uidvalidity, uid]
                    if first != content:
                        both = f"{self.names[first]}, and is now {self.names[content]}"
                        self.fail("uid", f"{user} {mailbox.name} {uid} was {both}")


def _skip_sync(descriptor):
    pass


def _undelete(account):
    if hasattr(account, "undelete"):
        account.undelete()


def _holds(path, data, letter):
    """Whether this file has the letter's record, or is a link to its attachment."""
    if _LINK.fullmatch(path.name):
        return bool(letter.attachment) and letter.attachment in data
    local, _, domain = letter.user.partition("@")
    is_in_home = f"/{domain}/{local}/" in str(path)
    return is_in_home and _MAIL_FILE.fullmatch(path.name) and letter.subject.encode() in data


def _overlap(one, other):
    """Two accidents at once keep clear of each other, so that each can be undone by itself."""
    for mine in filter(None, (one.path, one.source)):
        for theirs in filter(None, (other.path, other.source)):
            if mine.is_relative_to(theirs) or theirs.is_relative_to(mine):
                return True
    return False


def _listed(letters):
    return ", ".join(sorted(map(str, letters)))


def main(first, last):
    results = Counter()
    for seed in range(first, last + 1):
        with tempfile.TemporaryDirectory() as directory:
            try:
                run(seed, directory)
                results["passed"] += 1
            except BrokenRuleError as error:
                results[error.rule] += 1
                print(error, end="\n\n", flush=True)
    print(dict(results))
    return results.keys() != {"passed"}


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))

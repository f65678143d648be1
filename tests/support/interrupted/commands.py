"""The commands that are interrupted, each with what is done beforehand and what must then hold."""

import time
from collections import Counter
from contextlib import suppress

from store import Intake, NotFoundError, Store, Target, UnavailableError, fs, header, markers
from tests.formats.make import HERE as FORMATS
from tests.support import mail
from tests.support.interrupted.site import (
    ALT,
    BACKUP,
    DAY,
    INDEXES,
    ROOT,
    Held,
    IncompleteError,
    require_complete,
)

BOB, ANN = "bob@example.org", "ann@example.org"


def message(subject, attachment=1):
    return mail.with_attachment(mail.noise(600, attachment), subject)


def only(account, held):
    return Counter(each for each in held.elements() if each.account == account)


def renamed(held, old, new):
    return Counter(x._replace(account=new) if x.account == old else x for x in held.elements())


class Command:
    """By default Ann and Bob have mail, and the command changes none of it."""

    may_leave_an_alarm = False
    """Whether the jobs may complain between the interruption and the second run."""
    repeats_its_last_sync = True
    """If not, a second run may find nothing to do, and a power cut then undoes the last step."""

    def __init__(self, site):
        self.site = site
        self.fill()
        site.uids = site.uids_now()
        self.before = site.mail()
        self.after = self.before.copy()
        self.prepare()

    def fill(self):
        site = self.site
        site.deliver(ANN, message("for Ann"))
        site.deliver(BOB, message("first"), flags=["\\Seen"])
        site.deliver(BOB, mail.plain("second"), flags=["work"])
        site.open().account(BOB).create_mailbox("Old")
        site.deliver(BOB, message("third", 2), "Old")

    def prepare(self):
        """Set the scene. `before` is the mail that is left then, and `after` that at the end."""

    def run(self):
        raise NotImplementedError

    def run_again(self):
        self.run()

    def verify_interrupted(self):
        found = self.site.mail()
        assert found >= self.before & self.after, "mail is lost"
        assert found <= self.before | self.after, "mail has come from nowhere, or twice"
        assert self.site.alarms() == []
        self.site.uids_now()

    def verify_finished(self):
        assert self.site.mail() == self.after
        assert self.site.alarms() == []
        self.site.uids_now()

    def verify_life_goes_on(self):
        """Mail arrives, and the nightly jobs have no complaint."""
        site, before = self.site, self.site.mail()
        new = Counter(site.deliver(x.name, message("later")) for x in site.open().accounts())
        assert site.night() == []
        assert site.mail() == site.mail(BACKUP) == before + new
        assert site.alarms() == site.alarms(BACKUP) == []
        site.uids_now()

    def deliver(self, *arguments):
        """While preparing: one more message, whose UID a client sees."""
        held = self.site.deliver(*arguments)
        self.site.uids = self.site.uids_now()
        self.before[held] += 1
        self.after[held] += 1
        return held

    def expunge(self, mailbox, uid):
        """While preparing: expunge one of Bob's messages."""
        self.site.open().account(BOB).mailbox(mailbox).expunge(uid)
        gone = self.before - self.site.mail()
        self.before -= gone
        self.after -= gone
        return gone


class Login(Command):
    """The first login creates an account, here in a new domain."""

    repeats_its_last_sync = False

    def run(self):
        self.site.open().account("new@example.net", create=True)

    def verify_finished(self):
        super().verify_finished()
        assert self.site.open().account("new@example.net").mailbox().status().uidnext == 1


class Batch(Command):
    """Two messages are saved together for four accounts, of which two are new."""

    def prepare(self):
        self.recipients = {
            message("to all", 3): [BOB, "new@example.org", "new@example.net", ANN],
            mail.plain("to some"): ["new@example.org", BOB],
        }
        self.after += Counter(
            Held(account, "INBOX", content, frozenset())
            for content, accounts in self.recipients.items()
            for account in accounts
        )

    def run(self):
        self._save(self.recipients)

    def run_again(self):
        """Only what is missing is sent again, so that any duplicate is the store's fault."""
        missing = {}
        for each in self.after - self.site.mail():
            missing.setdefault(each.content, []).append(each.account)
        self._save(missing)

    def _save(self, recipients):
        store, batch = self.site.open(), []
        for content, accounts in recipients.items():
            intake = store.receive()
            intake.write(content)
            batch.append((intake, list(map(Target, accounts))))
        acknowledged, errors = Counter(), []
        for content, results in zip(recipients, Intake.save_all(batch), strict=True):
            for account, result in zip(recipients[content], results, strict=True):
                if isinstance(result, Exception):
                    errors.append(result)
                else:
                    acknowledged[Held(account, "INBOX", content, frozenset())] += 1
        if errors:
            with self.site.aside():  # one recipient's failure takes nothing from the others
                self.site.cut_power()
                assert self.site.mail() >= acknowledged, "acknowledged mail is lost"
            raise errors[0]


class Upgrade(Command):
    """The first writable open of a store that release 8e159c8 wrote."""

    repeats_its_last_sync = False

    def fill(self):
        self.site.configure(alt_root=None, index_root=None, attachments_root=None)
        fs.make_root("/mail")
        self.site.kernel.disk.unpack(FORMATS / "backup-1.tar.xz", "/mail")

    def run(self):
        self.site.open().verify()

    def verify_finished(self):
        super().verify_finished()
        assert markers.read(ROOT)["format"] == header.VERSION
        with self.site.aside():  # each account is known now, so it is missed
            for domain in fs.names_in(f"{ROOT}/users"):
                self.site.kernel.disk.remove(f"{ROOT}/users/{domain}")
            assert len(self.site.open().account_problems()) == 4
        with self.site.aside():  # Robert's home began as a copy of Bob's
            store = self.site.open()
            store.account(BOB).mailbox().expunge("1:*")
            require_complete(store.purge(erase=True))
            robert = "robert@example.org"
            assert only(robert, self.site.mail()) == only(robert, self.after)


class Rename(Command):
    """Bob, who has mail on the alt root too, moves to another domain on the same volume."""

    NEW = "robert@example.net"
    repeats_its_last_sync = False
    may_leave_an_alarm = True

    def prepare(self):
        self.site.open().account(BOB).mailbox().altmove(1)
        require_complete(self.site.back_up())
        for subject in ("recent", "more recent"):  # so that a mailbox log has an unsynced end
            self.deliver(BOB, mail.plain(subject))
        self.after = renamed(self.before, BOB, self.NEW)

    def run(self):
        self.site.open().rename_account(BOB, self.NEW)

    def run_again(self):
        with suppress(NotFoundError):  # the first run had done all but say so
            self.run()

    def verify_interrupted(self):
        """No mail is taken under a name that will not keep it, and nothing is called lost."""
        site, alarms = self.site, self.site.alarms()
        assert all("is being renamed" in each for each in alarms), alarms
        if not alarms:
            assert site.mail() in (self.before, self.after)
            return
        with site.aside():
            taken = Counter()
            for name in (BOB, self.NEW):
                with suppress(UnavailableError):
                    taken[site.deliver(name, message(f"for {name}"))] += 1
            self.run()
            assert site.mail() == self.after + renamed(taken, BOB, self.NEW)

    def verify_finished(self):
        super().verify_finished()
        uids = {key[1:]: value for key, value in self.site.uids_now().items()}
        assert uids == {key[1:]: value for key, value in self.site.uids.items()}
        left = [path for home in self.site.homes(BOB) for path, x in fs.walk(home) if x.st_size]
        assert [path for path in left if not fs.is_directory(fs.stat(path))] == []


class RenameAcrossVolumes(Rename):
    def prepare(self):
        super().prepare()
        roots = (ROOT, INDEXES, ALT)
        self.site.kernel.mount_points += [f"{root}/users/example.net" for root in roots]


class KeepDeleted(Command):
    """An expunge, the deletion of a mailbox and a purge, which must keep all of that mail."""

    def prepare(self):
        self.erased = self.expunge("INBOX", 2)
        require_complete(self.site.back_up())
        time.sleep(15 * DAY)
        self.recoverable = self.before.copy()
        self.after = only(ANN, self.before)

    def run(self):
        account = self.site.open().account(BOB)
        account.mailbox().expunge(1)
        with suppress(NotFoundError):
            account.delete_mailbox("Old")
        require_complete(self.site.open().purge())

    def verify_interrupted(self):
        super().verify_interrupted()
        self._verify_undelete()

    def verify_finished(self):
        super().verify_finished()
        assert self.site.deleted_mail() == self.recoverable - self.after
        self._verify_undelete()

    def _verify_undelete(self):
        with self.site.aside():
            require_complete(self.site.open().account(BOB).undelete())
            assert self.site.mail() - self.erased == self.recoverable


class Expire(KeepDeleted):
    """A purge ends the time of one message and keeps another. The backup still has both."""

    def prepare(self):
        require_complete(self.site.back_up())
        self.erased = self.expunge("Old", 1)
        time.sleep(10 * DAY)
        self.recoverable = self.before.copy()
        self.expunge("INBOX", 1)
        time.sleep(5 * DAY)

    def run(self):
        require_complete(self.site.open().purge())


class Undelete(KeepDeleted):
    def prepare(self):
        super().prepare()
        super().run()
        self.before, self.after = self.after, self.before

    def run(self):
        require_complete(self.site.open().account(BOB).undelete())


class Remedy(Command):
    """A command that is run after an accident. Until it has done its work, some job complains."""

    may_leave_an_alarm = True

    def verify_interrupted(self):
        with self.site.aside():
            is_quiet = not self.site.alarms() and not self.site.night()
        if is_quiet:
            assert self.site.mail() == self.after, "mail is missing, and nothing says so"
            self.site.uids_now()

    def roll_back(self, paths):
        """Two messages arrive and are backed up. Then these paths are put back as they were."""
        earlier = self.site.kernel.disk.killed()
        newer = [self.deliver(BOB, message("newer", 4)), self.deliver(BOB, message("newest", 5))]
        require_complete(self.site.back_up())
        self.site.kernel.disk.write_back()
        for path in paths:
            self.site.kernel.disk.put_back(path, earlier)
        return Counter(newer)


class RepairIndexes(Remedy):
    """Bob's indexes have been put back, and his mail files have not."""

    repeats_its_last_sync = False

    def __init__(self, site):
        site.configure(index_root=INDEXES)
        super().__init__(site)

    def prepare(self):
        self.roll_back([f"{INDEXES}/users/example.org/bob"])

    def run(self):
        self.site.open().check(repair=True)
        require_complete(self.site.open().purge(dry_run=True))


class RepairHome(Remedy):
    """All of Bob's home has been put back, so two messages must stay known as lost."""

    repeats_its_last_sync = False

    def prepare(self):
        self.lost = self.roll_back(self.site.homes(BOB))
        self.after -= self.lost

    def run(self):
        left = [str(each) for each in self.site.open().check(repair=True) if each.is_damage]
        if not all("up to 2 of its messages" in each for each in left):
            raise IncompleteError(left)

    def verify_interrupted(self):
        assert self.site.alarms(), "the loss is forgotten"

    def verify_finished(self):
        assert self.site.mail() == self.after
        assert {"up to 2 of its messages" in each for each in self.site.alarms()} == {True}
        self.site.uids_now()

    def verify_life_goes_on(self):
        assert self.site.night()
        require_complete(self.site.open().restore(BOB, BACKUP))
        assert self.site.mail() == self.after + self.lost
        super().verify_life_goes_on()


class GiveUpHome(Remedy):
    """Nothing is left of Bob's home."""

    repeats_its_last_sync = False

    def prepare(self):
        for path in self.site.homes(BOB):
            self.site.kernel.disk.remove(path)
        self.after = only(ANN, self.before)

    def run(self):
        self.site.open().give_up(BOB)

    def run_again(self):
        with suppress(NotFoundError):  # the first run had done all but say so
            self.run()


class GiveUpAltPart(Remedy):
    """One of Bob's messages was on the alt root, where his directory is gone."""

    def prepare(self):
        self.site.open().account(BOB).mailbox("Old").altmove(1)
        self.site.kernel.disk.remove(f"{ALT}/users/example.org/bob")
        self.after = Counter(each for each in self.before if each.mailbox != "Old")

    def run(self):
        self.site.open().give_up(BOB)


class Restore(Remedy):
    """Bob's home has been put back. The restore repairs it, and adds what it lacks."""

    def prepare(self):
        self.roll_back(self.site.homes(BOB))

    def run(self):
        require_complete(self.site.open().restore(BOB, BACKUP))


class RestoreDeletedHome(Restore):
    def prepare(self):
        require_complete(self.site.back_up())
        for path in self.site.homes(BOB):
            self.site.kernel.disk.remove(path)


class RestoreDamagedMessage(Restore):
    def prepare(self):
        self.deliver(BOB, message("damaged", 6))
        require_complete(self.site.back_up())
        damage_attachment(self.site, self.site.open().roots["attachments"])


def damage_attachment(site, directory):
    """Damage the blob that only the third message in Bob's INBOX has."""
    disk = site.kernel.disk
    for path in [path for path, _ in fs.walk(directory) if "/hashes/" in path]:
        disk.flip(path, -20)
        store = Store(BACKUP if directory.startswith(BACKUP) else ROOT, read_only=True)
        hit = [(each.account, each.mailbox, each.uid) for each in store.check() if each.guid]
        if hit == [(BOB, "INBOX", 3)]:
            return
        disk.flip(path, -20)
    raise AssertionError("no blob belongs to that message alone")


class FirstBackup(Command):
    def prepare(self):
        self.backed_up = Counter()
        """What the backup has in its mailboxes beforehand."""
        self.kept = Counter()
        """What it keeps as deleted at the end."""

    def run(self):
        require_complete(self.site.back_up())

    def verify_interrupted(self):
        """The backup is sound, and all that it should still have can be restored from it."""
        super().verify_interrupted()
        if self.backed_up:
            assert self.site.alarms(BACKUP) == []
            has = self.site.mail(BACKUP) + self.site.deleted_mail(BACKUP)
            assert {each.content for each in has} >= {each.content for each in self.backed_up}

    def verify_finished(self):
        super().verify_finished()
        assert self.site.mail(BACKUP) == self.after
        assert self.site.deleted_mail(BACKUP) == self.kept
        assert self.site.alarms(BACKUP) == []


class BackupWithDeletedMail(FirstBackup):
    """One message expires in the backup, one becomes deleted there, and one is new."""

    def prepare(self):
        require_complete(self.site.back_up())
        self.expunge("Old", 1)
        require_complete(self.site.back_up())
        time.sleep(31 * DAY)
        self.backed_up = self.before.copy()
        self.kept = self.expunge("INBOX", 1)
        require_complete(self.site.open().purge(erase=True))
        self.deliver(BOB, message("new", 3))


class BackupUpgrade(FirstBackup):
    """The first run on a backup that release 8e159c8 wrote, and that has expunges to learn of."""

    fill = Upgrade.fill

    def prepare(self):
        self.site.open().verify()
        self.backed_up = self.site.mail(BACKUP)
        in_store = {each.content for each in self.before}
        self.kept = Counter(each for each in self.backed_up if each.content not in in_store)


class BackupMending(FirstBackup):
    def prepare(self):
        super().prepare()
        self.deliver(BOB, message("damaged", 6))
        require_complete(self.site.back_up())
        damage_attachment(self.site, f"{BACKUP}/attachments")

    def verify_interrupted(self):
        super().verify_interrupted()
        alarms = self.site.alarms(BACKUP)
        # A sound copy that was on its way in is reported too, since a repair can use it.
        assert all("INBOX uid 3" in x or "no index names" in x for x in alarms), alarms


class BackupAfterRename(FirstBackup):
    """Ann and Bob have swapped their names, and the backup follows."""

    repeats_its_last_sync = False

    def prepare(self):
        super().prepare()
        require_complete(self.site.back_up())
        for old, new in ((BOB, "x@example.org"), (ANN, BOB), ("x@example.org", ANN)):
            self.site.open().rename_account(old, new)
            self.before = self.after = renamed(self.after, old, new)


class BackupRefusal(Remedy):
    """Every root has been put back. Only the backup can tell, and must lose none of its mail."""

    def prepare(self):
        self.lost = self.roll_back(self.site.open().roots.values())
        self.after -= self.lost

    def run(self):
        problems = self.site.back_up().problems
        if not any("earlier state, so it was not backed up" in each for each in problems):
            raise IncompleteError(problems)

    def verify_interrupted(self):
        assert self.site.mail(BACKUP) == self.before

    def verify_finished(self):
        self.verify_interrupted()
        RepairHome.verify_finished(self)

    def verify_life_goes_on(self):
        assert self.site.night()
        require_complete(self.site.open().restore(BOB, BACKUP))
        assert self.site.mail() == self.before
        super().verify_life_goes_on()


COMMANDS = {
    "login": Login,
    "batch": Batch,
    "upgrade": Upgrade,
    "rename user": Rename,
    "rename user across volumes": RenameAcrossVolumes,
    "keep deleted": KeepDeleted,
    "expire": Expire,
    "undelete": Undelete,
    "repair indexes": RepairIndexes,
    "repair home": RepairHome,
    "give up home": GiveUpHome,
    "give up alt part": GiveUpAltPart,
    "restore": Restore,
    "restore deleted home": RestoreDeletedHome,
    "restore damaged message": RestoreDamagedMessage,
    "first backup": FirstBackup,
    "backup with deleted mail": BackupWithDeletedMail,
    "backup upgrade": BackupUpgrade,
    "backup mending": BackupMending,
    "backup after rename": BackupAfterRename,
    "backup refusal": BackupRefusal,
}

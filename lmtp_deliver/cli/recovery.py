"""Commands that check, mend, back up and restore."""

from dataclasses import asdict
from pathlib import Path

import click

from lmtp_deliver.cli.common import (
    Context,
    complain,
    json_option,
    progress_bar,
    say,
    say_json,
    user_argument,
)
from lmtp_deliver.cli.recording import recorded
from lmtp_deliver.text import counted

directory_argument = click.argument(
    "directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path)
)


def _status(problems: list[str]) -> int:
    for problem in problems:
        complain(problem)
    return 1 if problems else 0


@click.command()
@click.argument("user", required=False)
@click.option("--repair", is_flag=True, help="Mend what can be mended. No message is removed.")
@json_option
@click.pass_obj
@recorded("check")
def check(context: Context, user: str | None, repair: bool, as_json: bool) -> int:
    """Verify every checksum, digest, count, reference and index.

    Changes nothing without --repair, and is safe beside a running server. Prints one line for each
    finding, and exits 0 only if all is sound.

    \b
    Example:
      lmtp-deliver check bob@example.org --repair
    """
    store = context.store(read_only=not repair)
    with progress_bar("Checking") as progress:
        subject = store if user is None else store.account(user)
        findings = subject.check(repair=repair, progress=progress)
    for each in findings:
        if as_json:
            say_json(asdict(each))
        else:
            state = "damaged" if each.is_damage else "notice"
            if each.kind == "archived":
                state = "archived"
            say(f"{'repaired' if each.repaired else state}: {each}")
    if damage := sum(each.is_damage for each in findings):
        advice = "restore from a backup, and expunge what stays damaged"
        advice = advice if repair else "run 'lmtp-deliver check --repair'"
        if any(each.kind == "archived" for each in findings):
            advice = "archived mail is not lost: restore its objects in S3, then check again"
        return _status([f"{counted(damage, 'problem')} {'left' if repair else 'found'}; {advice}"])
    if not as_json:
        say("all is sound")
    return 0


@click.command()
@user_argument
@click.pass_obj
def rebuild(context: Context, user: str) -> int:
    """Rebuild a user's indexes from what is left of them, and from the mail files.

    Expunged mail stays gone. The old index files are kept in the account's quarantine.

    \b
    Example:
      lmtp-deliver rebuild bob@example.org
    """
    rebuilt = context.store().account(user).rebuild()
    say(f"rebuilt the indexes of {counted(rebuilt.messages, 'message')}")
    if rebuilt.recovered:
        say(f"{rebuilt.recovered:,} found in no index went to their first mailbox, without flags")
    for name in rebuilt.new_uidvalidity:
        say(f"{name} has a new UIDVALIDITY, so mail clients will download it again")
    for problem in rebuilt.problems:
        complain(f"{user}: {problem}; purge will move that to quarantine")
    return 0


@click.command()
@directory_argument
@click.pass_obj
@recorded("backup")
def backup(context: Context, directory: Path) -> int:
    """Make DIR a store with the same mail, or bring it up to date.

    Mail keeps flowing meanwhile; purge waits. A damaged message is named and passed over.

    \b
    Example:
      lmtp-deliver backup /mnt/backup/mail
    """
    with progress_bar("Backing up") as progress:
        done = context.store(read_only=True).backup(directory, progress=progress)
    say(f"{directory} holds {counted(done.messages, 'message')}; {done.copied:,} copied now")
    return _status(done.problems)


@click.command()
@user_argument
@directory_argument
@click.option("--mailbox", metavar="M", help="Only this mailbox.")
@click.pass_obj
def restore(context: Context, user: str, directory: Path, mailbox: str | None) -> int:
    """Bring back from the backup in DIR the messages that a user lacks.

    They keep their flags and dates, and get new UIDs. Nothing is removed.

    \b
    Example:
      lmtp-deliver restore bob@example.org /mnt/backup/mail --mailbox Archive
    """
    store = context.store(create=context.settings.storage.create)
    with progress_bar("Restoring") as progress:
        done = store.restore(user, directory, mailbox, progress=progress)
    say(
        f"restored {counted(done.copied, 'message')}; {done.messages - done.copied:,} already there"
    )
    return _status(done.problems)


COMMANDS = [check, rebuild, backup, restore]

"""Commands that check an account, mend it, and give up what cannot be mended."""

from dataclasses import asdict

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.output import print_error, print_json, print_line, progress_bar
from lmtp_deliver.cli.parameters import json_option, user_argument
from lmtp_deliver.cli.recording import recorded
from lmtp_deliver.text.display import format_count
from store import Finding, Store, account_name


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
        scope = store if user is None else store.account(user)
        findings = scope.check(repair=repair, progress=progress)
    for finding in findings:
        if as_json:
            print_json(asdict(finding))
        else:
            print_line(f"{_label(finding)}: {finding}")
    damage = [finding for finding in findings if finding.is_damage]
    if damage:
        problems = format_count(len(damage), "problem")
        verb = "left" if repair else "found"
        print_error(f"{problems} {verb}; {_advice(store, damage, repair)}")
        return 1
    if not as_json:
        print_line("all is sound")
    return 0


def _label(finding: Finding) -> str:
    if finding.repaired:
        return "repaired"
    if finding.kind == "archived":
        return "archived"
    return "damaged" if finding.is_damage else "notice"


def _advice(store: Store, damage: list[Finding], is_after_repair: bool) -> str:
    """Return what to do next. No advice here can lose mail, whatever caused the damage."""
    kinds = {finding.kind for finding in damage}
    if kinds == {"archived"}:
        return "archived mail is not lost: restore its objects in S3, then check again"
    if store.is_backup:
        return (
            "to mend this backup from its store, run "
            f"'lmtp-deliver backup --verify {store.roots['data']}' with the store's settings"
        )
    if kinds == {"account"}:
        return "each line says what to do"
    if not is_after_repair:
        return "put back any file that is missing, then run 'lmtp-deliver check --repair'"
    return (
        "put back any file that is missing, or run 'lmtp-deliver restore USER DIR'. "
        "For what no backup has, see 'lmtp-deliver give-up --help'"
    )


@click.command()
@user_argument
@click.pass_obj
def rebuild(context: Context, user: str) -> int:
    """Rebuild a user's indexes.

    They are made from what is left of them, and from the mail files. Expunged mail stays gone. The
    old index files are kept in the account's quarantine.

    \b
    Example:
      lmtp-deliver rebuild bob@example.org
    """
    rebuilt = context.store().account(user).rebuild()
    print_line(f"rebuilt the indexes of {format_count(rebuilt.messages, 'message')}")
    if rebuilt.recovered:
        print_line(
            f"{rebuilt.recovered:,} found in no index went to their first mailbox, without flags"
        )
    for name in rebuilt.new_uidvalidity:
        print_line(f"{name} has a new UIDVALIDITY, so mail clients will download it again")
    for problem in rebuilt.problems:
        print_error(f"{user}: {problem}; purge will move that to quarantine")
    return 0


@click.command("give-up")
@user_argument
@click.option("--yes", is_flag=True, help="Do not ask.")
@click.pass_obj
def give_up(context: Context, user: str, yes: bool) -> None:
    """Accept that a user's missing mail is lost for good.

    Until then the store waits for it: a missing account takes no mail, and no purge collects unused
    attachments. Afterwards the lost mail's attachments are collected, so it would be damaged if its
    files turned up again. So first make sure that every volume is mounted, and try 'restore'.

    All mail that can be read stays, and a backup keeps what it has. If nothing is left of the
    account, its next mail or a restore starts a new one.

    \b
    Example:
      lmtp-deliver give-up bob@example.org
    """
    store = context.store()
    name = account_name(user)
    if not yes:
        click.confirm(f"Is all that is missing of {name} gone for good?", abort=True, err=True)
    given_up = store.give_up(name)
    lost = format_count(given_up.messages, "message")
    if given_up.account_is_gone:
        print_line(f"gave up the account {name}, which had {lost}")
    elif given_up.messages:
        print_line(f"gave up {lost} of {name}")
    else:
        print_line(f"{name} lacks no message, and is in order")

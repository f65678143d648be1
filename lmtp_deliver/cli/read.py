"""Commands that read mail."""

import itertools
import re
import shutil
import sys
from pathlib import Path

import click

from lmtp_deliver.cli.common import (
    Context,
    guard_option,
    json_option,
    mailbox_option,
    say,
    uid_argument,
    user_argument,
)
from lmtp_deliver.cli.listing import print_messages
from lmtp_deliver.dkim import keys, verify
from lmtp_deliver.errors import AgentError
from lmtp_deliver.text import message as message_text
from lmtp_deliver.text.charsets import decode_field
from lmtp_deliver.text.display import printable, size_text

_SHOWN_FIELDS = ("From", "To", "Cc", "Reply-To", "Date", "Subject", "Message-ID")


@click.command("list")
@user_argument
@mailbox_option
@json_option
@click.pass_obj
def list_(context: Context, user: str, mailbox: str, as_json: bool) -> int:
    """List the messages in a mailbox.

    \b
    Example:
      lmtp-deliver list bob@example.org --json
    """
    box = context.mailbox(user, mailbox)
    return print_messages(box, box.messages(), as_json)


@click.command()
@user_argument
@uid_argument
@mailbox_option
@guard_option
@click.pass_obj
def fetch(context: Context, user: str, uid: int, mailbox: str, uidvalidity: int | None) -> None:
    """Write the exact bytes of a message to standard output.

    \b
    Example:
      lmtp-deliver fetch bob@example.org 1 > message.eml
    """
    box = context.mailbox(user, mailbox, uidvalidity, read_only=True)
    with box.message(uid).open() as stream:
        shutil.copyfileobj(stream, sys.stdout.buffer, 1 << 20)


@click.command()
@user_argument
@uid_argument
@mailbox_option
@guard_option
@click.option(
    "--save",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Save the attachments here. No file is overwritten.",
)
@click.pass_obj
def show(
    context: Context, user: str, uid: int, mailbox: str, uidvalidity: int | None, save: Path | None
) -> None:
    """Show a message's decoded headers, text and attachment list.

    \b
    Example:
      lmtp-deliver show bob@example.org 1 --save attachments/
    """
    message = context.mailbox(user, mailbox, uidvalidity, read_only=True).message(uid)
    decoded = message_text.decode(message.read())
    for name in _SHOWN_FIELDS:
        if value := message.header(name):
            say(f"{name}: {decode_field(value)}")
    for result in message.dkim():
        say(f"DKIM on arrival: {result.result} (d={result.domain} s={result.selector})")
    for line in ("", *decoded.text.rstrip("\n").split("\n"), *[""] * bool(decoded.attachments)):
        say(line)
    for each in decoded.attachments:
        saved = f", saved as {_save(each, save)}" if save else ""
        say(f"Attachment: {each.name} ({each.content_type}, {size_text(len(each.content))}){saved}")


def _save(attachment: message_text.Attachment, directory: Path) -> Path:
    """The sender chose the name, so only its last, visible part is used."""
    last = re.split(r"[/\\]", attachment.name)[-1]
    name = Path(printable(last).replace("\\", "_").strip(" .") or "attachment")
    stem, suffix = (
        x.encode()[:n].decode(errors="ignore") for x, n in ((name.stem, 200), (name.suffix, 30))
    )
    directory.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        path = directory / (f"{stem}-{number}{suffix}" if number > 1 else stem + suffix)
        try:
            with path.open("xb") as file:
                file.write(attachment.content)
        except FileExistsError:
            continue
        break
    return path


@click.command("dkim")
@user_argument
@uid_argument
@mailbox_option
@guard_option
@click.option(
    "--keys",
    "key_file",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="JSON that maps DNS names to TXT records, to use instead of the DNS.",
)
@click.pass_obj
def dkim_(
    context: Context,
    user: str,
    uid: int,
    mailbox: str,
    uidvalidity: int | None,
    key_file: Path | None,
) -> None:
    """Verify a stored message's DKIM signatures. Exits 0 if one passes.

    \b
    Example:
      lmtp-deliver dkim bob@example.org 1 --keys keys.json
    """
    lookup = keys.from_file(key_file) if key_file else keys.key_lookup(context.settings.dkim)
    message = context.mailbox(user, mailbox, uidvalidity, read_only=True).message(uid)
    verdicts = verify.verify(message.read(), lookup)
    for verdict in verdicts:
        result = f"fail ({verdict.problem})" if verdict.problem else "pass"
        say(f"d={verdict.domain} s={verdict.selector}: {result}")
    if all(verdict.problem for verdict in verdicts):
        problem = "no DKIM signature passes" if verdicts else "there is no DKIM signature"
        raise AgentError(f"{user} {mailbox} uid {uid}: {problem}")


COMMANDS = [list_, fetch, show, dkim_]

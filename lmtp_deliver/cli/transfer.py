"""Commands that take mail out of the store."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import click

from lmtp_deliver.cli.common import Context, complain, progress, say, user_argument
from store import DamagedError, Mailbox, Message, NotFoundError

_MAX_NAME = 255


@click.command()
@user_argument
@click.argument("directory", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--format", "kind", type=click.Choice(["eml"]), default="eml", show_default=True)
@click.pass_obj
def export(context: Context, user: str, directory: Path, kind: str) -> int:
    """Export all of a user's mailboxes, one exact file per message.

    A damaged message is named and passed over, and the exit status is then 1.

    \b
    Example:
      lmtp-deliver export bob@example.org out/ --format eml
    """
    exported = failed = 0
    account = context.store(read_only=True).account(user)
    directory.mkdir(0o700, parents=True, exist_ok=True)
    for mailbox in account.mailboxes():
        try:
            for message in progress(mailbox.messages(), mailbox.name):
                try:
                    _write(message, _directory_of(mailbox, directory))
                    exported += 1
                except NotFoundError:  # expunged meanwhile
                    continue
                except DamagedError as error:
                    complain(error)
                    failed += 1
        except DamagedError as error:
            complain(error)
            failed += 1
    os.sync()
    say(f"exported {exported} messages to {directory}")
    return 1 if failed else 0


def _directory_of(mailbox: Mailbox, directory: Path) -> Path:
    for level in mailbox.name.split("/"):
        if len(encoded := level.encode()) > _MAX_NAME:
            digest = hashlib.sha256(encoded).hexdigest()[:16]
            level = f"{encoded[:200].decode(errors='ignore')}-{digest}"
        directory /= level
    return directory


def _write(message: Message, directory: Path) -> None:
    directory.mkdir(0o700, parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(prefix=".", dir=directory)
    try:
        with open(descriptor, "wb") as file, message.open() as stream:
            shutil.copyfileobj(stream, file, 1 << 20)
        os.utime(temporary, (message.received.timestamp(),) * 2)
        os.rename(temporary, directory / f"{message.uid:06}-{message.guid}.eml")
    except BaseException:
        os.unlink(temporary)
        raise


COMMANDS = [export]

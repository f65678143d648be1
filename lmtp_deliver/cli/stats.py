"""The command that says what the store holds and what it saves."""

import sys
from dataclasses import asdict

import click

from lmtp_deliver.cli.common import Context, json_option, say, say_json
from lmtp_deliver.text.display import size_text
from store import Stats

_BAR_WIDTH = 40


@click.command()
@json_option
@click.pass_obj
def stats(context: Context, as_json: bool) -> None:
    """Show what the store holds, and the space that it saves.

    \b
    Example:
      lmtp-deliver stats --json
    """
    found = context.store(read_only=True).stats()
    if as_json:
        say_json(asdict(found) | {"most_shared": [each._asdict() for each in found.most_shared]})
    else:
        _report(found)


def _report(found: Stats) -> None:
    counts = {
        "Accounts": found.accounts,
        "Messages": found.messages,
        "Attachments": found.attachments,
        "Attachment references": found.attachment_references,
        "Stored whole for DKIM": found.dkim_fallbacks,
    }
    sizes = {
        "Mail as delivered": found.logical_bytes,
        "Stored, with indexes": found.stored_bytes,
        "Saved by deduplication": found.saved_by_deduplication,
        "Saved by base64 decoding": found.saved_by_decoding,
        "Saved by compression": found.saved_by_compression,
        "Purge could free": found.purgeable_bytes,
    }
    sizes |= {"Stored in the bucket": found.bucket_bytes} if found.bucket_bytes else {}
    for label, count in counts.items():
        say(f"{label:<25}{count:>11,}")
    say("")
    for label, size in sizes.items():
        say(f"{label:<25}{size_text(size):>11}{_bar(size, max(sizes.values()))}")
    if found.most_shared:
        say("")
        say("Most shared attachments")
    for each in found.most_shared:
        bar = _bar(each.references, found.most_shared[0].references)
        say(f"{each.hash[:12]} {each.references:>8,} x  {size_text(each.size):>11}{bar}")


def _bar(value: int, most: int) -> str:
    if not (value and sys.stdout.isatty()):
        return ""
    return "  " + "█" * max(round(_BAR_WIDTH * value / most), 1)


COMMANDS = [stats]

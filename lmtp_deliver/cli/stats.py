"""The command that says what the store holds and what it saves."""

import sys
from dataclasses import asdict

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.output import print_json, print_line
from lmtp_deliver.cli.parameters import json_option
from lmtp_deliver.text.display import format_size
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
    totals = context.store(read_only=True).stats()
    if as_json:
        fields = asdict(totals)
        fields["most_shared"] = [blob._asdict() for blob in totals.most_shared]
        print_json(fields)
    else:
        _print_table(totals)


def _print_table(totals: Stats) -> None:
    counts = {
        "Accounts": totals.accounts,
        "Messages": totals.messages,
        "Attachments": totals.attachments,
        "Attachment references": totals.attachment_references,
        "Stored whole for DKIM": totals.dkim_fallbacks,
    }
    sizes = {
        "Mail as delivered": totals.logical_bytes,
        "Stored, with indexes": totals.stored_bytes,
        "Saved by deduplication": totals.saved_by_deduplication,
        "Saved by base64 decoding": totals.saved_by_decoding,
        "Saved by compression": totals.saved_by_compression,
        "Purge could free": totals.purgeable_bytes,
    }
    if totals.bucket_bytes:
        sizes["Stored in the bucket"] = totals.bucket_bytes

    for label, count in counts.items():
        print_line(f"{label:<25}{count:>11,}")
    print_line("")
    largest = max(sizes.values())
    for label, size in sizes.items():
        print_line(f"{label:<25}{format_size(size):>11}{_bar(size, largest)}")

    if totals.most_shared:
        print_line("")
        print_line("Most shared attachments")
        most_references = totals.most_shared[0].references
        for blob in totals.most_shared:
            bar = _bar(blob.references, most_references)
            print_line(
                f"{blob.hash[:12]} {blob.references:>8,} x  {format_size(blob.size):>11}{bar}"
            )


def _bar(value: int, largest: int) -> str:
    """Return a bar whose length shows the value. There is none for 0, or outside a terminal."""
    if not value or not sys.stdout.isatty():
        return ""
    length = max(round(_BAR_WIDTH * value / largest), 1)
    return "  " + "█" * length

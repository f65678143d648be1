"""Commands on the attachment store as a whole."""

import click

from lmtp_deliver.cli.context import Context
from lmtp_deliver.cli.groups import CommandGroup
from lmtp_deliver.cli.output import print_json, print_line, progress_bar, report_problems
from lmtp_deliver.cli.parameters import json_option
from lmtp_deliver.text.display import format_count, printable


@click.group(cls=CommandGroup)
def attachments() -> None:
    """Manage the attachment store.

    \b
    Example:
      lmtp-deliver attachments move
    """


@attachments.command()
@click.pass_obj
def adopt(context: Context) -> None:
    """Take over the other roots after the store has moved.

    This also takes over the store's place in a bucket. The store at the old path can no longer
    deliver or purge. The next purge here collects the attachments of all mail that this store does
    not have. Homes that were copied here from another store become accounts of this one.
    """
    store = context.store()
    store.adopt()
    print_line(f"the roots now belong to the store in {store.roots['data']}")


@attachments.command()
@click.pass_obj
def move(context: Context) -> int:
    """Move all attachments to where attachments.root says.

    That is into its bucket, or back to disk. It is safe beside a running server. If it is stopped,
    run it again.
    """
    store = context.store()
    with progress_bar("Moving") as progress:
        result = store.move_attachments(progress=progress)
    settings = context.settings
    destination = settings.attachments.root if settings.uses_s3 else store.roots["attachments"]
    print_line(
        f"moved the attachments of {format_count(result.messages, 'message')} to {destination}"
    )
    return report_problems(result.problems, result.notices)


@attachments.command()
@click.pass_obj
def recount(context: Context) -> None:
    """Set this node's counts in the ledger from its mail.

    After a lost or restored ledger, nothing is collected until this has run on every node. It is
    safe beside a running server. It also takes in a user whose home was copied from another node.
    """
    store = context.store()
    corrected = store.recount()
    print_line(f"corrected the counts of {format_count(corrected, 'attachment')}")
    for node in store.nodes():
        if node.needs:
            print_line(f"collection is off until {printable(str(node))} has run its {node.needs}")


@attachments.command()
@json_option
@click.pass_obj
def nodes(context: Context, as_json: bool) -> None:
    """List the nodes that share the bucket.

    Each line also says what that node must run before collection goes on.
    """
    for node in context.store(read_only=True).nodes():
        if as_json:
            print_json(node._asdict())
        else:
            state = f"needs {node.needs}" if node.needs else "counted"
            marker = "  (this)" if node.is_this else ""
            print_line(printable(f"{node.id}  {node.host}:{node.path}  {state}{marker}"))


@attachments.command()
@click.argument("node_id", metavar="NODE")
@click.option("--yes", is_flag=True, help="Do not ask.")
@click.pass_obj
def retire(context: Context, node_id: str, yes: bool) -> None:
    """Drop a node that is gone for good, with all its references.

    A node can retire itself once it has no attachment in the bucket. NODE is the id that
    'attachments nodes' shows.
    """
    store = context.store()
    for node in store.nodes():
        if node.id == node_id and not node.is_this and not yes:
            question = f"Attachments that only {printable(str(node))} has will be deleted. Go on?"
            click.confirm(question, abort=True, err=True)
    store.retire(node_id)
    print_line(f"node {node_id} is retired")

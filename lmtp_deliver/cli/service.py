"""Commands that set up and run the service."""

import sys
from dataclasses import replace
from pathlib import Path

import click

from lmtp_deliver import settings
from lmtp_deliver.backend.open_store import store_options
from lmtp_deliver.cli.common import Context, say
from store import Store, StoreError


@click.command()
@click.option(
    "--lost",
    type=click.Choice(["data", "attachments", "index", "alt"]),
    help="This root, or its marker, is gone for good: mark it again as it is now.",
)
@click.pass_obj
def init(context: Context, lost: str | None) -> None:
    """Create the store's roots and their markers.

    Running it again changes nothing, except that it adds roots that are new in the settings.

    \b
    Example:
      lmtp-deliver -o storage.root=/var/mail/store init
    """
    if lost:
        Store.replace_lost_root(
            context.settings.storage.root, lost, store_options(context.settings)
        )
    store = context.store(create=True)
    store.verify()
    for role, path in store.roots.items():
        say(f"{role} root: {path}")
    if context.settings.uses_s3:
        store.verify_bucket()
        say(f"new attachments go to {context.settings.attachments.root}")


@click.command()
@click.pass_obj
def serve(context: Context) -> None:
    """Take mail over LMTP, and serve IMAP if that is set, in the foreground.

    SIGHUP reads the settings again. SIGTERM finishes the commits in flight and exits 0.

    \b
    Example:
      lmtp-deliver -o lmtp.listen=unix:/run/lmtp-deliver/lmtp serve
    """
    from lmtp_deliver.server.supervisor import Supervisor

    Supervisor(context.settings, context.read_settings).run()


@click.command()
@click.pass_obj
def config(context: Context) -> None:
    """Print the settings in effect, as TOML, with passwords hidden.

    \b
    Example:
      lmtp-deliver -c /etc/lmtp-deliver.toml config
    """
    given = context.settings
    options = store_options(given)  # it checks what no single value shows
    try:
        roots = {role: Path(path) for role, path in context.store(read_only=True).roots.items()}
    except (StoreError, OSError):
        roots = {"attachments": Path(given.attachments.root or given.storage.root / "attachments")}
    # A store remembers where its roots are, so they are in effect even if they are not set.
    remembered = {f"{role}_root": roots[role] for role in ("index", "alt") if role in roots}
    storage = replace(given.storage, **remembered)  # type: ignore[arg-type]
    attachments = replace(given.attachments, root=options.bucket or roots["attachments"])
    text = settings.dump(replace(given, storage=storage, attachments=attachments))
    sys.stdout.buffer.write(text.encode(errors="surrogateescape"))  # TOML, whatever the locale


COMMANDS = [init, serve, config]

"""Tell whether a directory below `users/` may be the mount point of a volume that is away.

Whatever is created in such a directory is hidden when the volume comes back.
"""

from collections.abc import Iterator

from store import fs
from store.dbox.volumes.home import Home
from store.dbox.volumes.roots import Roots
from store.errors import UnavailableError


def require_mounted(home: Home, role: str) -> None:
    """Raise unless every directory above the home, on this root, is evidently the real one."""
    roots = home.roots
    for directory, problem in possible_mount_points(roots):
        if f"{home.path_on(role)}/".startswith(f"{directory}/"):
            raise UnavailableError(problem)
    prefix = ""
    for level in home.below_users.split("/"):
        directory = f"{roots.paths[role]}/users/{prefix}"
        if not _has_a_known_child(roots, directory, prefix):
            expected = (entry for entry in roots.registry.entries(prefix) if role in entry.parts)
            missing = next(expected, None)
            # Look again, since another process may have only just created that account.
            if missing and not _has_a_known_child(roots, directory, prefix):
                raise UnavailableError(
                    f"{home.account}: nothing is created in {directory.rstrip('/')} while its "
                    f"accounts, such as {missing.account}, are missing; mount its volume. If "
                    "they are gone for good, see 'lmtp-deliver give-up --help'"
                )
        prefix += f"{level}/"


def _has_a_known_child(roots: Roots, directory: str, prefix: str) -> bool:
    """Whether anything is in the directory that the registry expects, which shows it mounted."""
    witness = roots.mount_witnesses.get(directory)
    if witness and fs.exists(directory + witness):
        return True
    for name in roots.registry.children(prefix):
        if fs.exists(directory + name):
            roots.mount_witnesses[directory] = name
            return True
    return False


def possible_mount_points(roots: Roots) -> Iterator[tuple[str, str]]:
    """Yield each directory that has been empty since the upgrade, and what to do about it.

    Format version 1 kept no record of accounts, so such a directory may hide any number of them.
    """
    for role, relative in roots.empty_at_upgrade:
        directory = f"{roots.paths[role]}/{relative}"
        if fs.stat(directory, follow=False) and not fs.names_in(directory):
            problem = (
                f"{directory} was empty when this store recorded its accounts; mount its volume. "
                "If no account belongs there, remove the directory or put any file into it"
            )
            yield directory, problem

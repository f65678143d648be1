"""Match the accounts of a backup to those of its store, although some have been renamed since."""

from store.dbox.volumes.roots import Roots


def names_in_store(backup: Roots, store: Roots) -> dict[str, str]:
    """For each account of the backup that has another name in the store now, that name."""
    ids = {entry.account: entry.id for entry in store.registry.entries() if not entry.renaming}
    names = {account_id: account for account, account_id in ids.items()}
    sources = {entry.account: entry.source or entry.id for entry in backup.registry.entries()}
    return {
        account: names[source]
        for account, source in sources.items()
        if source in names and ids.get(account) != source and sources.get(names[source]) != source
    }


def renames_for(backup: Roots, store: Roots) -> list[tuple[str, str]]:
    """The renames, in order, that give the backup's accounts the names which they have now."""
    wanted = names_in_store(backup, store)
    entries = {entry.account: entry for entry in backup.registry.entries()}
    renames = []
    # Two users may have swapped names, or one may have taken that of an account which is gone.
    for in_the_way in sorted(entries.keys() & wanted.values()):
        aside = f"{entries[in_the_way].id.hex()}@replaced.invalid"
        renames.append((in_the_way, aside))
        if in_the_way in wanted:
            wanted[aside] = wanted.pop(in_the_way)
    return renames + list(wanted.items())


def unfinished_renames(backup: Roots) -> list[tuple[str, str]]:
    """Those that a crash has cut short."""
    pairs = {entry.renaming for entry in backup.registry.entries() if entry.renaming}
    return [(old, new) for old, new in sorted(pairs)]

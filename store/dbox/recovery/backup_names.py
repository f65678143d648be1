"""Match the accounts of a backup to those of its store, although some have been renamed since."""

from store.dbox.volumes.roots import Roots


def names_in_store(backup: Roots, store: Roots) -> dict[str, str]:
    """Return the new name of each account of the backup that has been renamed in the store."""
    store_ids = {
        entry.account: entry.id for entry in store.registry.entries() if not entry.renaming
    }
    store_names = {account_id: name for name, account_id in store_ids.items()}
    source_ids = {entry.account: entry.source or entry.id for entry in backup.registry.entries()}
    renamed = {}
    for old_name, source_id in source_ids.items():
        if source_id not in store_names or store_ids.get(old_name) == source_id:
            continue
        new_name = store_names[source_id]
        is_backed_up_under_new_name = source_ids.get(new_name) == source_id
        if not is_backed_up_under_new_name:
            renamed[old_name] = new_name
    return renamed


def renames_for(backup: Roots, store: Roots) -> list[tuple[str, str]]:
    """Return the renames, in order, that give the backup's accounts their names in the store."""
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
    """Return the old and new name of each rename in the backup that a crash has cut short."""
    pairs = {entry.renaming for entry in backup.registry.entries() if entry.renaming}
    return [(old, new) for old, new in sorted(pairs)]

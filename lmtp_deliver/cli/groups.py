"""A group of commands whose --help lists them under headings, and cuts off no summary."""

import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import click


class CommandGroup(click.Group):
    """Use this for every group, as `@click.group(cls=CommandGroup)`.

    click's own group cuts a long summary off with "...". This one wraps it. Commands that are in no
    section, like those of a small subgroup, are listed by name under "Commands".
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.sections: dict[str, list[str]] = {}
        """The names of the commands under each heading, in the order of --help."""
        self._not_loaded: dict[str, str] = {}

    def add_section(self, heading: str, commands: Mapping[str, str]) -> None:
        """Add commands, each with its MODULE.FUNCTION, to be listed in this order."""
        self._not_loaded.update(commands)
        self.sections[heading] = list(commands)

    def load_all(self) -> None:
        """Import every command, so that `commands` has them all."""
        for name in list(self._not_loaded):
            self._load(name)

    def _load(self, name: str) -> None:
        module, _, function = self._not_loaded.pop(name).rpartition(".")
        self.add_command(getattr(import_module(f"{__package__}.{module}"), function), name)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Return a command, and import it if need be."""
        if cmd_name in self._not_loaded:
            self._load(cmd_name)
        elif cmd_name not in self.commands:
            self.load_all()  # The error then suggests a similar name.
        return super().get_command(ctx, cmd_name)

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the names of all commands."""
        self.load_all()
        return super().list_commands(ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write each command's name and the first sentence of its docstring, by section."""
        in_sections = {name for names in self.sections.values() for name in names}
        others = [name for name in self.list_commands(ctx) if name not in in_sections]
        sections = self.sections | {"Commands": others}
        # Names are padded to one width, so that the summaries of all sections line up.
        name_width = max(map(len, self.commands), default=0)
        for heading, names in sections.items():
            rows = []
            for name in names:
                summary = self.commands[name].get_short_help_str(limit=sys.maxsize)
                rows.append((name.ljust(name_width), summary))
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

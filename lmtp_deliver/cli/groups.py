"""A group of commands whose --help lists them under headings, and cuts off no summary."""

import sys
from collections.abc import Sequence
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

    def add_section(self, heading: str, commands: Sequence[click.Command]) -> None:
        """Add commands to the group, to be listed in this order under one heading."""
        for command in commands:
            self.add_command(command)
        self.sections[heading] = [str(command.name) for command in commands]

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

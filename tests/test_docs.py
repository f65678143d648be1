"""The manual names all that the product has, its links lead somewhere, and its examples run."""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import store
from lmtp_deliver.cli import cli as top
from lmtp_deliver.settings.sources import KINDS
from tests.support.cli import PROJECT, Cli, environment

README = PROJECT / "README.md"
DOCS = sorted((PROJECT / "docs").glob("*.md"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def page(name):
    return (PROJECT / "docs" / f"{name}.md").read_text()


def blocks(text, language):
    return [code for kind, code in FENCE.findall(text) if kind == language]


def code_words(text):
    spans = re.findall(r"`([^`]+)`", FENCE.sub("", text))
    return set(re.findall(r"[\w-]+", " ".join(spans)))


def section(text, title):
    return text.partition(f"# {title}\n")[2].partition("\n#")[0]


def commands(group=top, above=""):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from commands(command, f"{above}{name} ")
        else:
            yield above + name, command


def options(command):
    return {name for each in command.params if isinstance(each, click.Option) for name in each.opts}


def members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {name for name in (*vars(kind), *(x.name for x in fields)) if not name.startswith("_")}


def anchors(path):
    titles = re.findall(r"^#+ (.*)", FENCE.sub("", path.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_no_setting_is_missing_or_invented():
    assert set(re.findall(r"^\| `(\w+\.\w+)` \|", page("settings"), re.MULTILINE)) == set(KINDS)


def test_no_command_or_option_is_missing_or_invented():
    text = page("commands")
    tables = "".join(re.findall(r"^\| Command \| Options .*\n((?:\|.*\n)+)", text, re.MULTILINE))
    rows = re.findall(r"^\| `([a-z -]*[a-z]).*?` \|(.*?) \| ", tables, re.MULTILINE)
    listed = {name: code_words(cell) for name, cell in rows}
    for name in ("search", "undelete", "restore"):
        listed[name] |= code_words(section(text, "Search criteria"))
    documented = {name: {x for x in words if x.startswith("-")} for name, words in listed.items()}
    assert documented == {name: options(command) for name, command in commands()}
    assert options(top) <= code_words(text.partition("\n## ")[0])


@pytest.mark.parametrize("name", store.__all__)
def test_no_public_name_is_missing(name):
    text, public = page("library"), getattr(store, name)
    assert name in code_words(text)
    if inspect.isclass(public):
        results = name in ("Stats", "Purged", "Finding")  # their fields are the commands' JSON
        where = section(text, name) or section(text, "Values") + page("commands") * results
        assert members(public) - code_words(where) == set()


@pytest.mark.parametrize("path", [README, *DOCS], ids=lambda path: path.name)
def test_no_link_is_broken(path):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", path.read_text())):
        file, _, anchor = link.partition("#")
        target = path.parent / file if file else path
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_no_page_is_missing_from_the_readme():
    assert [path.name for path in DOCS if f"](docs/{path.name})" not in README.read_text()] == []


def test_the_library_example_runs(tmp_path):
    [example] = blocks(page("library"), "python")
    subprocess.run([sys.executable, "-c", example], cwd=tmp_path, check=True, timeout=120)
    assert Cli(tmp_path / "mail-data").json("stats")[0]["messages"] == 1


def test_the_readme_commands_run(tmp_path):
    lines = "".join(blocks(README.read_text(), "sh")).splitlines()
    [swaks] = [line for line in lines if line.startswith("swaks ")]
    assert swaks in (PROJECT / "Makefile").read_text()
    cli = Cli(tmp_path / "mail-data")
    cli.ok("deliver", "bob@example.org", README)  # in place of swaks, whose line has a fixed port
    env = environment(PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    for line in lines:
        if line.startswith("lmtp-deliver "):
            subprocess.run(line, shell=True, cwd=tmp_path, env=env, check=True, timeout=120)
    assert cli.ok("fetch", "carol@example.org", 1).endswith(README.read_bytes())

"""Settings come from defaults, then the TOML file, then the environment, then -o."""

import difflib
import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from lmtp_deliver.errors import SettingsError
from lmtp_deliver.settings.schema import Settings
from lmtp_deliver.settings.values import Kind
from lmtp_deliver.text.files import read_text

_PREFIX = "LMTP_DELIVER_"
KINDS: dict[str, Kind] = {
    f"{section.name}.{key}": annotation.__metadata__[0]
    for section in fields(Settings)
    for key, annotation in section.type.__annotations__.items()
}


class _Given(NamedTuple):
    key: str
    value: Any
    where: str
    base: Path = Path()


def load(
    file: Path | None = None, environment: Mapping[str, str] = {}, overrides: Iterable[str] = ()
) -> Settings:
    settings = Settings()
    from_file = _from_file(file) if file else ()
    for given in (*from_file, *_from_environment(environment), *map(_from_override, overrides)):
        section, _, key = given.key.partition(".")
        value = _read(given)
        settings = replace(
            settings, **{section: replace(getattr(settings, section), **{key: value})}
        )
    return settings


def _read(given: _Given) -> Any:
    key, value, where, base = given
    if not (kind := KINDS.get(key)):
        raise SettingsError(f"{where}: there is no setting {key}; did you mean {_nearest(key)}?")
    try:
        if isinstance(value, list) and not kind.is_list:
            raise ValueError("it takes one value, not a list")
        return kind.read(json.dumps(value) if isinstance(value, list) else str(value).strip(), base)
    except (ValueError, TypeError, RuntimeError) as error:
        raise SettingsError(f"{where}: {key}: {error}") from None


def _nearest(key: str) -> str:
    def likeness(known: str) -> float:
        pairs = ((key, known), (key.rpartition(".")[2], known.partition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return max(KINDS, key=likeness)


def _key(text: str) -> str:
    return text.strip().lower().replace("-", "_")


def _from_file(file: Path) -> Iterator[_Given]:
    try:
        text = read_text(file)
        tables = tomllib.loads(text)
    except OSError as error:
        raise SettingsError(f"cannot read the settings in {file}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{file} is not valid TOML: {error}") from None
    seen = set()
    for path, value in _leaves(tables):
        where = f"{file}, line {_line_of(text, path)}"
        if (key := _key(".".join(path))) in seen:
            raise SettingsError(f"{where}: {key} is set twice")
        seen.add(key)
        yield _Given(key, value, where, file.parent)


def _leaves(table: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[Any, Any]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, (*above, name))
        else:
            yield (*above, name), value


def _line_of(text: str, path: tuple[str, ...]) -> int:
    """tomllib keeps no positions, so look for each name in turn, outside comments."""
    text, at = re.sub("#.*", "", text), 0
    for name in path:
        found = re.compile(rf"(?<![\w-]){re.escape(name)}[\"']?\s*[].=]").search(text, at)
        at = found.start() if found else at
    return text.count("\n", 0, at) + 1


def _from_environment(environment: Mapping[str, str]) -> Iterator[_Given]:
    for name, value in sorted(environment.items()):
        if name.startswith(_PREFIX) and "__" in name:
            yield _Given(_key(name.removeprefix(_PREFIX).replace("__", ".", 1)), value, name)


def _from_override(override: str) -> _Given:
    key, equals, value = override.partition("=")
    if not (equals and re.fullmatch(r"\s*[\w.-]*\s*", key)):
        start = re.split(r"[^\w.-]", key.strip())[0]  # a password may follow
        raise SettingsError(f"-o {start}: write it as SECTION.KEY=VALUE")
    quoted = re.fullmatch(r"\s*([\"'])(.*)\1\s*", value)
    return _Given(_key(key), quoted[2] if quoted else value, "-o")


def dump(settings: Settings) -> str:
    """As TOML that load() reads back."""
    sections: dict[str, list[str]] = {}
    for name, kind in KINDS.items():
        section, _, key = name.partition(".")
        shown = kind.show(getattr(getattr(settings, section), key))
        sections.setdefault(section, []).append(
            f"{key} = {json.dumps(shown, ensure_ascii=False)}\n"
        )
    return "\n".join(f"[{section}]\n{''.join(lines)}" for section, lines in sections.items())

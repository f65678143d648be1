"""One line per event on standard error: the event's name, then its fields.

Every delivery writes one, so this goes around the logging module; what libraries log comes here.
"""

import json
import logging
import re
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from lmtp_deliver import errors
from lmtp_deliver.settings.schema import Log
from lmtp_deliver.text.display import printable

_is_bare = re.compile(r"[!#-\[\]-~]+").fullmatch


@dataclass
class _Setup:
    level: int = logging.WARNING
    only: str | None = None
    as_json: bool = False


_setup = _Setup()


def configure(settings: Log, only: str | None = None) -> None:
    """With `only`, no event of another name is written."""
    _setup.level, _setup.only = logging.getLevelNamesMapping()[settings.level.upper()], only
    _setup.as_json = settings.format == "json"
    logging.basicConfig(level=logging.WARNING, handlers=[_Relay()], force=True)
    logging.getLogger("mailparser").setLevel(logging.CRITICAL)  # it remarks on ordinary mail


def event(name: str, level: int = logging.INFO, /, **fields: object) -> None:
    if level >= _setup.level and _setup.only in (None, name):
        line = (_as_json if _setup.as_json else _as_text)(name, level, fields)
        with suppress(OSError, ValueError, AttributeError):  # mail matters more than its log
            sys.stderr.write(line + "\n")


def _as_text(name: str, level: int, fields: dict[str, object]) -> str:
    pairs = [f"{key}={_quoted(value)}" for key, value in fields.items() if value is not None]
    return " ".join((*_opening(int(time.time()), level), name, *pairs))


def _as_json(name: str, level: int, fields: dict[str, object]) -> str:
    stamp, word = _opening(int(time.time()), level)
    known = {k: x if isinstance(x, int) else str(x) for k, x in fields.items() if x is not None}
    return json.dumps({"time": stamp, "level": word, "event": name} | known)


@lru_cache(4)
def _opening(second: int, level: int) -> tuple[str, str]:
    stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(second))
    return stamp, logging.getLevelName(level).lower()


def _quoted(value: object) -> object:
    if type(value) is int or _is_bare(text := str(value)):
        return value
    return '"' + printable(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def bug(error: BaseException) -> None:
    event("bug", logging.ERROR, traceback="".join(traceback.format_exception(error)).rstrip())


def failure(error: Exception, **fields: object) -> str:
    """Log why mail was not taken, and return the reply, which does not tell."""
    if not errors.is_expected(error):
        bug(error)
    reply = errors.outcome(error).reply
    name, level = ("deferred", logging.ERROR) if reply < "5" else ("refused", logging.WARNING)
    event(name, level, **fields, reply=reply[:9], cause=errors.describe(error))
    return reply


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        event(printable(record.getMessage()), record.levelno, cause=error and repr(error))

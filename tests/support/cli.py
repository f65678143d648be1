"""Run the real command, in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parents[2]


def environment(**more):
    """Without the settings of whoever runs the tests."""
    kept = {name: v for name, v in os.environ.items() if not name.startswith("LMTP_DELIVER_")}
    return kept | more


class Cli:
    """The command on one store. `settings` maps SECTION.KEY to a value, and becomes -o options.

    `prelude` is Python that runs first in the same process, to plant a fault (see faults.py).
    `program` replaces the command of this checkout.
    """

    def __init__(self, root, settings=None, *, prelude=None, program=None):
        self.root = Path(root)
        self.settings = {"storage.root": root, "storage.min_free": 0} | (settings or {})
        self.program = program or _program(prelude)

    def but(self, settings=None, *, prelude=None):
        program = _program(prelude) if prelude else self.program
        return Cli(self.root, self.settings | (settings or {}), program=program)

    def argv(self, *arguments):
        options = (f"-o{key}={value}" for key, value in self.settings.items() if value is not None)
        return list(map(str, (*self.program, *options, *arguments)))

    def run(self, *arguments, input=b"", env=None, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "timeout": 120} | options
        env = environment(**env or {})
        return subprocess.run(self.argv(*arguments), input=input, env=env, **options)

    def ok(self, *arguments, **options):
        """Standard output, as bytes, of a run that must succeed."""
        done = self.run(*arguments, **options)
        assert done.returncode == 0, done.stderr.decode(errors="replace")
        return done.stdout

    def text(self, *arguments, **options):
        return self.ok(*arguments, **options).decode()

    def json(self, *arguments, **options):
        return list(map(json.loads, self.ok(*arguments, "--json", **options).splitlines()))

    def fails(self, *arguments, status=1, **options):
        """The error of a run that must fail, with one line and no traceback."""
        done = self.run(*arguments, **options)
        error = done.stderr.decode()
        assert done.returncode == status, (done.returncode, error)
        assert error.startswith("lmtp-deliver: "), error
        assert error.count("\n") == 1, error
        assert "internal error" not in error, error
        return error


def _program(prelude):
    if not prelude:
        return [Path(sys.executable).with_name("lmtp-deliver")]
    start = f"import sys; sys.path.insert(0, {str(PROJECT)!r})"
    return [sys.executable, "-c", f"{start}\n{prelude}\nfrom lmtp_deliver.cli import main; main()"]

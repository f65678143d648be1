"""Run the real command many times, and kill -9 it in mid-run.

Each run is forked from a process that has done the imports, so that a kill lands in the store.
"""

import json
import os
import select
import signal
import subprocess
import sys

from lmtp_deliver.cli import main
from tests.support.cli import PROJECT, environment


class Killer:
    def __init__(self, cli):
        self._cli = cli
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__],
            cwd=PROJECT,
            env=environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def run(self, seconds, *arguments):
        """The exit status, which is -9 if the command took longer."""
        request = json.dumps([seconds, self._cli.argv(*arguments)])
        self._process.stdin.write(f"{request}\n".encode())
        self._process.stdin.flush()
        return int(self._process.stdout.readline())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate(timeout=120)


def _run(seconds, argv):
    ended, running = os.pipe()
    if not (pid := os.fork()):
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.argv = argv
        main()
    os.close(running)
    if not select.select([ended], [], [], seconds)[0]:
        os.kill(pid, signal.SIGKILL)
    os.close(ended)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


if __name__ == "__main__":
    for line in sys.stdin:
        print(_run(*json.loads(line)), flush=True)

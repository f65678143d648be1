"""Whole commands, over several accounts and a backup, stopped by a power cut or a failing disk."""

import pytest

from tests.support.interrupted import trials
from tests.support.interrupted.commands import COMMANDS

FORMATS = ["mdbox", "sdbox"]
each_command = pytest.mark.parametrize(("seed", "name"), list(enumerate(COMMANDS)))


@each_command
def test_power_cut_loses_nothing_and_a_second_run_finishes(seed, name):
    assert trials.crash(name, FORMATS[seed % 2], seed, limit=8) > 1


@pytest.mark.parametrize("kind", ["ENOSPC", "EIO"])
@each_command
def test_failed_call_loses_nothing_and_a_second_run_finishes(seed, name, kind):
    for_good = kind == "ENOSPC"
    assert trials.fail_calls(name, FORMATS[seed // 2 % 2], seed, kind, for_good, limit=5) > 0

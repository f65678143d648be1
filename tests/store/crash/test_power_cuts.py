"""A seeded share of the crash states that `make crash` goes through."""

import pytest

from tests.support import crashes


@pytest.mark.parametrize("format", ["mdbox", "sdbox"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(crashes.SCENARIOS)))
def test_power_cut_keeps_every_promise(seed, name, format):
    assert crashes.run(crashes.SCENARIOS[name], format, seed, share=0.6) > 0


@pytest.mark.parametrize("seed", range(4))
def test_power_cut_in_random_work_keeps_every_promise(seed):
    assert crashes.run(crashes.random_scenario(seed), ["mdbox", "sdbox"][seed % 2], seed, 0.5) > 0


@pytest.mark.parametrize("seed", range(5))
def test_power_cut_after_repair_keeps_the_repair(seed):
    assert crashes.cut_after_repair(seed) == 1


@pytest.mark.parametrize("seed", range(10))
def test_power_cut_keeps_each_finished_entry_of_an_import_log(seed):
    assert crashes.cut_during_an_import(seed) > 1

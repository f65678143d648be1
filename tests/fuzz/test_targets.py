import random
from importlib import import_module

import pytest

from tests.fuzz import TARGETS
from tests.fuzz.inputs import Choices, damaged


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_finds_no_fault_in_its_seeds_or_near_them(name):
    target, chance = import_module(f"tests.fuzz.{name}"), random.Random(0)
    seeds = target.seeds()
    near = [damaged(seed, Choices(chance.randbytes(60))) for seed in chance.choices(seeds, k=400)]
    for data in seeds + near:
        try:
            target.run(data)
        except Exception as error:
            error.add_note(f"input: {data!r}")
            raise

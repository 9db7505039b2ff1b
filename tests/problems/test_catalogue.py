"""A slice of the sweep over every function under every operator."""

import pytest

from examples.benchmarks.catalogue import judge


@pytest.mark.parametrize("seed", range(80))
def test_against_clarabel(seed):
    verdict, line = judge(seed)
    assert verdict == "converged", line

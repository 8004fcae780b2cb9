"""A few drawn scenarios. `python benchmarks/run.py scenarios` plays hundreds."""

import pytest
from scenarios import described, draw, play


@pytest.mark.parametrize("seed", range(8))
def test_a_drawn_scenario_keeps_its_tolerance_and_states_its_error(seed):
    scenario = draw(seed)
    outcome = play(scenario)
    assert outcome.holds, f"{described(scenario)}: {outcome}"


def test_a_peak_between_the_saves_does_not_loosen_a_weak_gauge():
    assert play(draw(16)).gauge_excess <= 1

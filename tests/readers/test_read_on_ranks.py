from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [1, 3])
def test_axis_order_tags_and_errors(mpirun, tmp_path, ranks):
    script = Path(__file__).with_name("on_ranks.py")
    result = mpirun(ranks, "-m", "mpi4py", script, tmp_path, timeout=90)
    assert f"passed on {ranks}" in result.stdout

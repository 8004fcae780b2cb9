"""How the build grows with the cells and shrinks with the ranks: paper-4 at contrast 1e6."""

import statistics

from mpi4py import MPI

from harness import clocked, measure, show
from speed import build, multiscale

from pecem_fenicsx.cases.setups import set_up

# Cells a side, ranks, and whether each rank makes a whole space of its own.
BUILDS = [(300, 1, False), (1000, 1, False), (1000, 2, False), (1000, 2, True)]
ROUNDS = 3


def one_build(cells, apart):
    """Builds that run apart show what the cores lose to each other without any message."""
    comm = MPI.COMM_SELF if apart else MPI.COMM_WORLD
    for size, blocks in ((24, 2), (cells, cells // 100)):
        setup = set_up("paper-4", cells=size, contrast=1e6, comm=comm)
        MPI.COMM_WORLD.barrier()
        _, seconds = clocked(build, setup, (blocks, blocks))
    return {"build": MPI.COMM_WORLD.allreduce(seconds, op=max)}


def scaling():
    """Blocks of 100 x 100 cells. The builds take turns, since the machine's speed drifts."""

    def rows():
        rounds = [
            [measure(one_build, ranks, cells=cells, apart=apart) for cells, ranks, apart in BUILDS]
            for _ in range(ROUNDS)
        ]
        for (cells, ranks, apart), runs in zip(BUILDS, zip(*rounds, strict=True), strict=True):
            seconds = [run["build"] for run in runs]
            each, peak = " ".join(f"{s:.3g}" for s in seconds), max(runs[0]["gigabytes"])
            who = f"{ranks}, a space each" if apart else ranks
            yield cells, who, statistics.median(seconds), each, peak, "-", "-"
        ours = measure(multiscale, ranks=2, case="paper-4", cells=2000, blocks=20)
        peaks = max(ours["build_gigabytes"]), max(ours["gigabytes"])
        yield 2000, 2, ours["build"], "-", peaks[0], ours["solve"], peaks[1]

    header = ["cells a side", "ranks", "build, median s", "each round", "its peak, GB a rank"]
    show("Scaling", [*header, "solve s", "its peak, GB a rank"], rows())

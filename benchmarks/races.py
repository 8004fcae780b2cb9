"""Races at equal accuracy against the best fine solver that we could write, `rival.py`.

"First" is `build_space` and `solve` against the rival with its set-up. "Later" is a `solve` with
`reuse=` and new data against the rival's steps alone. Our time includes every check, and leaves out
rebuilding saved states on the fine mesh. The rival runs on one process; against several ranks of
ours, its time is divided by their number.
"""

from itertools import product

import entrants
from cache import timing
from entrants import SIZES, has_wells, label
from figures import draw_crossover, draw_curves
from harness import listed, measure, say, show
from workloads import spe10

FULL_SIZE = {"cells": 1000, "refine": 8, "layers": 85}
LADDERS = {"cells": (100, 200, 400, 700, 1000), "refine": (1, 2, 4, 8), "layers": (5, 10, 20)}
HEADER = ["race", "size", "periods", "tol", "ranks", "run", "ours, s", "rival, s", "times faster"]
HEADER += ["our error", "stated", "rival's error", "our GB", "rival's GB"]


def courses(names, sizes, periods, defaults):
    """Each race at each of its sizes and lengths. `sizes` holds --cells, --refine and --layers."""
    for name in names:
        kind, wells = SIZES[name], has_wells({"name": name})
        if wells:
            spe10()  # It raises now if the data are missing.
        default = defaults[kind] if isinstance(defaults[kind], tuple) else [defaults[kind]]
        for size, length in product(sizes[kind] or default, periods or [1000 if wells else 10]):
            yield {"name": name, kind: size, "periods": length}


def usual_tol(course):
    return 1e-2 if has_wells(course) else 1e-3


def heat(course, tol, ranks, blocks, baseline, judge_tol=None):
    """Both sides of one race, and a pair of seconds (ours, the rival's) for each of our runs."""
    judge_tol = judge_tol or tol
    measure(entrants.prepare, course=course, tol=judge_tol)
    plan = measure(entrants.plan, course=course, tol=tol)
    steps = {"steps": plan["steps"], "sweeps": plan["sweeps"]}
    rival = timing(
        label(course, "rival", f"{tol:.0e}"),
        baseline,
        lambda: measure(entrants.rival, course=course, tol=judge_tol, **steps),
    )
    if entrants.by_modes(
        course, tol
    ):  # The modes give its error over the periods that were not run.
        rival["error"] = max(rival["error"], plan["error"])
    ours = measure(entrants.ours, ranks, course=course, tol=tol, judge_tol=judge_tol, blocks=blocks)
    first, later = ours["runs"]
    seconds = {
        "first": (ours["build"] + first["seconds"], (rival["set-up"] + rival["steps"]) / ranks),
        "later": (later["seconds"], rival["steps"] / ranks),
    }
    result = {"course": course, "tol": tol, "ranks": ranks, "seconds": seconds}
    return result | {"ours": ours, "rival": rival, "plan": plan}


def rows_of(result):
    course, ours, rival = result["course"], result["ours"], result["rival"]
    start = [course["name"], f"{ours['unknowns']:,}", course["periods"], result["tol"]]
    for (name, (our, their)), run in zip(result["seconds"].items(), ours["runs"], strict=True):
        errors = [f"{error:.1e}" for error in (run["error"], run["stated"], rival["error"])]
        memory = [sum(side["gigabytes"]) for side in (ours, rival)]
        yield [*start, result["ranks"], name, our, their, their / our, *errors, *memory]


def explain(result):
    """Where the time went."""
    course, ours, rival, plan = (result[part] for part in ("course", "ours", "rival", "plan"))
    say(f"\n{course['name']}, {ours['unknowns']:,} unknowns, tol {result['tol']:g}:\n")
    say(
        f"- Rival: {rival['solver']}, {plan['steps']} steps a period, {plan['sweeps']} solves a "
        f"stage, set-up {rival['set-up']:.3g} s; timed over {rival['timed']} periods."
    )
    built = f"{ours['build']:.3g} s and {sum(ours['build GB']):.3g} GB"
    say(f"- Build: {built} ({listed(ours['build stages'])}).")
    for name, run in zip(result["seconds"], ours["runs"], strict=True):
        counts = ("unknowns", "corrections", "steps", "rejected", "fine_steps", "judged")
        counted = ", ".join(f"{count} {run[count]}" for count in counts)
        say(f"- The {name} solve: {run['seconds']:.3g} s ({listed(run['stages'])}); {counted}.")


def run_heats(title, heats):
    results = []

    def rows():
        for result in heats:
            results.append(result)
            yield from rows_of(result)

    try:
        show(title, HEADER, rows())
    finally:
        for result in results:
            explain(result)
    return results


def races(
    race=tuple(SIZES),
    cells=None,
    refine=None,
    layers=None,
    periods=None,
    tol=None,
    ranks=None,
    blocks=None,
    baseline="timed",
):
    """The headline. The reservoir runs on two ranks, the others on one."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}
    heats = (
        heat(course, each, count, blocks, baseline)
        for course in courses(race, sizes, periods, FULL_SIZE)
        for each in tol or [usual_tol(course)]
        for count in ranks or [2 if course["name"] == "reservoir" else 1]
    )
    run_heats("Races at equal accuracy", heats)


def race_references(race=tuple(SIZES), cells=None, refine=None, layers=None, tol=None, whole=False):
    """Compute the races' references and the rival's steps ahead."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}

    def row(course, each):
        found = measure(entrants.prepare, course=course, tol=each, whole=whole)
        figures = [found.get(name, "-") for name in ("steps", "sweeps", "error", "modes", "doubt")]
        return course["name"], course[SIZES[course["name"]]], each, *figures

    rows = (
        row(course, each)
        for course in courses(race, sizes, None, FULL_SIZE)
        for each in tol or [usual_tol(course)]
    )
    header = ["race", "size", "tol", "steps a period", "solves a stage", "rival's error", "modes"]
    show("References of the races", [*header, "their last change"], rows)


def first_runs(
    race=("smooth", "schedule"), cells=None, refine=None, layers=None, periods=None, ranks=(1, 2)
):
    """Our first run alone, unjudged, to compare rank counts, lengths and sizes."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}

    def row(course, count):
        ours = measure(entrants.ours, count, course=course, tol=usual_tol(course), first_only=True)
        (run,), memory = ours["runs"], ours["gigabytes"]
        start = course["name"], f"{ours['unknowns']:,}", course["periods"], count
        seconds = ours["build"], run["seconds"], ours["build"] + run["seconds"]
        return *start, *seconds, run["stated"], sum(ours["build GB"]), sum(memory), max(memory)

    rows = (row(c, count) for c in courses(race, sizes, periods, FULL_SIZE) for count in ranks)
    header = ["race", "size", "periods", "ranks", "build, s", "solve, s", "both, s", "stated error"]
    show("First runs", [*header, "GB after the build", "GB in all", "GB, largest rank"], rows)


def curves(
    race=("smooth", "schedule"),
    cells=None,
    refine=None,
    layers=None,
    tol=(1e-1, 1e-2, 1e-3, 1e-4),
    baseline="timed",
):
    """Error against time for both sides, drawn in results/curves.png."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}
    heats = (
        heat(course, each, 1, None, baseline, judge_tol=min(tol))
        for course in courses(race, sizes, None, {"cells": 400, "refine": 2, "layers": 10})
        for each in tol
    )
    draw_curves(run_heats("Error against time", heats), "results/curves.png")


def crossover(
    race=("smooth", "schedule"),
    cells=None,
    refine=None,
    layers=None,
    periods=None,
    baseline="timed",
):
    """The size at which we start to win, drawn in results/crossover.png."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}
    heats = (
        heat(course, usual_tol(course), 1, None, baseline)
        for course in courses(race, sizes, periods, LADDERS)
    )
    draw_crossover(run_heats("Speed against size", heats), "results/crossover.png")

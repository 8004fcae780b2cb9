"""Races at equal accuracy against the best fine solver that we could write, `rival.py`.

"First" is `build_space` and `solve` against the rival with its set-up. "Later" is a `solve` with
`reuse=` and new data against the rival's steps alone. Our time includes every check, and leaves out
rebuilding saved states on the fine mesh. The rival runs on one process; against several ranks of
ours, its time is divided by their number. Its steps are counted by period. With wells, its error is
that of the search for those steps, which `entrants.plan` may make on a smaller mesh.
"""

import json
from functools import cache
from itertools import product

import entrants
from cache import timing
from entrants import COUNTS, SIZES, has_wells, label
from figures import draw_crossover, draw_curves
from harness import listed, measure, say, show
from workloads import spe10

FULL_SIZE = {"cells": 1000, "refine": 8, "layers": 85, "dual_porosity": 630, "biot": 210}
LADDERS = {"cells": (100, 200, 400, 700, 1000), "refine": (1, 2, 4, 8), "layers": (5, 10, 20)}
HEADER = ["race", "size", "periods", "tol", "ranks", "space", "run", "ours, s", "rival, s"]
HEADER += ["times faster", "our error", "saves judged", "stated", "rival's error", "its steps"]
TALLIES = {"fine_steps": "fine steps", "fine_solves": "fine solves", "unknowns": "functions"}
HEADER += [*TALLIES.values(), "our GB", "rival's GB"]


def courses(names, sizes, periods, defaults, wells=None):
    """Each race at each of its sizes and lengths. `sizes` holds --cells, --refine and --layers."""
    for name in names:
        kind, usual_length = SIZES[name], 1000 if has_wells({"name": name}) else 10
        if kind != "cells":
            spe10()  # It raises now if the data are missing.
        default = defaults.get(name, defaults[kind])
        default = default if isinstance(default, tuple) else [default]
        counts = [{"wells": count} for count in wells] if wells and name == "wells" else [{}]
        for size, length, more in product(
            sizes[kind] or default, periods or [usual_length], counts
        ):
            yield {"name": name, kind: size, "periods": length} | more


def title_of(course):
    return f"{course['wells']} wells" if "wells" in course else course["name"]


def usual_tol(course):
    return 1e-2 if has_wells(course) else 1e-3


@cache
def timed_once(name, baseline, side, arguments):
    return timing(name, baseline, lambda: measure(side, **json.loads(arguments)))


def rival_of(course, plan, judge_tol, baseline):
    """The rival's figures. A schedule is timed over 20 periods, or 3 in 3D, and scaled up."""
    timed = course | {"periods": min(course["periods"], 3 if "layers" in course else 20)}
    if "refine" in course:  # A stage costs the same in every race on the layer.
        timed = {"name": "schedule", "refine": course["refine"], "periods": timed["periods"]}
    arguments = {"course": timed, "steps": plan["steps"], "sweeps": plan["sweeps"]}
    arguments["tol"] = None if has_wells(course) else judge_tol
    name = label(timed, "rival", f"{plan['steps']}x{plan['sweeps']}")
    rival = timed_once(name, baseline, entrants.rival, json.dumps(arguments))
    error = rival["error"] if arguments["tol"] else plan["error"]
    return rival | {"steps": rival["period"] * course["periods"], "error": error}


def prepared(course, tol):
    """The rival's plan, once the references for `tol` are kept."""
    name = label(course, "prepared", f"{tol:.0e}")
    return timing(name, "kept", lambda: measure(entrants.prepare, course=course, tol=tol))


def heat(course, tol, ranks, blocks, baseline, judge_tol=None, space="default", unjudged=False):
    """Both sides of one race, and a pair of seconds (ours, the rival's) for each of our runs."""
    judge_tol = None if unjudged else judge_tol or tol
    plan = judge_tol and prepared(course, judge_tol)
    if tol != judge_tol:
        plan = measure(entrants.plan, course=course, tol=tol)
    rival = rival_of(course, plan, judge_tol, baseline)
    options = {"tol": tol, "judge_tol": judge_tol, "blocks": blocks, "space": space}
    ours = measure(entrants.ours, ranks, course=course, **options)
    first, later = ours["runs"]
    seconds = {
        "first": (ours["build"] + first["seconds"], (rival["set-up"] + rival["steps"]) / ranks),
        "later": (later["seconds"], rival["steps"] / ranks),
    }
    result = {"course": course, "tol": tol, "ranks": ranks, "space": space, "seconds": seconds}
    return result | {"ours": ours, "rival": rival, "plan": plan}


def rows_of(result):
    course, ours, rival = result["course"], result["ours"], result["rival"]
    start = [title_of(course), f"{ours['unknowns']:,}", course["periods"]]
    start += [result["tol"], result["ranks"], result["space"]]
    for (name, (our, their)), run in zip(result["seconds"].items(), ours["runs"], strict=True):
        errors = (
            f"{run['error']:.1e}",
            run.get("judged", "none"),
            f"{run['stated']:.1e}",
            f"{rival['error']:.1e}",
        )
        memory = [sum(side["gigabytes"]) for side in (ours, rival)]
        counts = result["plan"]["steps"], *map(run.get, TALLIES)
        yield [*start, name, our, their, their / our, *errors, *counts, *memory]


def explain(result):
    """Where the time went."""
    course, ours, rival, plan = (result[part] for part in ("course", "ours", "rival", "plan"))
    size = f"{ours['unknowns']:,} unknowns"
    say(f"\n{title_of(course)}, {size}, tol {result['tol']:g}, {result['space']} space:\n")
    say(
        f"- Rival: {rival['solver']}, {plan['steps']} steps a period, {plan['sweeps']} solves a "
        f"stage, set-up {rival['set-up']:.3g} s; timed over {rival['timed']} periods."
    )
    built = f"{ours['build']:.3g} s and {sum(ours['build GB']):.3g} GB"
    say(f"- Build: {built} ({listed(ours['build stages'])}).")
    for name, run in zip(result["seconds"], ours["runs"], strict=True):
        counted = ", ".join(f"{count} {run[count]}" for count in COUNTS)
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
    wells=None,
    space=("default",),
    baseline="timed",
    unjudged=False,
):
    """The headline. The reservoir runs on two ranks, the others on one."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}
    heats = (
        heat(course, each, count, blocks, baseline, space=kind, unjudged=unjudged)
        for course in courses(race, sizes, periods, FULL_SIZE, wells)
        for each in tol or [usual_tol(course)]
        for count in ranks or [2 if course["name"] == "reservoir" else 1]
        for kind in space
    )
    run_heats("Races at equal accuracy", heats)


def krylov(refine=(8,), periods=(1000,), tol=(1e-2,), baseline="timed"):
    """The schedule's second rival, a Krylov reduction. It makes no check of a later run."""

    def rows(course, each):
        prepared(course, each)
        found = timing(
            label(course, "krylov", f"{each:.0e}"),
            baseline,
            lambda: measure(entrants.krylov, course=course, tol=each),
        )
        for name, run in zip(("first", "later"), found["runs"], strict=True):
            figures = run["seconds"], f"{run['error']:.1e}", found["functions"], *found["gigabytes"]
            yield course["refine"], course["periods"], each, name, *figures

    chosen = courses(["schedule"], {"refine": refine}, periods, FULL_SIZE)
    header = ["refine", "periods", "tol", "run", "seconds", "error", "functions", "GB"]
    every = (row for course in chosen for each in tol for row in rows(course, each))
    show("The schedule by a Krylov reduction", header, every)


def race_references(
    race=tuple(SIZES), cells=None, refine=None, layers=None, periods=None, tol=None, whole=False
):
    """Compute the races' references and the rival's steps ahead."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}

    def row(course, each):
        found = measure(entrants.prepare, course=course, tol=each, whole=whole)
        figures = [found.get(name, "-") for name in ("steps", "sweeps", "error", "modes", "doubt")]
        return course["name"], course[SIZES[course["name"]]], each, *figures

    rows = (
        row(course, each)
        for course in courses(race, sizes, periods, FULL_SIZE)
        for each in tol or [usual_tol(course)]
    )
    header = ["race", "size", "tol", "steps a period", "solves a stage", "rival's error", "modes"]
    show("References of the races", [*header, "their last change"], rows)


def first_run(course, ranks=1, **options):
    """Our figures, and the run's among them."""
    tol = usual_tol(course)
    ours = measure(entrants.ours, ranks, course=course, tol=tol, first_only=True, **options)
    return ours, ours["runs"][0]


def first_runs(
    race=("smooth", "schedule"),
    cells=None,
    refine=None,
    layers=None,
    periods=None,
    wells=None,
    ranks=(1, 2),
):
    """Our first run alone, unjudged, to compare rank counts, lengths and sizes."""
    sizes = {"cells": cells, "refine": refine, "layers": layers}

    def row(course, count):
        ours, run = first_run(course, count)
        start = title_of(course), f"{ours['unknowns']:,}", course["periods"], count
        seconds = ours["build"], run["seconds"], ours["build"] + run["seconds"]
        memory = sum(ours["build GB"]), sum(ours["gigabytes"]), max(ours["gigabytes"])
        return *start, *seconds, run["stated"], *map(run.get, TALLIES), *memory

    chosen = courses(race, sizes, periods, FULL_SIZE, wells)
    header = ["race", "size", "periods", "ranks", "build, s", "solve, s", "both, s", "stated error"]
    header += [*TALLIES.values(), "GB after the build", "GB in all", "GB, largest rank"]
    show("First runs", header, (row(course, count) for course in chosen for count in ranks))


def well_counts(wells=(1, 3, 10, 20, 30, 50, 100, 200), refine=(2,), periods=(200,)):
    """Our first run against the number of wells, unjudged."""
    first_runs(["wells"], refine=refine, periods=periods, wells=wells, ranks=[1])


def more_blocks(refine=(2,), periods=(200,), blocks=(6, 11)):
    """The wells race on one layer, and on ten side by side with ten times the blocks and wells."""

    def rows(course):
        costs = []
        for x, y in (1, 1), (5, 2):
            tiled = course | {"tiles": [x, y]}
            ours, run = first_run(tiled, blocks=[x * blocks[0], y * blocks[1]])
            seconds, size = ours["build"] + run["seconds"], ours["unknowns"]
            gigabytes = sum(ours["gigabytes"]) - ours["idle GB"]
            costs.append((1e6 * seconds / size, 1e6 * gigabytes / size))
            growth = (now / first for now, first in zip(costs[-1], costs[0], strict=True))
            start = f"{size:,}", x * y * blocks[0] * blocks[1], seconds, gigabytes
            yield *start, *costs[-1], *growth, run["stated"], *map(run.get, TALLIES)

    chosen = courses(["wells"], {"refine": refine}, periods, FULL_SIZE)
    header = ["size", "blocks", "seconds", "GB over an idle process", "µs an unknown"]
    header += ["kB an unknown", "growth of the time", "of the memory", "stated", *TALLIES.values()]
    show("Ten times the blocks", header, (row for course in chosen for row in rows(course)))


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

"""`ForwardModel` against the rival of `members.py`: an ensemble, a Jacobian and a calibration.

The rival is timed on one member, after another that found its ordering, and scaled up. For a
Jacobian it is charged one member's factors and its solves with 21 right-hand sides, and no more.
"""

from mpi4py import MPI

import numpy as np
from cache import cached, key, timing
from harness import clocked, measure, peak_gigabytes, show
from members import GAUGES, STEPS, Members, WellTest
from scipy.optimize import least_squares
from workloads import noise, sites, spe10

JUDGE_STEPS, CALIBRATED_ZONES = 6 * STEPS, (6, 11)
# The Jacobian is held to three times the tolerance, and its judge solves for twenty loads.
JACOBIAN_STEPS = 3 * STEPS
# The readings' deviation, over each gauge's scale.
NOISE = 0.05


def label(*parts):
    return "-".join(map(str, [*parts, key(Members, sites, noise)]))


def member(number):
    return noise(np.random.default_rng([2, number]), (220, 60))


def spread(members, judged):
    return np.unique(np.linspace(0, members - 1, judged).astype(int))


def rival(refine):
    Members(WellTest(MPI.COMM_SELF, 1)).set(member(0))
    solver = Members(WellTest(MPI.COMM_SELF, refine))
    solver.set(member(1))
    _, factoring = clocked(solver.set, member(0))
    (readings, _), stepping = clocked(solver.readings)
    loads = np.ones((solver.load.size, 1 + GAUGES), order="F")
    many = 2 * STEPS * sum(clocked(solve, loads)[1] for solve in solver.solvers)
    seconds = {"factors": factoring, "steps": stepping, "21 loads": many}
    return seconds | {"readings": readings.tolist()}


def timed_rival(refine, baseline):
    return timing(label("members", refine), baseline, lambda: measure(rival, refine=refine))


def true_readings(refine, numbers):
    """For each member, its readings and its gauges' scales. Each is kept on its own."""
    judges = []

    def compute(number):
        if not judges:
            judges.append(Members(WellTest(MPI.COMM_SELF, refine), JUDGE_STEPS))
        judges[0].set(member(number))
        return dict(zip(("readings", "scales"), judges[0].readings(), strict=True))

    return [cached(label("member", refine, n), lambda n=n: compute(n)) for n in numbers]


def true_jacobian(refine):
    def compute():
        judge = Members(WellTest(MPI.COMM_SELF, refine), JACOBIAN_STEPS)
        judge.set(member(0))
        return {"jacobian": judge.jacobian()}

    return cached(label("jacobian", refine), compute)["jacobian"]


def gauge_error(readings, true):
    return (abs(readings - true["readings"]) / true["scales"]).max()


def warm_up(zones):
    """The same forms on a small mesh, so that no time is the compiler's."""
    model, theta = WellTest(MPI.COMM_WORLD, 1, zones).forward_model(), np.zeros(np.prod(zones))
    model(theta)
    model.jacobian(theta)


def our_ensemble(refine, members, judged, space):
    """The Jacobian is that of the first member, which the model has long left."""
    warm_up((60, 220))
    model, built = clocked(WellTest(MPI.COMM_WORLD, refine).forward_model, space)
    readings, seconds, stated, fine_steps, fine_solves = [], [], 0.0, 0, 0
    for number in range(members):
        found, taken = clocked(model, member(number))
        readings.append(found.copy())
        seconds.append(taken)
        stated = max(stated, model.solution.errors.max())
        fine_steps += model.solution.stats.fine_steps
        fine_solves += model.solution.stats.fine_solves
    counts = [fine_steps, fine_solves, model.solution.stats.unknowns]
    jacobian, derived = clocked(model.jacobian, member(0))
    result = {"seconds": built + sum(seconds), "late": np.mean(seconds[members // 2 :])}
    result |= {"jacobian": derived, "stated": stated, "counts": counts}
    result["gigabytes"] = peak_gigabytes()
    del model
    numbers = spread(members, judged)
    pairs = zip(numbers, true_readings(refine, numbers), strict=True)
    result["error"] = max(gauge_error(readings[number], true) for number, true in pairs)
    true = true_jacobian(refine)
    return result | {"jacobian error": np.linalg.norm(jacobian - true) / np.linalg.norm(true)}


def ensemble(refine=(8,), members=200, judged=10, space=("default",), baseline="timed"):
    """Realisations of kappa, with the build; then the 60 readings' Jacobian by 13,200 zones."""
    spe10()

    def rows(size, kind):
        theirs = timed_rival(size, baseline)
        ours = measure(our_ensemble, refine=size, members=members, judged=judged, space=kind)
        each = theirs["factors"] + theirs["steps"]
        pairs = {
            f"{members} members": (ours["seconds"], members * each),
            "one of the later half": (ours["late"], each),
            "Jacobian": (ours["jacobian"], theirs["factors"] + theirs["21 loads"]),
        }
        their_error = gauge_error(np.array(theirs["readings"]), *true_readings(size, [0]))
        errors = [f"{error:.1e}" for error in (ours["error"], ours["stated"], their_error)]
        memory = [sum(side["gigabytes"]) for side in (ours, theirs)]
        rests = [*errors, *ours["counts"], *memory], [], [f"{ours['jacobian error']:.1e}"]
        for (name, (our, their)), rest in zip(pairs.items(), rests, strict=True):
            yield size, kind, name, our, their, their / our, *rest

    header = ["refine", "space", "run", "ours, s", "rival, s", "times faster", "our error"]
    header += ["stated", "rival's error, first member", "fine steps", "fine solves", "functions"]
    every = (row for size in refine for kind in space for row in rows(size, kind))
    show("An ensemble, and a Jacobian", [*header, "our GB", "rival's GB"], every)


def residuals(readings, theta, data):
    """The readings' misfits in deviations, and a prior of deviation one on each shift."""
    return np.append((readings - data["readings"]) / data["deviations"], theta)


def fitted(readings_of, jacobian_of, data):
    size = np.prod(CALIBRATED_ZONES)

    def jacobian(theta):
        weighted = jacobian_of(theta) / data["deviations"].reshape(GAUGES, 1)
        return np.vstack([weighted.reshape(-1, size), np.eye(size)])

    def misfits(theta):
        return residuals(readings_of(theta), theta, data)

    return least_squares(misfits, np.zeros(size), jacobian, ftol=1e-2, max_nfev=40)


def judge_of_calibration(refine):
    return Members(WellTest(MPI.COMM_SELF, refine, CALIBRATED_ZONES), JUDGE_STEPS)


def misfit(judge, theta, data):
    judge.set(theta)
    return np.linalg.norm(residuals(judge.readings()[0], theta, data))


def rival_calibration(refine):
    """Noisy readings of a drawn truth, and what the optimiser makes of them on the rival."""

    def compute():
        judge, random = judge_of_calibration(refine), np.random.default_rng(3)
        judge.set(random.normal(size=np.prod(CALIBRATED_ZONES)))
        readings, scales = judge.readings()
        data = {"readings": random.normal(readings, NOISE * scales), "deviations": NOISE * scales}
        solver = Members(judge.test)

        def readings_of(theta):
            solver.set(theta)
            return solver.readings()[0]

        # The optimiser asks for a Jacobian only where it has just asked for the readings.
        fit = fitted(readings_of, lambda _: solver.jacobian(), data)
        misfits = {"start": misfit(judge, 0 * fit.x, data), "misfit": misfit(judge, fit.x, data)}
        return data | misfits | {"calls": fit.nfev, "jacobians": fit.njev}

    return cached(label("calibration", refine, key(fitted, residuals, NOISE)), compute)


def our_calibration(refine, space):
    data = rival_calibration(refine)
    warm_up(CALIBRATED_ZONES)
    model, built = clocked(WellTest(MPI.COMM_WORLD, refine, CALIBRATED_ZONES).forward_model, space)
    fit, seconds = clocked(fitted, model, model.jacobian, data)
    result = {"seconds": built + seconds, "calls": fit.nfev, "jacobians": fit.njev}
    result["gigabytes"] = peak_gigabytes()
    return result | {"misfit": misfit(judge_of_calibration(refine), fit.x, data)}


def calibration(refine=(4,), space=("default",), baseline="timed"):
    """SciPy's least_squares fits 66 zones on either side. The misfits are the judge's."""
    spe10()

    def row(size, kind):
        theirs, each = rival_calibration(size), timed_rival(size, baseline)
        ours = measure(our_calibration, refine=size, space=kind)
        seconds = theirs["calls"] * (each["factors"] + each["steps"])
        seconds += theirs["jacobians"] * (each["21 loads"] - each["steps"])
        times = ours["seconds"], float(seconds), float(seconds / ours["seconds"])
        misfits = float(theirs["start"]), ours["misfit"], float(theirs["misfit"])
        counts = (f"{side['calls']} + {side['jacobians']}" for side in (ours, theirs))
        return size, kind, *times, *misfits, *counts, sum(ours["gigabytes"])

    header = ["refine", "space", "ours, s", "rival, s", "times faster", "misfit at the start"]
    header += ["our misfit", "rival's misfit", "our calls + Jacobians", "rival's", "our GB"]
    show("A calibration", header, (row(size, kind) for size in refine for kind in space))


def ensemble_references(refine=(8,), members=200, judged=10):
    """Compute the references of ensemble ahead."""

    def row(size):
        numbers = spread(members, judged)
        return size, clocked(true_readings, size, numbers)[1], clocked(true_jacobian, size)[1]

    spe10()
    show("References", ["refine", "the members, s", "the Jacobian, s"], map(row, refine))

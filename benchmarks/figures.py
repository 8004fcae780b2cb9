"""The races' pictures."""

from pathlib import Path

import numpy as np
from harness import say
from matplotlib.figure import Figure

STYLES = {"first": "o-", "later": "s--"}


def grouped(results, name):
    groups = {}
    for result in results:
        groups.setdefault(name(result), []).append(result)
    return groups


def panels(groups):
    figure = Figure(figsize=(4.6 * len(groups), 3.8), layout="constrained")
    return figure, figure.subplots(1, len(groups), squeeze=False)[0]


def save(figure, path):
    Path(path).parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    say(f"\nDrawn in {path}.")


def draw_curves(results, path):
    groups = grouped(
        results, lambda r: f"{r['course']['name']}, {r['ours']['unknowns']:,} unknowns"
    )
    figure, row = panels(groups)
    for axes, (title, heats) in zip(row, groups.items(), strict=True):
        for number, (run, style) in enumerate(STYLES.items()):
            ours, theirs = np.transpose([heat["seconds"][run] for heat in heats])
            errors = [heat["ours"]["runs"][number]["error"] for heat in heats]
            axes.loglog(ours, errors, f"C0{style}", label=f"multiscale, {run} run")
            errors = [heat["rival"]["error"] for heat in heats]
            axes.loglog(theirs, errors, f"C1{style}", label=f"fine, {run} run")
        axes.set(title=title, xlabel="seconds", ylabel="largest true error")
        axes.legend(fontsize="small")
    save(figure, path)


def break_even(sizes, gains):
    """In words, where the line through the measured points last rises through one."""
    if gains[-1] < 1:
        return f"loses at {sizes[-1]:,} unknowns, the largest size tried"
    if min(gains) >= 1:
        return f"wins from {sizes[0]:,} unknowns, the smallest size tried"
    last = np.flatnonzero(np.array(gains) < 1)[-1]
    size = np.exp(np.interp(0, np.log(gains[last : last + 2]), np.log(sizes[last : last + 2])))
    return f"wins from about {float(f'{size:.2g}'):,.0f} unknowns"


def draw_crossover(results, path):
    groups = grouped(results, lambda r: f"{r['course']['name']}, {r['course']['periods']} saves")
    figure, row = panels(groups)
    say("")
    for axes, (title, heats) in zip(row, groups.items(), strict=True):
        heats = sorted(heats, key=lambda heat: heat["ours"]["unknowns"])
        sizes = [heat["ours"]["unknowns"] for heat in heats]
        for run, style in STYLES.items():
            gains = [heat["seconds"][run][1] / heat["seconds"][run][0] for heat in heats]
            axes.loglog(sizes, gains, style, label=f"{run} run")
            say(f"- {title}: a {run} run {break_even(sizes, gains)}.")
        axes.axhline(1, color="grey", linewidth=1)
        axes.set(title=title, xlabel="fine unknowns", ylabel="times faster than the fine solver")
        axes.legend()
    save(figure, path)

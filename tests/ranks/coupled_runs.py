"""`start FOLDER CASE...` leaves a space and half a run; `finish` takes them up on other ranks."""

import sys
from pathlib import Path

from coupled_cases import CASES

action, folder, *names = sys.argv[1:]
for name in names:
    case, stored = CASES[name](), Path(folder) / f"{name}.pecem"
    options = {"checkpoint": Path(folder) / f"{name}-run.pecem", "observe": {"at": (0.7, 0.3)}}
    options["observe"]["flow"] = case.terms["bcs"][-1]
    if action == "start":
        (space := case.space()).save(stored)
        solution = case.solve(space, t_end=0.01, save_at=[0.004], **options)
        solution.space.save(stored.with_suffix(".learnt"))
    else:
        assert options["checkpoint"].exists()
        case.assert_right(case.solve(case.loaded(stored.with_suffix(".learnt"))))
        solution = case.solve(case.loaded(stored), **options)
    case.assert_right(solution)
    if case.u.function_space.mesh.comm.rank == 0:
        print(name)

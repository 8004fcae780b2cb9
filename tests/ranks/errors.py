"""Faults that only one rank can see.

Arguments: "caught" for our errors; "kept" for the user's; or "update" or "script", for where the
last rank runs the statement that follows.
"""

import signal
import sys
import traceback

import numpy as np
from helpers import model

import pecem_fenicsx as pecem

setting = model()
comm = setting.V.mesh.comm
last = comm.rank == comm.size - 1


def bad_kappa():
    spoilt = model(setting.V)
    spoilt.kappa.x.array[0] *= -1 if last else 1
    spoilt.space()


def bad_state():
    spoilt = model(setting.V)
    spoilt.u.x.array[0] = np.nan if last else 0
    pecem.solve(spoilt.problem(), spoilt.V, t_end=0.01, dt=1e-3)


def divergence():
    scheme = pecem.PartiallyExplicit(promote=False, check_step=False)
    pecem.solve(setting.problem(), setting.space(), t_end=50, dt=0.1, scheme=scheme)


def check_our_errors():
    """Print each one's message, if every rank raised the same."""
    for fault in (bad_kappa, bad_state, lambda: setting.space(modes=50), divergence):
        try:
            fault()
        except pecem.PecemError as error:
            (message,) = set(comm.allgather(str(error)))
            if comm.rank == 0:
                print(message)


def solve_until(action, space=setting.V):
    def users_update(time):
        if time > 0.005:
            action()

    pecem.solve(setting.problem(update=users_update), space, t_end=0.01, dt=1e-3)


def raised_by(error, space=setting.V):
    """What `solve` raises here when `update` raises this error, which may be None on some ranks."""

    def action():
        if error is not None:
            raise error

    try:
        solve_until(action, space)
    except BaseException as caught:
        return caught


class ShutIn(Exception):
    """Pickle would call it with too few arguments."""

    def __init__(self, well, rate):
        super().__init__(f"{well} cannot give {rate}")
        self.well = well


class Prefixed(Exception):
    """Pickle would prefix its message twice."""

    def __init__(self, well):
        super().__init__(f"Well {well}")


class Unsendable(Exception):
    def __init__(self):
        self.rate = lambda: 5

    def __str__(self):
        return f"the rate is {self.rate()}"


def check_users_errors():
    class Local(LookupError): ...

    for error in (
        ZeroDivisionError("division by zero"),
        KeyError("rate"),
        FileNotFoundError(2, "No such file", "rates.csv"),
        ExceptionGroup("wells", [ValueError("P1"), KeyError("P2")]),
        ValueError("holds a function", lambda: 0),
        ShutIn("P1", 5),
        Prefixed("P1"),
        Local("no such day"),
        Unsendable(),
        SystemExit(3),
        KeyboardInterrupt(),
    ):
        caught = raised_by(error if last else None)
        assert caught is error or not last
        assert isinstance(caught, type(error)), (caught, error)
        assert type(caught) is type(error) or type(error) is Unsendable
        assert str(caught) == comm.bcast(str(error), root=comm.size - 1), (caught, error)
        assert "in users_update" in "".join(traceback.format_exception(caught))
        for name in ("well", "filename", "code"):
            assert getattr(caught, name, None) == getattr(error, name, None)

    assert type(raised_by(ShutIn("P1", 5) if last else None, setting.space())) is ShutIn
    everywhere = ValueError("the same on every rank")
    assert raised_by(everywhere) is everywhere
    assert type(raised_by(KeyError("rate") if last else SystemExit(0))) is KeyError
    assert raised_by(KeyError(comm.rank)).args == (0,)
    assert raised_by(None) is None
    if comm.rank == 0:
        print("kept")


def interrupt():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.raise_signal(signal.SIGINT)


def on_last_rank():
    if last:
        exec(sys.argv[2])


match sys.argv[1]:
    case "caught":
        check_our_errors()
    case "kept":
        check_users_errors()
    case "update":
        solve_until(on_last_rank)
        print("went on", flush=True)
    case "script":
        on_last_rank()
        comm.barrier()
        print("went on", flush=True)

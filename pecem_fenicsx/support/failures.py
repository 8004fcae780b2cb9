"""An exception in a form that reaches other ranks, whatever it holds and however it is made."""

import pickle
import traceback
from contextlib import suppress


class Failure:
    """What one rank tells the others about its exception."""

    def __init__(self, error: BaseException, rank: int) -> None:
        self._lineage = [_name(kind) for kind in type(error).__mro__]
        self._message = _message(error)
        self._whole, self._args = _pickled(error), _pickled(error.args)
        self._attributes = {name: _pickled(value) for name, value in vars(error).items()}
        self._origin = f"Raised on rank {rank}:\n" + "".join(traceback.format_exception(error))

    def describes(self, error: object) -> bool:
        """Whether the error has this type and this message."""
        return _name(type(error)) == self._lineage[0] and _message(error) == self._message

    def rebuilt(self) -> BaseException:
        """An exception of the same type and message, with the traceback as a note."""
        error = _unpickled(self._whole)
        # Pickle calls the class with `args`, which is wrong for many a constructor.
        if not (isinstance(error, BaseException) and self.describes(error)):
            error = self._from_parts()
        error.add_note(self._origin.rstrip())
        return error

    def _from_parts(self) -> BaseException:
        # By name, since pickle cannot find a class that is defined in a function.
        known = {_name(kind): kind for kind in _descendants(BaseException)}
        kind = next(known[name] for name in self._lineage if name in known)
        args = _unpickled(self._args)
        try:
            error = kind.__new__(kind)
        except TypeError:
            error = Exception()
        vars(error).update({name: _unpickled(data) for name, data in self._attributes.items()})
        error.args = args if isinstance(args, tuple) else (self._message,)
        if isinstance(error, SystemExit):
            error.code = error.args[0] if error.args else None
        if _message(error) != self._message:
            # Its message comes from something that could not be sent.
            fixed = {"__str__": lambda _: self._message, "__module__": __name__}
            error = type(error).__new__(type(kind.__name__, (type(error),), fixed))
        return error


def _name(kind: type) -> tuple[str, str]:
    return kind.__module__, kind.__qualname__


def _descendants(kind: type[BaseException]) -> list[type[BaseException]]:
    return [kind, *(each for child in kind.__subclasses__() for each in _descendants(child))]


# These run the user's code. A failure in them would leave the other ranks waiting.


def _message(error: object) -> str:
    with suppress(Exception):
        return str(error)
    return ""


def _pickled(value: object) -> bytes:
    with suppress(Exception):
        return pickle.dumps(value)
    return b""


def _unpickled(data: bytes) -> object:
    with suppress(Exception):
        return pickle.loads(data)
    return None

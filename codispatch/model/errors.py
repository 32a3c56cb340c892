"""Errors that the user is meant to read. They cross process boundaries, so they hold nothing but text."""


class CodispatchError(Exception):
    """The base class of every error that codispatch raises on purpose."""


class InputError(CodispatchError):
    """One or more faults in the user's input. Each names its place, its cause and the cure."""

    @property
    def faults(self) -> tuple[str, ...]:
        """The message of each fault."""
        return self.args

    def __str__(self) -> str:
        return "\n".join(self.faults)


class SolveError(CodispatchError):
    """No solver gave a usable answer."""


class ClusterError(CodispatchError):
    """Ray could not be reached, or an actor died or stopped answering."""


def cause_of(error: Exception) -> str:
    """Return an error's message, preceded by its type unless it is one of codispatch's."""
    return str(error) if isinstance(error, CodispatchError) else f"{type(error).__name__}: {error}"

"""The exceptions that callers are expected to catch."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and is fit to show as it is."""


class SolverError(RuntimeError):
    """A solve that broke down numerically. Nothing that it computed should be used."""

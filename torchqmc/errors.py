"""The errors that a user can act on. The command line prints them as one sentence."""


class TorchQMCError(Exception):
    """Base of every error that torchqmc raises on purpose."""


class InputError(TorchQMCError, ValueError):
    """A system, setting, file or module cannot be used as given."""


class ConvergenceError(TorchQMCError, RuntimeError):
    """An iteration did not reach its tolerance, so there is no result."""


class SamplingError(TorchQMCError, RuntimeError):
    """The walkers reached a state from which no estimate can be made."""

"""The errors that a user can act on. The command line prints them as one sentence."""


class TorchQMCError(Exception):
    """The base of the errors that torchqmc raises on purpose.

    Example:
        >>> import torchqmc
        >>> try:
        ...     torchqmc.Molecule("Xx")
        ... except torchqmc.TorchQMCError as error:
        ...     print(error)
        Unknown element 'Xx': use a symbol from H to Xe.
    """


class InputError(TorchQMCError, ValueError):
    """A system, setting, file or module cannot be used as given. It is also a `ValueError`.

    Example:
        >>> import torchqmc
        >>> try:
        ...     torchqmc.ElectronGas(rs=2, electrons=20)
        ... except torchqmc.InputError as error:
        ...     print(error)
        20 electrons do not close a shell of the unpolarised gas: take 14 or 38.
    """


class ConvergenceError(TorchQMCError, RuntimeError):
    """An SCF or an inversion did not reach its tolerance, so there is no result. It is also a `RuntimeError`.

    Example:
        >>> import torchqmc
        >>> try:
        ...     torchqmc.scf(torchqmc.Molecule("He"), max_iterations=1)
        ... except torchqmc.ConvergenceError:
        ...     print("not converged")
        not converged
    """


class SamplingError(TorchQMCError, RuntimeError):
    """The walkers reached a state from which no estimate can be made. It is also a `RuntimeError`.

    The trial function, its local energy or an observable was not finite, or the weights overflowed. Lesser problems are
    listed in a result's `warnings`.

    Example:
        >>> import torch
        >>> import torchqmc
        >>> class Undefined(torchqmc.WaveFunction):
        ...     def derivatives(self, positions):
        ...         nan = torch.full_like(positions[0, 0], torch.nan)
        ...         return torchqmc.Derivatives(torch.ones_like(nan), nan, torch.zeros_like(positions), nan)
        >>> hydrogen = torchqmc.Molecule("H")
        >>> try:
        ...     torchqmc.vmc(hydrogen, Undefined(hydrogen), walkers=20, steps=10, seed=1)
        ... except torchqmc.SamplingError as error:
        ...     print(error)
        The trial wave function or its local energy is not finite at the starting positions.
    """

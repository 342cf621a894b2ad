"""The molecules whose energies make up a difference, with their charges and spins."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchqmc.errors import InputError
from torchqmc.settings import BindingSettings, IonizationSettings
from torchqmc.systems.bonds import bonded_groups
from torchqmc.systems.elements import SYMBOLS
from torchqmc.systems.molecule import Molecule

CONGRUENT = 1e-5
"""In bohr, for the distances between atoms."""


class Part(NamedTuple):
    """A molecule, whose energy counts `factor` times.

    Attributes:
        active: The electrons and orbitals of its CASSCF, if it is to have one.
        spin_margin: By how many Hartree its spin lies below the next, if it was searched for.
    """

    system: Molecule
    factor: int
    active: tuple[int, int] | None = None
    spin_margin: float | None = None

    @property
    def name(self) -> str:
        charge = self.system.charge
        return self.system.formula + ("+" if charge > 0 else "-") * abs(charge)


class Parts(NamedTuple):
    """The difference is the sum over the `molecules`, plus the `constant` energy of any nuclei without electrons.

    Attributes:
        intact: Whether both sides have the same bonded molecules, whose time-step errors then nearly cancel.
    """

    molecules: list[Part]
    constant: float = 0.0
    intact: bool = False


def binding_parts(whole: Molecule, settings: BindingSettings) -> Parts:
    fragments = _fragments(whole, settings.fragments)
    for key in ("charges", "spins"):
        if len(getattr(settings, key)) not in (0, len(fragments)):
            raise InputError(f"binding.{key} needs one entry for each of the fragments {fragments}.")
    charges = settings.charges or _charges(whole, fragments)
    if sum(charges) != whole.charge:
        raise InputError(f"binding.charges add up to {sum(charges)}, but the charge of the whole is {whole.charge}.")
    spins: Sequence[int | None] = settings.spins or [None] * len(fragments)
    pieces = [_piece(whole, *state) for state in zip(fragments, charges, spins, strict=True)]
    return _merged([Parts([Part(whole, 1)]), *pieces])._replace(intact=settings.fragments == "auto")


def ionization_parts(system: Molecule, settings: IonizationSettings) -> Parts:
    atoms, spin = list(range(len(system.numbers))), settings.spin
    ion = _piece(system, atoms, system.charge + settings.electrons, spin, factor=1)
    return _merged([Parts([Part(system, -1)]), ion])


def reaction_parts(reactants: Sequence[Molecule], products: Sequence[Molecule]) -> Parts:
    if not (reactants and products):
        raise InputError("A reaction needs reaction.reactants and reaction.products, each a list of structures.")
    before, after = (
        Counter(number for molecule in side for number in molecule.numbers) for side in (reactants, products)
    )
    if before != after:
        counts = (f"{SYMBOLS[k - 1]} {before[k]} against {after[k]}" for k in before | after if before[k] != after[k])
        raise InputError(f"The reaction is not balanced: {', '.join(counts)}. List a structure once for each molecule.")
    if len(charges := {sum(molecule.charge for molecule in side) for side in (reactants, products)}) > 1:
        raise InputError(f"The reaction is not balanced: its sides have the charges {sorted(charges)}.")
    kinds = [
        pair
        for molecule in (*reactants, *products)
        for pair in zip(molecule.symbols, molecule.pseudopotentials, strict=True)
    ]
    for symbol, atom in kinds:
        if any(symbol == other and atom != theirs for other, theirs in kinds):
            raise InputError(f"The molecules of the reaction do not all have the same pseudopotential for {symbol}.")
    return _merged(
        [Parts([Part(molecule, sign) for sign, side in ((1, products), (-1, reactants)) for molecule in side])]
    )


def _fragments(whole: Molecule, choice: Any) -> list[list[int]]:
    atoms = list(range(len(whole.numbers)))
    if choice == "auto":
        labels = bonded_groups(whole.numbers, whole.nuclei.cpu().numpy())
        choice = [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    fragments = [[atom] for atom in atoms] if choice == "atoms" else [list(fragment) for fragment in choice]
    if sorted(atom for fragment in fragments for atom in fragment) != atoms or not all(fragments):
        raise InputError(f"binding.fragments must name each of the atoms 0 to {atoms[-1]} once, not {fragments}.")
    if len(fragments) < 2:
        raise InputError(
            f"{whole.formula} is one piece, so nothing binds: set binding.fragments=atoms, or list the fragments."
        )
    return fragments


def _charges(whole: Molecule, fragments: list[list[int]]) -> list[int]:
    """Those that leave every fragment an even number of electrons or, among equal atoms, any."""
    if not whole.charge:
        return [0] * len(fragments)
    odd = [sum(whole.numbers[atom] for atom in fragment) % 2 for fragment in fragments]
    if sum(odd) == abs(whole.charge) and len(fragments) < len(whole.numbers):
        return [is_odd * int(np.sign(whole.charge)) for is_odd in odd]
    if len(set(whole.numbers)) == 1 and len(fragments) == len(whole.numbers):
        each, more = divmod(whole.charge, len(fragments))
        return [each + (place < more) for place in range(len(fragments))]
    raise InputError(f"It is not clear which of the fragments {fragments} carry the charge: set binding.charges.")


def _piece(whole: Molecule, atoms: list[int], charge: int, spin: int | None, factor: int = -1) -> Parts:
    if charge == (charges := whole.charges[atoms].cpu().numpy()).sum():
        if spin:
            raise InputError(f"The part with the atoms {atoms} has no electrons, so its spin cannot be {spin}.")
        apart = _distances(whole)[np.ix_(atoms, atoms)] + np.diag(np.full(len(atoms), np.inf))
        return Parts([], factor * float(charges @ (1 / apart) @ charges) / 2)
    given = whole.arguments()
    nuclei, ecp = ([given[key][atom] for atom in atoms] for key in ("atoms", "ecp"))
    return Parts([Part(Molecule(nuclei, charge=charge, spin=spin, ecp=ecp), factor)])


def _distances(system: Molecule) -> np.ndarray:
    nuclei = system.nuclei.cpu().numpy()
    return np.linalg.norm(nuclei[:, None] - nuclei, axis=-1)


def _congruent(first: Molecule, second: Molecule) -> bool:
    """Whether some order of the atoms makes all their distances equal. Mirror images have the same energy."""
    sizes = {(molecule.up, molecule.down, molecule.spin_is_open, len(molecule.numbers)) for molecule in (first, second)}
    if len(sizes) > 1:
        return False
    ours, theirs = _distances(first), _distances(second)
    kinds = [list(zip(molecule.numbers, molecule.pseudopotentials, strict=True)) for molecule in (first, second)]

    def completed(order: list[int]) -> bool:
        atom = len(order)
        return atom == len(ours) or any(
            completed([*order, other])
            for other, kind in enumerate(kinds[1])
            if other not in order and kind == kinds[0][atom]
            if np.allclose(ours[atom, :atom], theirs[other, order], rtol=0, atol=CONGRUENT)
        )

    return completed([])


def _merged(groups: list[Parts]) -> Parts:
    """Equal molecules are one part, and those that cancel are none."""
    merged: list[Part] = []
    for part in (part for group in groups for part in group.molecules):
        place = next((place for place, earlier in enumerate(merged) if _congruent(earlier.system, part.system)), None)
        if place is None:
            merged.append(part)
        else:
            merged[place] = merged[place]._replace(factor=merged[place].factor + part.factor)
    if not (merged := [part for part in merged if part.factor]):
        raise InputError("Both sides of the difference are the same molecules, so it is zero.")
    return Parts(merged, sum(group.constant for group in groups))

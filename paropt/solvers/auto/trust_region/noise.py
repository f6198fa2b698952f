"""How exact the outputs are: from their digits, and from second differences."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from paropt.protocol import Array
from paropt.solvers.auto.box import EPSILON
from paropt.solvers.auto.trust_region.outputs import Outputs

TINY = 1e-11
"""A step that exact outputs show, in proportion, and that no others do."""
MIDDLE = 0.382
"""Where a probe's second point lies between the centre and its first. Off the half, so that the
errors of rounding cannot cancel."""

_SAMPLED_RESIDUALS = 50
_PLACES = 10.0 ** np.arange(9)


class Noise:
    """The standard error of each group of outputs."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self._rounding: Array = np.zeros(1 + len(outputs.lower))
        self._probed: Array = np.zeros_like(self._rounding)
        self._printed: bool | None = None
        self.exact: bool | None = None
        """``None`` until the digits or a tiny step have told."""
        self.known = False
        """Whether the levels can be relied on."""

    def is_measured(self, groups: NDArray[np.bool_]) -> bool:
        """Whether theirs has been found by probes, and so may be different elsewhere."""
        return bool((self._probed > 2 * self._rounding)[groups].any())

    def level(self, sizes: Array) -> Array:
        """For outputs that are worked out from numbers of these sizes."""
        return np.maximum(np.maximum(self._rounding, self._probed), EPSILON * sizes)

    def read_digits(self, rows: Array) -> None:
        """Printed outputs differ by multiples of a power of ten, even with data subtracted."""
        if self._printed is False or len(rows) < 2:
            return
        head = self._outputs.head
        sampled = rows[:, : head : 1 + head // _SAMPLED_RESIDUALS]
        units = [_unit(part[1:] - part[0]) for part in (sampled, rows[:, head:])]
        shown = units[0][~np.isnan(units[0])]
        overall = np.sqrt(head * np.mean(shown**2)) if len(shown) else np.nan
        found = np.append(overall, units[1]) / np.sqrt(12)
        self._rounding = np.where(np.isnan(found), self._rounding, found)
        if not np.isnan(found).all():
            self._printed = self._printed or bool(self._rounding.any())
        if found[0] > 0 and self.exact is None:
            self.exact, self.known = False, True

    def read_tiny_step(self, change: Array, expected: Array) -> None:
        """``expected`` is each group's change, to its order of magnitude."""
        sizes = self._outputs.sizes(change)
        is_odd = ((sizes == 0) | (sizes > 100 * expected)) & (expected > 0) & (self._rounding == 0)
        self._probed = np.where(is_odd, np.maximum(sizes, expected), 0.0)
        self.exact = self.known = not is_odd.any()

    def read_probe(self, changes: Array, expected: Array, harmless: Array) -> None:
        """From the changes at a step and at its ``MIDDLE``. A ``harmless`` bend may be curvature.

        An output that does not show its ``expected`` change is coarser than that change.
        """
        bend = self._outputs.sizes(changes[1] - MIDDLE * changes[0]) / 1.2
        blind = ~self._outputs.sizes(changes).any(axis=0)
        found = np.where(blind, np.where(self._rounding > 0, 0.0, expected), bend)
        found = np.where((found > harmless) | (self._probed > 0), found, 0.0)
        # One number's bend may be small by chance, but not the norm of many.
        kept = np.append(0.1 if self._outputs.head > 5 else 0.7, np.full(len(found) - 1, 0.7))
        self._probed, self.known = np.maximum(found, kept * self._probed), True


def _unit(changes: Array) -> Array:
    """Each column's greatest decimal divisor: 0 if it has none, and NaN if it is all zero."""
    first = 10.0 ** np.floor(np.log10(np.abs(changes).max(axis=0, initial=0.0)) + 1e-6)
    multiples = (changes / first)[..., None] * _PLACES
    whole = (np.abs(multiples - np.rint(multiples)) < 1e-5).all(axis=0)
    units = np.where(whole.any(axis=1), first / _PLACES[whole.argmax(axis=1)], 0.0)
    return np.where(first > 0, units, np.nan)

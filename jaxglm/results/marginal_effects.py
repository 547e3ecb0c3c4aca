"""How a prediction responds to each variable of the data, through every formula of the model."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxglm._checks import listing
from jaxglm.errors import AliasingWarning, DataWarning, warn
from jaxglm.formula.changes import Patch, Scene, Variables, offset_patches
from jaxglm.formula.table import Rows as Selection
from jaxglm.formula.table import Table, snapshot
from jaxglm.results.quantity import Setting
from jaxglm.results.rows import Rows
from jaxglm.results.surface import Surface

#: Numbers in the widest array of a block of rows.
_BLOCK = 2**20


class Part(NamedTuple):
    """One effect on a block of rows.

    Attributes
    ----------
    values : (L, n) array
        NaN in a row whose slope is infinite.
    total, size, gradient, mass : (L,), (L,) and (L, P) arrays, and float
        Sums over the other rows, by their shares. `size` is that of the absolute values.
    """

    name: str
    values: np.ndarray
    total: np.ndarray
    size: np.ndarray
    gradient: np.ndarray
    mass: float


class Effects:
    """Slopes of numbers, and contrasts of each level with the first, on some `rows`."""

    def __init__(self, surface: Surface, rows: Rows, setting: Setting | None = None) -> None:
        self.surface, self.rows, frame = surface, rows, surface.fitted.frame
        self.setting = setting or Setting(rows.weights.shape, 0.0, 0.0)
        self.variables, self.own = Variables(frame), rows.data is None
        self.table = Table(frame.data if self.own else snapshot(rows.data))
        self.positions = np.flatnonzero(rows.source.used)
        self.shares = surface.fitted.model.frequencies if self.own else np.ones(len(rows.offset))
        self._moves: dict[str, bool] = {}
        self._steep: dict[str, np.ndarray] = {}
        self._undetermined: dict[str, None] = {}

    def averages(
        self, names: Sequence[str], at: Mapping[str, Any], some: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """By effect, (L, 1 + P): its average over `some` rows, then the gradient of that."""
        sums: dict[str, Any] = {}
        counts: dict[str, Any] = {}
        for part in self._parts(names, at, some, gradients=True):
            found = np.column_stack([part.size, part.total, part.gradient])
            sums[part.name] = sums.get(part.name, 0) + found
            counts[part.name] = counts.get(part.name, 0) + part.mass
        for found in sums.values():
            # Where the rows cancel, rounding over a standard error of rounding would be a test.
            found[np.abs(found[:, 1]) < 1e-13 * found[:, 0], 1] = 0
        return {name: found[:, 1:] / (counts[name] or np.nan) for name, found in sums.items()}

    def by_row(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """By effect, its (L, n) values."""
        blocks: dict[str, list[np.ndarray]] = {}
        for part in self._parts(names, {}, None, gradients=False):
            blocks.setdefault(part.name, []).append(part.values)
        return {name: np.hstack(values) for name, values in blocks.items()}

    def announce(self) -> list[str]:
        """Warn of what the effects so far have met, and return the messages."""
        notes: dict[str, Any] = {}
        for name, rows in self._steep.items():
            notes[
                f"The slope of `{name}` is infinite in {self.rows.source.describe_rows(rows)}, as "
                "that of a square root is at 0. Its average leaves those rows out."
            ] = DataWarning
        if still := [name for name, moves in self._moves.items() if not moves]:
            notes[
                f"The formula uses {listing(still)} only in steps, between which the slope is 0. "
                "For the effect of a step, put the classes into a column of the data."
            ] = DataWarning
        if self._undetermined:
            notes[
                f"The effect of {listing(list(self._undetermined))} is not estimable, and so NaN: "
                "it depends on aliased columns, as when a combination of levels has no rows."
            ] = AliasingWarning
        for message, category in notes.items():
            warn(message, category)
        return list(notes)

    def _parts(
        self, names: Sequence[str], at: Mapping[str, Any], some: Any, gradients: bool
    ) -> Iterator[Part]:
        some = np.arange(len(self.positions)) if some is None else some
        width = max(32, len(self.surface.inputs) ** 3, self.rows.design.numeric.shape[1])
        for start in range(0, len(some), size := max(_BLOCK // width, 256)):
            yield from self._block(names, at, some[start : start + size], gradients)

    def _block(
        self, names: Sequence[str], at: Mapping[str, Any], some: np.ndarray, gradients: bool
    ) -> Iterator[Part]:
        surface, n, shares = self.surface, len(some), self.shares[some]
        setting = Setting(*(part[some] if np.ndim(part) else part for part in self.setting))
        given = Scene(self.variables, Selection(self.table, self.positions[some]))
        scene = given.with_values(at)
        moved = [patch._replace(sign=-1) for patch in given.terms(at)] + scene.terms(at)
        here = [Patch(role, slice(None), own.take(some)) for role, own in self.rows.designs.items()]
        here += offset_patches({role: own[some] for role, own in self.rows.offsets.items()}) + moved
        inputs, unknown = surface.linear(here, n, whole=True), surface.undetermined(here, n)
        local: list[np.ndarray] = []

        def part(name: str, values: Any, gradient: Any, doubtful: Any, used: Any = True) -> Part:
            counted = np.where(used, values, 0)
            total, size = counted @ shares, np.abs(counted) @ shares
            if (doubtful := doubtful | unknown).any():
                self._undetermined[name] = None
                total, gradient = total * np.nan, gradient * np.nan
            values = np.where(used & ~doubtful, values, np.nan)
            return Part(name, values, total, size, gradient, np.sum(shares * used))

        def contrasts(name: str, levels: list[Any]) -> Iterator[Part]:
            """The terms that do not read the variable are shared by all its levels."""
            own = [patch._replace(sign=-1) for patch in scene.terms([name])]
            rest, first = inputs + surface.linear(own, n), None
            for level in levels:
                new = scene.with_values({name: level}).terms([name])
                value, slopes = surface.derivatives(rest + surface.linear(new, n), setting, 1)
                slopes *= shares
                gradient, doubtful = surface.pulled(new, slopes), surface.undetermined(own + new, n)
                if first is None:
                    first = value, slopes, gradient, doubtful
                    continue
                gradient += surface.pulled(here + own, slopes - first[1], whole=True) - first[2]
                yield part(f"{name}[{level}]", value - first[0], gradient, doubtful | first[3])

        def slope(name: str) -> Part:
            if not local:
                local.extend(surface.derivatives(inputs, setting, 1 + gradients))
            tangent, finite = scene.tangent(name)
            rate = surface.linear(tangent, n)
            finite &= ~surface.vertical(inputs, rate, setting)
            if not finite.all():
                self._steep.setdefault(name, np.zeros(len(self.shares), bool))[some] |= ~finite
            if self.own and not at and not self._moves.get(name):
                self._moves[name] = any(
                    np.any(p.design.numeric) or np.any(p.design.values) for p in tangent
                )
            used, gradient = shares * finite, np.zeros(0)
            if gradients:
                bend = np.einsum("ljkn,kn->ljn", local[2], rate * used)
                gradient = surface.pulled(here, bend, whole=True)
                gradient += surface.pulled(tangent, local[1] * used)
            doubtful = surface.undetermined(tangent, n, lambda: self.variables.spread(name))
            return part(name, np.einsum("lkn,kn->ln", local[1], rate), gradient, doubtful, finite)

        for name in names:
            if (levels := self.variables.levels(name)) is None:
                yield slope(name)
            else:
                yield from contrasts(name, levels)

"""The Hessian of the loss on a set of slots, as products or as a matrix.

It is in coordinates where the intercept absorbs the columns' means, since uncentred columns
would otherwise all look alike.
"""

from functools import cached_property, reduce

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.passes.products import SQUARE
from raysolve.kernels.quadratic import recentre
from raysolve.shards.objective import Objective
from raysolve.shards.worker import Worker, add_tuples
from raysolve.solvers.hessians.gram import Curvature, CurvedRows

_NARROWEST_BORDER, _WIDEST_BORDER = 8, 64


class Hessian:
    """`slots` are rising and start with 0; None means all.

    Workers keep the rows of one Hessian at a time, so an older one has only its matrix left.
    """

    matrix: Array | None = None

    def __init__(
        self,
        objective: Objective,
        slots: Array | None,
        curvature: Curvature,
        explicit: bool,
        sample_size: float | None = None,
    ) -> None:
        self._team, self.centred = objective.team, objective.fit_intercept
        self.slots, self.sampled, self.products = slots, sample_size is not None, 0
        size = objective.stats.n_slots if slots is None else slots.size
        self._stats = objective.stats
        self._team.tell(CurvedRows.prepare, slots, size, curvature)
        diagonal = self._form_matrix(size, sample_size) if explicit else self._sum_moments()
        # What is left of a constant column after centring is all rounding.
        offsets = self.means**2 * diagonal[0]
        constant = diagonal <= (1e-24 if explicit and objective.stats.dense else 1e-13) * offsets
        self.diagonal = np.where(constant, offsets, diagonal)
        self.diagonal[self.diagonal < 1e-290] = 1.0
        if self.matrix is not None and constant.any():
            self.matrix[constant.ravel()] = self.matrix[:, constant.ravel()] = 0.0

    def taken(self, vector: Array) -> Array:
        """These slots' part of a vector over all."""
        return vector if self.slots is None else vector[self.slots]

    def spread(self, part: Array, vector: Array) -> Array:
        """A copy of a vector over all slots, with these slots' part replaced."""
        if self.slots is None:
            return part.copy()
        vector = vector.copy()
        vector[self.slots] = part
        return vector

    def centred_gradient(self, gradient: Array) -> Array:
        return gradient - self.means * gradient[0]

    def centred_step(self, step: Array) -> Array:
        return self._with_intercept_moved(step, 1)

    def uncentred_step(self, step: Array) -> Array:
        return self._with_intercept_moved(step, -1)

    def times(self, step: Array) -> Array:
        if self.matrix is None:
            return self.times_by_rows(step)
        self.products += 1
        return (self.matrix @ step.ravel()).reshape(step.shape)

    def times_by_rows(self, step: Array) -> Array:
        """A matrix squares the condition number and so loses directions that this keeps."""
        self.products += 1
        parts = self._team.each(_product, self.uncentred_step(step))
        return self.centred_gradient(reduce(np.add, parts))

    @cached_property
    def border(self) -> Array | None:
        """Without a matrix, its columns for the commonest slots, if those are cheap to use."""
        stats, size = self._stats, len(self.diagonal)
        width = min(_WIDEST_BORDER, size, int(stats.n_entries * stats.share_in(size)) // (3 * size))
        if width < _NARROWEST_BORDER or stats.dense or stats.outputs > 1:
            return None
        border = np.array(reduce(np.add, self._team.each(_border, width)))
        border[0, 0], border[0, 1:] = self.diagonal[0, 0], border[1:width, 0]
        border -= self.means * border[0]
        border -= border[:, :1] * self.means[:width].T
        return border

    def learn(self, step: Array, gradient_change: Array) -> None:
        """Correct a sampled or dated matrix by the BFGS update. Arguments span all slots."""
        assert self.matrix is not None
        s = self.centred_step(self.taken(step)).ravel()
        y, expected = self.centred_gradient(self.taken(gradient_change)).ravel(), self.matrix @ s
        if 0 < s @ expected / 20 < s @ y < s @ expected * 20:
            terms = np.stack([y, expected])
            self.matrix += (terms.T / [s @ y, -s @ expected]) @ terms
            learnt = self.matrix.diagonal().reshape(self.diagonal.shape)
            self.diagonal = np.where(learnt > 1e-3 * self.diagonal, learnt, self.diagonal)

    def _with_intercept_moved(self, step: Array, sign: int) -> Array:
        step = step.copy()
        step[0] += sign * np.vecdot(self.means.T, step.T)
        return step

    def _set_means(self, sums: Array) -> None:
        self.means = sums / np.maximum(sums[0], 1e-300) * self.centred
        self.means[0] = 0

    def _sum_moments(self) -> Array:
        sums, squares = add_tuples(self._team.each(_moments))
        self._set_means(sums)
        return squares - self.means**2 * sums[0]

    def _form_matrix(self, size: int, sample_size: float | None) -> Array:
        share = sample_size and sample_size / self._team.size
        parts = self._team.each(_gram, self.centred, share)
        outputs = len(parts[0][0]) // size

        def column_sums(matrix: Array, centre: Array) -> Array:
            about_centre = matrix[:outputs].reshape(outputs, size, outputs).diagonal(0, 0, 2)
            return about_centre + centre[:, None] * about_centre[0]

        self._set_means(reduce(np.add, (column_sums(*part) for part in parts)))
        matrices = [matrix if matrix.flags.writeable else matrix.copy() for matrix, _ in parts]
        for matrix, (_, centre) in zip(matrices, parts if self.centred else (), strict=False):
            recentre(matrix, self.means - centre[:, None])
        self.matrix = matrix = reduce(np.add, matrices)
        return matrix.diagonal().reshape(size, outputs)


def _moments(worker: Worker) -> tuple[Array, Array]:
    rows = CurvedRows.of(worker)
    return rows.sum_of(rows.diagonals), rows.sum_of(rows.diagonals, SQUARE)


def _product(worker: Worker, step: Array) -> Array:
    return CurvedRows.of(worker).times(step)


def _border(worker: Worker, width: int) -> Array:
    return CurvedRows.of(worker).border(width)


def _gram(worker: Worker, centred: bool, sample_size: float | None) -> tuple[Array, Array]:
    return CurvedRows.of(worker).gram(centred, sample_size)

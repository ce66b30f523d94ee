"""Finding points of low objective: active-set Newton on centred, rescaled columns.

Nothing rests on its reaching the optimum. Whatever it returns is feasible, and is valued afresh,
so a weak search can miss a fault but cannot invent one.
"""

from copy import copy

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from criterion import KINKED

# Singular values below this share of the largest are rounding.
RANK_CUTOFF = 1e-13


def descend(criterion, movable, start, **manner):
    """The points on the way down. A kink is approached through ever narrower softplus functions."""
    if criterion.loss not in KINKED:
        return Descent(criterion, movable).run(start, **manner)
    soft, path = copy(criterion), [start]
    usual = float(np.median(criterion.losses(criterion.margins(start))))
    usual = max(usual, 1.0) if criterion.loss == "hinge" else usual
    for soft.softness in (usual or 1.0) * 0.1 ** np.arange(10):
        path.append(Descent(soft, movable).run(path[-1], manner.get("max_steps", 200) // 8)[-1])
    return path


class Descent:
    """Only the parameters in `movable` change."""

    def __init__(self, criterion, movable=True):
        self.criterion = criterion
        self.design, self.centres = criterion.centred()
        self.movable = movable & (criterion.low < criterion.high)
        if criterion.outputs > 1:  # a shift of all classes changes nothing, so hold one still
            free = ~criterion.penalised & np.isinf(criterion.low) & np.isinf(criterion.high)
            self.movable[(free & self.movable).all(axis=1), 0] = False

    def run(self, start, max_steps=200, local=False):
        """The points on the way down. A `local` descent takes steps too short to cross a hill."""
        params = start.astype(np.longdouble)
        params[0] += self.centres @ params
        params = params.astype(float)
        value, caution, idle, path = self._value(params), 1e-2, 0, [start]
        first = value
        for _ in range(max_steps):
            if not 1e-30 * min(first, 1) < value < np.inf or idle == 3:
                break
            step, face = self._newton_step(params, caution)
            if local:
                step = self._shortened(params, step, face, value)
            length, params, lower = self._search(params, value, step, face, extend=not local)
            caution = np.clip(caution * (0.1 if length >= 0.5 else 10), 1e-12, 1)
            blocked = 0 < length == face.first_kink(step)
            idle = 0 if lower < value * (1 - 1e-14) else idle + (not blocked)
            value = lower
            path.append(self._uncentred(params))
        return path

    def _uncentred(self, params):
        params = params.astype(np.longdouble)
        params[0] -= self.centres @ params
        return params

    def _value(self, params):
        criterion = self.criterion
        value = criterion.weights @ criterion.losses(self.design @ params)
        value += criterion.penalty(params)
        return value if np.isfinite(value) else np.inf

    def _newton_step(self, params, caution):
        criterion = self.criterion
        margins = self.design @ params
        slopes, curvature = criterion.derivatives(margins)
        # Where a loss is straight or concave, borrow curvature from a parabola above it.
        real = criterion.loss in ("huber", "correntropy", "quantile")
        whole = margins + criterion.offsets
        distance = np.abs(whole - criterion.y[:, None]) if real else 1 + np.abs(whole)
        distance = distance + criterion.softness
        borrowed = caution * np.abs(slopes) / np.maximum(distance, 1e-300)
        curvature = np.maximum(np.abs(curvature), borrowed)
        weights = criterion.weights[:, None]
        gradient = self.design.T @ (weights * slopes) + criterion.l2 * params
        diagonal = (self.design**2).T @ (weights * curvature) + criterion.l2
        noise = 1e-13 * (abs(self.design).T @ np.abs(weights * slopes) + criterion.l1)
        face = Face(criterion, params, gradient, diagonal, self.movable)
        step = np.zeros(params.shape)
        if not face.free.any():
            return step, face
        chosen = face.free.copy()
        system = System(self._hessian_root(curvature, face))
        while face.free.any():
            step[:] = 0
            free = face.free
            step[free] = -system.solve(free[chosen], face.gradient[free], noise[free])
            if not face.drop_wrong_entrants(step):
                return step, face
        return np.zeros(params.shape), face

    def _hessian_root(self, curvature, face):
        """A matrix whose Gram matrix is the Hessian on the face."""
        criterion = self.criterion
        features, classes = np.nonzero(face.free)
        columns, roots = self.design[:, features], np.sqrt(criterion.weights[:, None] * curvature)
        if criterion.outputs == 1:
            blocks = [columns * roots]
        else:
            shares = (curvature / curvature.sum(axis=1, keepdims=True))[:, classes]
            if criterion.large:
                columns = columns.tocoo()
                shares, classes = shares[columns.coords], classes[columns.col]
                blocks = [columns.copy() for _ in range(criterion.outputs)]
                for k, block in enumerate(blocks):
                    block.data *= roots[columns.row, k] * ((classes == k) - shares)
            else:
                outputs = range(criterion.outputs)
                blocks = [columns * roots[:, [k]] * ((classes == k) - shares) for k in outputs]
        ridge = np.sqrt(criterion.l2[face.free])
        if criterion.group_penalty:
            blocks.append(face.group_root())
        if criterion.large:
            return sp.vstack([*map(sp.csr_array, blocks), sp.diags_array(ridge)], format="csr")
        return np.vstack([*blocks, np.diag(ridge)])

    def _shortened(self, params, step, face, value):
        """Until the rows' losses, rising or falling, change by a hundredth of the objective."""
        criterion = self.criterion
        before = criterion.losses(self.design @ params)
        for _ in range(60):
            after = criterion.losses(self.design @ face.moved(step))
            if criterion.weights @ np.abs(after - before) <= value / 100:
                break
            step = step / 2
        return step

    def _search(self, params, value, step, face, extend):
        def trial(length):
            moved = face.moved(length * step)
            return length, moved, self._value(moved)

        kink, best = face.first_kink(step), trial(1.0)
        if extend and best[2] <= value:
            # Far out on exp(), Newton's step gains one unit of margin however many are wanted.
            while best[0] < 1e15 and (longer := trial(2 * best[0]))[2] < best[2]:
                best = longer
        for _ in range(40):
            if best[2] < value:
                break
            length = best[0] / (2 if best[0] > 0.1 else 8)
            if length < kink < best[0] or (length < 1e-3 and kink < length):
                length = kink
            best = trial(length)
            if length == kink and best[2] <= value * (1 + 1e-15):
                return best
        if kink < best[0] and (stopped := trial(kink))[2] < best[2]:
            best = stopped
        return best if best[2] < value else (0.0, params, value)


class Face:
    """The parameters that may move from a point, and the box in which the penalty is smooth."""

    def __init__(self, criterion, params, gradient, diagonal, movable):
        self.criterion, self.params = criterion, params
        l1, low, high = criterion.l1, criterion.low, criterion.high
        rising = gradient + np.where(params < 0, -l1, l1)
        falling = gradient + np.where(params > 0, l1, -l1)
        up, down = (rising < 0) & (params < high), (falling > 0) & (params > low)
        stuck = (params == low) | (params == high) | ((params == 0) & (l1 > 0))
        self.gradient = np.where(down, falling, np.where(up | ~stuck, rising, 0.0)) * movable
        self.free = movable & (~stuck | up | down)
        if criterion.group_penalty:
            self._add_groups(diagonal)
        # Few enter at once, or wide data would make every system singular.
        promise = np.where(stuck & self.free, self.gradient**2 / (diagonal + 1e-300), 0)
        places = max(5, np.count_nonzero(self.free & ~stuck))
        if not criterion.group_penalty and np.count_nonzero(promise) > places:
            self.free &= ~stuck | (promise >= np.sort(promise, axis=None)[-places])
        self.heading = np.where(stuck, np.where(up, 1, -1), 0)
        side = np.where(params != 0, np.sign(params), self.heading) * (l1 > 0)
        self.low = np.where(side > 0, np.maximum(low, 0), low)
        self.high = np.where(side < 0, np.minimum(high, 0), high)

    def _add_groups(self, diagonal):
        sums, strength = self.criterion.group_sums, self.criterion.group_penalty
        self.norms, pull = np.sqrt(sums(self.params**2)), np.sqrt(sums(self.gradient**2))
        grouped = self.criterion.group_of[:, None] > 0
        self.empty = grouped & (self.norms == 0)
        self.free &= ~self.empty | (pull > strength)
        outward = np.where(self.empty, -self.gradient / pull, self.params / self.norms)
        self.outward = np.where(grouped & self.free, outward, 0.0)
        self.gradient = self.gradient + strength * self.outward
        # An empty group leaves zero along its pull, as if it had gone a little way already.
        little = 1e-3 * (pull - strength) / (sums(diagonal * self.outward**2) + 1e-300)
        self.bend = np.where(grouped, strength / np.where(self.empty, little, self.norms), 0.0)

    def group_root(self):
        features = np.nonzero(self.free)[0]
        groups, size = self.criterion.group_of[features], len(features)
        outward, roots = self.outward[self.free], np.sqrt(self.bend[features, 0])
        if not self.criterion.large:
            along = np.outer(outward, outward) * (groups[:, None] == groups)
            return (np.eye(size) - along) * roots
        spokes = sp.csr_array((outward, (np.arange(size), groups)))
        return (sp.eye_array(size) - spokes @ spokes.T) * roots

    def drop_wrong_entrants(self, step):
        wrong = self.heading * step < 0
        if self.criterion.group_penalty:
            wrong |= self.empty & (self.criterion.group_sums(self.outward * step) <= 0)
        wrong &= self.free
        self.free = self.free & ~wrong
        return wrong.any()

    def first_kink(self, step):
        """The share of a step at which the first parameter or group leaves the face."""
        room = np.where(step > 0, self.high, self.low) - self.params
        lengths = np.where(step != 0, room / step, np.inf)
        if self.criterion.group_penalty:
            inward = -self.criterion.group_sums(self.outward * step)
            lengths = np.minimum(lengths, np.where(inward > 0, self.norms / inward, np.inf))
        return lengths.min() * (1 + 1e-14)

    def moved(self, step):
        params = self.params + step
        if self.criterion.group_penalty:
            crossed = self.criterion.group_sums(self.outward * params) < 0
            params = np.where(crossed, 0.0, params)
        return params.clip(self.low, self.high)


class System:
    """Newton's equations from a root of the Hessian, which keeps twice the digits."""

    def __init__(self, root):
        self.scales = np.sqrt((root**2).sum(axis=0))
        self.scales[self.scales == 0] = 1
        self.root = root * (1 / self.scales)
        self.gram = self.root.T @ self.root
        self.sparse = sp.issparse(root)
        if self.sparse:
            self.gram = self.gram.toarray()
            self.gram[np.diag_indices_from(self.gram)] += 1e-11

    def solve(self, kept, gradient, noise):
        scales = self.scales[kept]
        gradient, gram = gradient / scales, self.gram if kept.all() else self.gram[kept][:, kept]
        if not (np.isfinite(gradient).all() and np.isfinite(scales).all()):
            return np.zeros(len(gradient))
        factor, failed = la.lapack.dpotrf(gram.T, clean=False)
        if not failed and (self.sparse or factor.diagonal().min() > 1e-4):
            return la.lapack.dpotrs(factor, gradient)[0] / scales
        if self.sparse:
            return gradient / scales
        triangle = np.linalg.qr(self.root[:, kept], mode="r")
        _, values, axes = la.svd(triangle, lapack_driver="gesvd", check_finite=False)
        pulls, flat = axes @ gradient, values < RANK_CUTOFF * max(values[0], 1)
        # Along a flat direction, only a true slope is followed: it leads to a kink.
        pulls[flat & (np.abs(pulls) < np.abs(axes) @ (noise / scales))] = 0
        return axes.T @ (pulls / np.where(flat, 1e-16, values**2)) / scales

"""Rows whose features are known by position: parsed svmlight, and matrices."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from raysolve.data.csr import csr
from raysolve.data.dataset import Dataset
from raysolve.data.encoder import Encoder, IndexEncoder, LabelType
from raysolve.data.encoding.hashing import mix_bits
from raysolve.data.formats.raw_column import RawColumn, taken
from raysolve.data.messages import Place, among
from raysolve.data.repairs import Repairs
from raysolve.data.source import Source, check_width
from raysolve.errors import InputError
from raysolve.jit.compiler import Array


class IndexSurvey(NamedTuple):
    width: int  # the highest index, plus one
    has_zero: bool | None  # None for a matrix, whose first column is not in doubt


@dataclass(eq=False)
class PositionalRows:
    source: Source
    name: str
    X: Any  # for svmlight, column j holds the index j as it is written
    target: RawColumn | None
    weight: RawColumn | None = None
    locate: Callable[[int], Place] | None = None  # from a row; of svmlight only
    offset: RawColumn | None = None

    @property
    def n_rows(self) -> int:
        return self.X.shape[0]

    def survey(self) -> IndexSurvey:
        self._check_declared()
        return IndexSurvey(self.X.shape[1], self._has_zero() if self.locate else None)

    def only(self, rows: Array) -> "PositionalRows":
        target, weight, offset = (taken(c, rows) for c in (self.target, self.weight, self.offset))
        locate = partial(among, self.locate, rows) if self.locate else None
        return replace(
            self, X=self.X[rows], target=target, weight=weight, offset=offset, locate=locate
        )

    def encode(self, encoder: Encoder) -> Dataset:
        if not isinstance(encoder, IndexEncoder) or (encoder.hashed and not self.locate):
            raise InputError(f"{self.name} is not the kind of data that the model was fitted on")
        X, width = self.X, encoder.width
        if not sp.issparse(X):
            if X.shape[1] != width and self.source.n_features is None:
                raise InputError(f"{self.name} has {X.shape[1]} columns, not {width}")
            if X.shape[1] == width:
                return Dataset(X, None, None, encoder)
            X = sp.csr_array(X)
        if encoder.hashed:
            buckets = mix_bits(X.indices.astype(np.uint64)) % np.uint64(width)
            X = csr(X.data.copy(), buckets, X.indptr.copy(), width)
            X.sum_duplicates()
            return Dataset(X, None, None, encoder)

        base = self._index_base(encoder)
        values, indices, indptr = X.data, X.indices - base if base else X.indices, X.indptr
        unseen: Counter[str] = Counter()
        if X.shape[1] - base > width or (base and self._has_zero()):
            outside = np.flatnonzero((indices < 0) | (indices >= width))
            values, indices = np.delete(values, outside), np.delete(indices, outside)
            indptr = indptr - np.searchsorted(outside, indptr)
            unseen += Counter(features=len(outside))
        return Dataset(
            csr(values, indices, indptr, width), None, None, encoder, Repairs(unseen=unseen)
        )

    def require_target(self) -> None:
        if self.target is None:
            advice = "Start each row with one." if self.locate else "Give their file as target."
            raise InputError(f"{self.name} has no labels. {advice}")

    def _check_declared(self) -> None:
        """Refuse to fit on indices that contradict `index_base` or `n_features`."""
        base, width = self.source.index_base, self.source.n_features
        if not self.locate:
            if width is not None and self.X.shape[1] > width:
                raise InputError(f"{self.name} has {self.X.shape[1]} columns, past n_features")
            return
        if base == 1 and self._has_zero():
            raise InputError(f"{self._place_of(0)}: index 0 cannot occur with index_base=1")
        if base is None:
            base = 0 if self._has_zero() else 1
        if width is not None and (highest := self.X.shape[1] - 1) - base >= width:
            place = self._place_of(highest)
            raise InputError(f"{place}: index {highest} is past n_features={width}")

    def _has_zero(self) -> bool:
        return self.X.nnz > 0 and bool(self.X.indices.min() == 0)

    def _place_of(self, index: int) -> str:
        assert self.locate
        entry = (self.X.indices == index).argmax()
        return self.locate(int(np.searchsorted(self.X.indptr, entry, "right")) - 1)()

    def _index_base(self, encoder: IndexEncoder) -> int:
        if not self.locate:
            return 0
        for base in (self.source.index_base, encoder.index_base):
            if base is not None:
                return base
        return evident_base(self.name, *index_range(self.X), encoder)


def index_range(X: Any) -> tuple[float, float]:
    """The lowest and highest index of parsed svmlight."""
    return (X.indices.min(), X.shape[1] - 1) if X.nnz else (np.inf, -np.inf)


def evident_base(name: str, lowest: float, highest: float, encoder: IndexEncoder) -> int:
    """The index base that a file itself shows."""
    if lowest == 0 or lowest > highest:
        return 0
    if highest == encoder.width:
        return 1
    raise InputError(
        f"{name} does not show whether its indices start at 0 or 1, and the model was "
        "not fitted on svmlight. Give index_base."
    )


def join_index_surveys(surveys: Sequence[IndexSurvey]) -> IndexSurvey:
    has_zero = None if surveys[0].has_zero is None else any(each.has_zero for each in surveys)
    return IndexSurvey(max(survey.width for survey in surveys), has_zero)


def fit_index_encoder(
    source: Source, surveys: Sequence[IndexSurvey], label_type: LabelType | None
) -> IndexEncoder:
    if source.hash_width is not None:
        return IndexEncoder(source.hash_width, None, True, label_type)
    base = source.index_base
    if base is None and surveys[0].has_zero is not None:
        base = 0 if any(survey.has_zero for survey in surveys) else 1
    width = max(survey.width for survey in surveys) - (base or 0)
    if source.n_features is not None:
        if width > source.n_features:
            raise InputError(f"{source.name} has {width} features, past n_features")
        width = source.n_features
    if width <= 0:
        raise InputError(f"{source.name} has no features")
    check_width(width, source.max_features, source.name)
    return IndexEncoder(width, base, False, label_type)

"""Loading with some rows held out, so that the encoder learns nothing from them."""

from dataclasses import replace

import numpy as np

from raysolve.data.dataset import Dataset, concatenate
from raysolve.data.encoding.part_statistics import Survey
from raysolve.data.loading import Parsed, merge_surveys, parse
from raysolve.data.source import Source
from raysolve.data.splitting import split
from raysolve.errors import InputError
from raysolve.jit.compiler import Array


def load_split(
    source: Source, fraction: float, *, seed: int, stratify: bool, n_threads: int | None = None
) -> tuple[Dataset, Array]:
    """All the rows, and a mask of those held out. Categories and means come from the others."""
    from raysolve.data.encoding.labels import read_labels

    parts = [parse(part, n_threads=n_threads) for part in split(source, 1)]
    parts = [part for part in parts if part.rows.n_rows]
    if not parts:
        raise InputError(f"{source.name} has no rows")
    strata = []
    for part in parts:
        part.rows.require_target()
        assert part.rows.target
        labels = read_labels(part.rows.target, None)[0]
        strata.append(labels if stratify else np.zeros(len(labels), bool))
    held = _stratified_sample(np.concatenate(strata), fraction, seed)
    if not held.any():
        raise InputError(f"{source.name} has too few rows to hold out {fraction:g} of them")

    masks = np.split(held, np.cumsum([part.rows.n_rows for part in parts])[:-1])
    surveys = [_survey_without(part, mask) for part, mask in zip(parts, masks, strict=True)]
    encoder = merge_surveys(source, surveys).encoder
    return concatenate([part.encode(encoder) for part in parts]), held


def _stratified_sample(strata: Array, fraction: float, seed: int) -> Array:
    """A random share of each stratum, which always leaves it a row to train on."""
    _, codes, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    order = np.random.default_rng(seed).permutation(len(codes))
    order = order[np.argsort(codes[order], kind="stable")]
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks < np.minimum(np.rint(fraction * sizes), sizes - 1)[codes]


def _survey_without(part: Parsed, held: Array) -> Survey:
    from raysolve.data.encoding.labels import survey_labels
    from raysolve.data.encoding.positional_rows import PositionalRows

    rows, kept = part.rows, np.flatnonzero(~held)
    if isinstance(rows, PositionalRows):  # a width and an index base give nothing away
        return part.survey()
    assert rows.target
    locate = rows.target.locate
    columns = {
        name: replace(cells, raw=cells.raw.take(kept), locate=lambda row: locate(int(kept[row])))
        for name, cells in rows.columns.items()
    }
    features = replace(rows, columns=columns).survey()
    return Survey(rows.name, rows.n_rows, survey_labels(rows.target), features)

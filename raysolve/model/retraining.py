"""An earlier model as the start of a fit whose features and classes have changed."""

import numpy as np

from raysolve.data import Encoder
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.model.predictor import spelled
from raysolve.model.result import Result


def carried_over(
    model: Result, encoder: Encoder, classes: Array | None, outputs: int
) -> tuple[Array, Array]:
    """Its coefficients and intercepts, matched by name. What has no names stays in its place."""
    coef, intercept = _for_features(model, encoder)
    if classes is not None and model.classes is not None:
        coef, intercept = _for_classes(coef, intercept, model.classes, classes, outputs)
    return coef[:, 0] if coef.shape[1] == 1 else coef, intercept


def _for_features(model: Result, encoder: Encoder) -> tuple[Array, Array]:
    coef, intercept = model.coef.reshape(model.n_features, -1), np.atleast_1d(model.intercept)
    if model._encoder is None:
        return coef, intercept
    from raysolve.data.encoding.matching import earlier_features, known_means  # loads pyarrow

    places = earlier_features(encoder, model._encoder)
    if places is None:
        return coef, intercept
    if (places < 0).all():
        if len(coef) == encoder.n_features:  # as when the columns have been renamed
            return coef, intercept
        theirs, ours = (each.feature_names([0])[0] for each in (model._encoder, encoder))
        raise InputError(
            f"init shares no feature with this data: it has {len(coef):,} such as {theirs!r}, and "
            f"the data has {encoder.n_features:,} such as {ours!r}"
        )
    # The mean of a numeric column that has gone would otherwise be lost from every margin.
    means = known_means(model._encoder)
    gone = np.setdiff1d(np.fromiter(means, int), places)
    intercept = intercept + np.array([means[feature] for feature in gone]) @ coef[gone]
    return np.where(places[:, None] < 0, 0.0, coef[places]), intercept


def _for_classes(
    coef: Array, intercept: Array, old: Array, new: Array, outputs: int
) -> tuple[Array, Array]:
    # As text, since one new label can change the type of all those in a file.
    known = {spelled(label): place for place, label in enumerate(old.tolist())}
    places = np.array([known.get(spelled(label), -1) for label in new.tolist()])
    if (places < 0).all():
        return coef, intercept
    if len(old) == len(new) == 2 and places.min() < 0:  # the other class has been renamed
        places[places.argmin()] = 1 - places.max()
    if coef.shape[1] == 1:  # one margin is the difference of two
        coef, intercept = coef * [-0.5, 0.5], intercept * [-0.5, 0.5]
    # A new class starts as the rarest of the old ones.
    coef = np.where(places < 0, 0.0, coef[:, places])
    intercept = np.where(places < 0, intercept.min(), intercept[places])
    return (np.diff(coef), np.diff(intercept)) if outputs == 1 else (coef, intercept)

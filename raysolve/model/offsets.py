"""Where the offsets of rows to score come from, and which models take them."""

from dataclasses import replace
from typing import Any

from raysolve import checks, data
from raysolve.errors import InputError
from raysolve.losses import Loss


def check_offset(loss: Loss, X: Any, offset: Any) -> None:
    """Refuse, before any row is read, an `offset` or a column of them that cannot be used."""
    named = isinstance(X, data.Source | data.Dataset) and X.offset is not None
    if named and offset is not None:
        raise InputError("give either offset or an offset column, not both")
    if loss.targets == "classes" and (named or not checks.is_no_offset(offset)):
        raise InputError(
            f"the {loss.name} loss takes no offset: one term added to the margins of all classes "
            "changes nothing"
        )


def offset_reader(
    encoder: data.Encoder,
    source: data.Source | None,
    offset: Any,
    required: bool,
    advice: str = "Give offset",
) -> data.Encoder:
    """The encoder for new rows. An `offset` that is given stands in for the training column."""
    if isinstance(encoder, data.TableEncoder) and encoder.offset_column and source:
        return encoder if offset is None else replace(encoder, offset_column=None)
    if required and offset is None and not (source and source.offset):
        raise InputError(
            "the offset is missing: the model is fitted with one, so these rows need theirs. "
            f"{advice}. An offset of 0 says that there is none."
        )
    return encoder

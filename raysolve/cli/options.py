"""Every option, once. A field is both a config key and a flag, and a class is a panel of help.

None means that the option was not given: the defaults are those of `solve` and `read`.
"""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from raysolve.cli import kinds
from raysolve.errors import InputError
from raysolve.losses import LOSSES
from raysolve.solvers import SOLVERS

# Flags that are shorter than their key. A config may use either.
SHORT_NAMES = {"n_threads": "threads", "n_workers": "workers", "fit_intercept": "intercept"}


def _option(help: str) -> Any:
    return Field(None, description=help)


class Group(BaseModel):
    model_config = ConfigDict(defer_build=True, extra="forbid", frozen=True)


class Files(Group):
    """How the files are written"""

    format: kinds.Text = _option("svmlight, csv, tsv, parquet, arrow, npz, npy or mtx.")
    delimiter: kinds.Text = _option("What parts the cells of a CSV file: one character, or tab.")
    decimal: kinds.Text = _option("The decimal mark: . or ,")
    encoding: kinds.Text = _option("A code page, such as cp1252.")
    header: kinds.Count = _option("The line of the column names, or 0 if there is none.")
    index_base: kinds.Count = _option("The first svmlight index: 0 or 1.")
    n_features: kinds.Count = _option("The width, if it is more than the files show.")
    max_features: kinds.Count = _option("Refuse wider data.")
    max_line_bytes: kinds.Count = _option("Refuse longer lines.")


class Columns(Group):
    """Columns"""

    target: kinds.Text = _option("The column of labels; for a matrix, their entry or file.")
    weight: kinds.Text = _option("The column of sample weights; for a matrix, as with the target.")
    drop: kinds.Names = _option("Columns that give no features of their own.")


class Encoding(Group):
    """Features"""

    numeric: kinds.Names = _option("Columns to read as numbers.")
    categorical: kinds.Names = _option("Columns to read as one-hot categories.")
    hashed: kinds.Names = _option("Columns to read as hashed categories.")
    crosses: kinds.Crosses = _option("Columns whose combinations are categories.")
    hash_width: kinds.Count = _option("How many features the hashed columns or indices share.")


class Problem(Group):
    """The objective"""

    loss: kinds.Text = _option(f"{', '.join(LOSSES)}.")
    loss_width: kinds.Number = _option("The width of huber or correntropy.")
    l1: kinds.Number = _option("The strength of the L1 penalty.")
    l2: kinds.NumberOrAuto = _option("The strength of L2. auto is 1/n if nothing else penalises.")
    penalty_weights: kinds.Weights = _option("A factor on l1 and l2 for each feature.")
    groups: kinds.Groups = _option("A group number for each feature, or the word columns.")
    group_penalty: kinds.Number = _option("The strength of the group lasso.")
    bounds: kinds.Bounds = _option("Limits on the coefficients. 0,none keeps them non-negative.")
    max_nonzero: kinds.Count = _option("At most so many coefficients are nonzero.")
    fit_intercept: kinds.Switch = _option("Whether to fit an unpenalised intercept.")
    sample_weight: kinds.Path = _option("A weight for each row, for data with no such column.")


class Method(Group):
    """The method"""

    solver: kinds.Text = _option(f"auto, {', '.join(SOLVERS)}.")
    tol: kinds.Number = _option("Stop when the duality gap is this share of the objective.")
    max_epochs: kinds.Count = _option("Stop after so many epochs in any case.")
    seed: kinds.Count = _option("A seeded fit on one thread repeats exactly.")
    init: kinds.Path = _option("A model to start from.")
    step_size: kinds.Step = _option("A number, auto, or theory for the step that the papers prove.")
    sharing: kinds.Text = _option("How threads share memory: auto, private, atomic or racy.")
    epoch_length: kinds.Number = _option("Passes over the rows in one epoch.")
    q: kinds.Count = _option("How many rows' memory each qsaga update refreshes.")
    step_decay: kinds.Number = _option("How fast hogwild's step shrinks.")
    thresholding: kinds.Text = _option("When to enforce the cap on nonzeros: epoch or update.")
    accelerate: kinds.Switch = _option("Whether a Newton step follows each epoch.")
    simulated_delay: kinds.Count = _option("Land every write so many updates late, on one thread.")


class Cores(Group):
    """Cores"""

    n_threads: kinds.Count = _option("Threads for each worker. By default all of our cores.")
    n_workers: kinds.CountOrAuto = _option("Ray workers, or auto for one on each node.")


class Cluster(Group):
    """The Ray cluster"""

    address: kinds.Text = _option("A running cluster. Without one, workers start a local Ray.")
    min_nodes: kinds.Count = _option("Wait for so many nodes before placing the workers.")
    placement_timeout: kinds.Number = _option("Seconds to wait for nodes and free cores.")
    max_restarts: kinds.Count = _option("How often a fit goes on after losing a worker or node.")


class HeldOut(Group):
    """Validation"""

    validation: kinds.Paths = _option("Held-out data, to be scored after each epoch.")
    validation_target: kinds.Text = _option("Its labels, if they are not named as in training.")
    validation_fraction: kinds.Share = _option("Hold out this share of the training rows instead.")
    early_stopping: kinds.Count = _option("Stop after so many epochs without a better score.")


class Outputs(Group):
    """What is written"""

    model: kinds.Path = _option("Where to save the model. By default NAME.model, after the input.")
    log_dir: kinds.Path = _option("Where to write TensorBoard logs.")
    optimum: kinds.NumberOrAuto = _option("The best objective, or auto, to log suboptimality.")
    checkpoint_dir: kinds.Path = _option("Where to keep a checkpoint. The same command resumes.")


class Options(Files, Columns, Encoding, Problem, Method, Cores, Cluster, HeldOut, Outputs):
    data: kinds.Paths = None

    def given(self, *groups: type[Group]) -> dict[str, Any]:
        """The options of these groups that were given, by name."""
        names = (name for group in groups for name in group.model_fields)
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def kind_of(name: str) -> kinds.Kind:
    metadata = Options.model_fields[name].metadata
    return next(item for item in metadata if isinstance(item, kinds.Kind))


def checked(name: str, value: Any, subject: str) -> Any:
    """An option's value, converted from text. A message calls the option `subject`."""
    try:
        return getattr(Options.model_validate({name: value}), name)
    except ValidationError:
        text = repr(value)
        text = text if len(text) <= 60 else text[:57] + "..."
        raise InputError(f"{subject} must be {kind_of(name).expected}, not {text}") from None

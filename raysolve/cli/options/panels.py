"""The options, in the panels of `--help`. Each is both a flag and a config key.

Those of `solve` and `ClusterOptions` come from the library's declarations. Those of `read`, and
the few that only the command line has, are declared here.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from raysolve.api.options import (
    CoreOptions,
    LossOptions,
    ModelOptions,
    OutputOptions,
    StartOptions,
    ValidationOptions,
)
from raysolve.api.path import PathOptions
from raysolve.api.penalty import PenaltyOptions
from raysolve.cluster.options import ClusterOptions
from raysolve.options import Option, declared
from raysolve.solvers.settings import Settings


class Panel(NamedTuple):
    title: str
    options: Mapping[str, Option]


def _panel(title: str, *groups: type, first: Sequence[str] = (), **own: Option) -> Panel:
    """Its own options and then those of the groups, unless `first` puts some ahead."""
    options = own | {name: each for group in groups for name, each in declared(group).items()}
    return Panel(
        title, {name: options[name] for name in (*first, *options) if options[name].syntax}
    )


FILES = _panel(
    "How the files are written",
    format=Option("text", "svmlight, csv, tsv, parquet, arrow, npz, npy or mtx."),
    delimiter=Option("text", "What separates the cells of a CSV file: one character, or tab."),
    decimal=Option("text", "The decimal mark: . or ,"),
    date_order=Option("text", "dmy, mdy or ymd, if no date in the file shows it."),
    encoding=Option("text", "A code page, such as cp1250."),
    header=Option("count", "The line of the column names, or 0 if there is none."),
    index_base=Option("count", "The first svmlight index: 0 or 1."),
    n_features=Option("count", "The width, if it is more than the files show."),
    max_features=Option("count", "Refuse wider data."),
    max_line_bytes=Option("count", "Refuse longer lines."),
    max_label_length=Option("count", "Refuse labels of more characters."),
)
COLUMNS = _panel(
    "Columns",
    target=Option("text", "The column of labels; for a matrix, their entry or file."),
    weight=Option("text", "The column of sample weights; for a matrix, as with the target."),
    offset=Option("text", "A fixed term of the margins: its column or entry, or a file of them."),
    missing_labels=Option(
        "text", "refuse or drop the rows without a label, or keep NA as a class."
    ),
    drop=Option("names", "Columns that give no features of their own."),
)
FEATURES = _panel(
    "Features",
    numeric=Option("names", "Columns to read as numbers."),
    categorical=Option("names", "Columns to read as one-hot categories."),
    hashed=Option("names", "Columns to read as hashed categories."),
    crosses=Option("crosses", "Columns whose combinations are categories."),
    hash_width=Option("count", "How many features the hashed columns or indices share."),
)
OBJECTIVE = _panel("The objective", LossOptions, PenaltyOptions, ModelOptions)
METHOD = _panel(
    "The method", Settings, StartOptions, first=["solver", "tol", "max_epochs", "seed", "init"]
)
CORES = _panel("Cores", CoreOptions)
CLUSTER = _panel("The Ray cluster", ClusterOptions)
VALIDATION = _panel(
    "Validation",
    ValidationOptions,
    first=["validation"],
    validation_target=Option("text", "Its labels, if they are not named as in training."),
    validation_offset=Option("text", "Its offsets, if they are not named as in training."),
)
OUTPUTS = _panel(
    "What is written",
    OutputOptions,
    model=Option("path", "Where to save the model. By default NAME.model, after the input."),
)
PATH = _panel(
    "Choosing the strength",
    PathOptions,
    folds=Option("count", "How many folds, if no rows are held out. By default 5."),
    rule=Option("text", "best, or 1se for the strongest penalty within a standard error of that."),
    plot=Option("path", "Where to draw: .png, .svg, .pdf or none. By default NAME.path.png."),
)

PANELS = FILES, COLUMNS, FEATURES, OBJECTIVE, METHOD, CORES, CLUSTER, VALIDATION, OUTPUTS, PATH

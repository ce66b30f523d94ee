"""Labels that are missing, or only look so."""

import numpy as np
import pandas as pd
import pytest

from raysolve import DataWarning, InputError
from raysolve.data import load, load_split, numeric_target, read


@pytest.fixture
def labelled(write):
    """A source with these labels, as they stand in its file. x counts the rows."""

    def labelled(labels, name="a.csv", **options):
        rows = "".join(f"{k},{label}\n" for k, label in enumerate(labels.split("|")))
        return read(write(name, "x,y\n" + rows), target="y", **options)

    return labelled


@pytest.mark.parametrize(
    "labels",
    [
        *(f"no|yes|{na}" for na in ["NA", "N/A", "#N/A", "NaN", "Null", "na", r"\N", "?", ".", ""]),
        *('"no"|"yes"|NA', '"DE"|"FR"|NA', '"NA"|DE|NA', 'no| "yes"| NA', "M|F|NA", "DE|FR|N/A"),
        *("TRUE|FALSE|NA", "0|1|NA", "0.5|1.5|-", '"0"|"1"|"NA"'),
    ],
)
def test_a_missing_label_is_refused_or_dropped(labelled, labels):
    with pytest.raises(InputError, match=r"a\.csv, line 4: .* is missing.*missing_labels='drop'"):
        load(labelled(labels))
    data = load(labelled(labels, missing_labels="drop"))
    assert data.X.tolist() == [[0], [1]]
    assert data.y.tolist() == load(labelled(labels.rpartition("|")[0])).y.tolist()
    with pytest.warns(DataWarning, match="dropped 1 of 3 rows for a missing label"):
        data.repairs.warn("a.csv")


@pytest.mark.parametrize("labels", ['"no"|"yes"|"NA"', 'no|yes|"NA"', "mild|None", "+|-", "K|Na"])
@pytest.mark.parametrize("missing_labels", ["refuse", "drop"])
def test_labels_that_only_look_missing(labelled, labels, missing_labels):
    data = load(labelled(labels, missing_labels=missing_labels))
    assert data.y.tolist() == labels.replace('"', "").split("|")
    assert not data.repairs.na_as_class


@pytest.mark.parametrize("labels", ["DE|FR|NA", "EMEA|APAC|NA"])
def test_na_among_places_is_a_class_with_a_warning(labelled, labels):
    data = load(labelled(labels))
    assert data.y.tolist() == labels.split("|")
    with pytest.warns(DataWarning, match="NA.*taken for a class.*'keep'"):
        data.repairs.warn("a.csv")


@pytest.mark.parametrize("labels", ["DE|FR|NA", "no|yes|NA", "1|2|NA", "1|-"])
def test_na_can_be_kept_as_a_class(labelled, labels):
    data = load(labelled(labels, missing_labels="keep"))
    assert data.y.tolist() == labels.split("|")
    assert not data.repairs.na_as_class
    with pytest.raises(InputError, match="needs a label"):
        load(labelled(labels + "|", missing_labels="keep"))


def test_held_out_labels_follow_the_models_classes(labelled):
    plain, with_na = (load(labelled(labels)).encoder for labels in ["no|yes", '"no"|"NA"'])
    for encoder, labels in [(plain, "no|NA"), (with_na, '"no"|NA')]:
        with pytest.raises(InputError, match=r"line 3: 'NA'.*is missing"):
            load(labelled(labels), encoder)
        assert load(labelled(labels, missing_labels="drop"), encoder).y.tolist() == ["no"]
    assert load(labelled("no|NA", missing_labels="drop"), with_na).y.tolist() == ["no", "NA"]
    to_predict = labelled("NA|no", missing_labels="drop")
    assert load(to_predict, plain, need_target=False).X.tolist() == [[0], [1]]


def test_dropped_rows_leave_no_trace():
    frame = pd.DataFrame({"x": [1, 99, None, 3], "c": list("azab"), "w": [1, None, 2, 3]})
    data = load(
        read(frame.assign(y=[0, None, 1, 0]), target="y", weight="w", missing_labels="drop")
    )
    assert data.encoder.feature_names(range(3)) == ["x", "c=a", "c=b"]
    assert data.X.toarray().tolist() == [[1, 1, 0], [2, 1, 0], [3, 0, 1]]
    assert data.sample_weight.tolist() == [1, 2, 3]


def test_a_fault_after_dropped_rows_names_its_own_line(labelled):
    with pytest.raises(InputError, match="line 5: 'two'"):
        numeric_target(load(labelled("|1||two", missing_labels="drop")))


def test_a_file_with_no_label_at_all_is_counted(labelled):
    paths = [*labelled("NA|NA", "a.csv").paths, *labelled("no|yes|NA|no|yes", "b.csv").paths]
    source = read(paths, target="y", missing_labels="drop")
    for data in (load(source), load_split(source, 0.5, 0, True)[0]):
        assert (data.X.tolist(), data.repairs.n_unlabelled) == ([[0], [1], [3], [4]], 3)
    with pytest.raises(InputError, match="no rows with a label"):
        load(labelled("NA|NA", missing_labels="drop"))


def test_matrices_drop_rows_too(tmp_path, write):
    np.savez(tmp_path / "a.npz", X=np.eye(3), y=[1, np.nan, 0])
    for target in (None, write("y.txt", "yes\nNA\nno\n")):
        with pytest.raises(InputError, match=r"row 2: .* is missing"):
            load(read(tmp_path / "a.npz", target=target))
        data = load(read(tmp_path / "a.npz", target=target, missing_labels="drop"))
        assert data.X.tolist() == [[1, 0, 0], [0, 0, 1]]


def test_a_long_label_is_refused_unless_the_limit_is_raised(labelled):
    labels = "no|" + "é" * 1001
    with pytest.raises(InputError, match=r"line 3.*1,001 characters.*1,000.*max_label_length"):
        load(labelled(labels))
    assert load(labelled(labels, max_label_length=1001)).y.tolist() == labels.split("|")

import inspect
from pathlib import Path

import pytest

import raysolve
from raysolve.cli.commands.inputs import loss_of, source_of
from raysolve.cli.options.config import read_config
from raysolve.cli.options.flags import flag_name, gather
from raysolve.cli.options.panels import PATH
from raysolve.cli.options.values import Options

ROOT = Path(__file__).parents[2]


def config(text, encoding="utf-8", path="job.yaml"):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(text.encode(encoding))
    return read_config(path)


def test_every_argument_of_the_library_is_an_option():
    functions = raysolve.solve, raysolve.read, raysolve.ClusterOptions
    arguments = {name for each in functions for name in inspect.signature(each).parameters}
    assert arguments - set(Options.model_fields) == {"X", "y", "paths", "callback", "cluster"}


def test_every_option_is_a_documented_flag_of_train_or_path(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    manual = (ROOT / "docs/command-line.md").read_text()
    of_train, of_path = cli("train --help").out, cli("path --help").out
    for name in Options.model_fields.keys() - {"data"}:
        assert flag_name(name)[2:] in (of_path if name in PATH.options else of_train)
        assert f"`{name}`" in manual


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configs_load(path):
    options = gather([str(path)], {})
    assert loss_of(options).classifies
    assert {"arr_delay", "dep_delay", "arr_time"} <= set(source_of(options).drop)
    for written in (*options.data, options.model, options.log_dir):
        assert Path(written).is_relative_to(ROOT / "out")


def test_values_mean_what_their_option_needs():
    found = config(
        "l2: 1e-4\nmax-epochs: 1e3\nSeed: 010\ntarget: no\ndrop: [007, 1.10, 'null']\n"
        "hashed: a, b\ncrosses: [a*b, [c, d]]\nintercept: no\nworkers: auto\nthreads:\n"
        "bounds: [0, None]\ndelimiter: ','"
    )
    assert found == {
        "l2": 1e-4,
        "max_epochs": 1000,
        "seed": 10,
        "target": "no",
        "drop": ["007", "1.10", "null"],
        "hashed": ["a", "b"],
        "crosses": ["a*b", ["c", "d"]],
        "fit_intercept": False,
        "n_workers": "auto",
        "n_threads": None,
        "bounds": (0, None),
        "delimiter": ",",
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(encoding):
    assert config("target:\xa0größe\r\nl1:\t1\r\n", encoding) == {"target": "größe", "l1": 1}


def test_a_code_page_passes_only_in_comments():
    assert config("l1: 1  # größe", "cp1252") == {"l1": 1}
    with pytest.raises(raysolve.InputError, match=r"line 2: .*UTF-8"):
        config("l1: 1\ntarget: größe", "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("l1: 1\nsovler: asaga", "line 2: unknown key 'sovler'. Did you mean 'solver'?"),
        ("l1: 1\nl1: 2", "line 2: l1 is already set on line 1"),
        ("threads: 1\nn_threads: 2", "line 2: n_threads is already set on line 1"),
        ("penalty_weights: {a: 1, a: 2}", "'a' is given twice"),
        ("l2: 0,5", "l2 must be a number or auto, not '0,5'"),
        ("max_epochs: 2.5", "must be a whole number"),
        ("bounds: [0]", "a low and a high end"),
        ("- l1", "key: value"),
        ("l1: [1", "not valid YAML"),
        ("data: *.csv", "single quotes"),
        (r'data: "data\train.csv"', "single quotes"),
        ("data: &a [*a]", "nested too deeply"),
        ("l1: !!python/name:math.pi ''", "is not supported"),
        ("\0\1\2\3", "not YAML"),
        ("", "names no data"),
    ],
)
def test_a_faulty_config_is_refused(refusal, text, message):
    Path("job.yaml").write_text(text)
    assert message in refusal("train job.yaml")


def test_paths_start_from_the_folder_of_the_config(cli, points):
    found = config("data: ..\\points.svm\nmodel: out\\m\nlog_dir: /logs", path="jobs/a.yml")
    assert found == {"data": ["points.svm"], "model": "jobs/out/m", "log_dir": "/logs"}
    config("data: '*.svm'", path="run[1]/a.yml")
    Path("points.svm").rename("run[1]/points.svm")
    assert cli("train run[1]/a.yml --json").json["model"] == "a.model"


def test_flags_and_data_override_the_config(cli, points):
    config("data: absent.svm\nl1: 0.5\nl2: 0.25\nworkers: 64\nfit_intercept: true")
    line = "train job.yaml points.svm --l1 0.125 --no-intercept --workers none --json"
    settings = cli(line).json["settings"]
    assert (settings["l1"], settings["l2"], settings["fit_intercept"]) == (0.125, 0.25, False)


def test_list_flags_repeat_and_take_commas():
    options = gather(["a.csv"], {"drop": ["a,b", '"c, d"'], "bounds": "-1,none"})
    assert (options.drop, options.bounds) == (["a", "b", "c, d"], (-1, None))

"""The tutorial is followed block by block, and prints what it says that it does."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TEXT = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()
BLOCKS = re.findall(r"(?:`(\S+)`:\s+)?```(\w+)\n(.*?)```", TEXT, re.DOTALL)
INTERPRETERS = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}


def run(language, code, folder):
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    environment["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        # With --inspect, TensorBoard reads the logs and ends, where it would serve them.
        [*INTERPRETERS[language], re.sub("^tensorboard", "tensorboard --inspect", code)],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The folder that it ends in, and each output that it shows beside the real one."""
    folder, outputs, printed = tmp_path_factory.mktemp("tutorial"), [], ""
    for file_name, language, content in BLOCKS:
        if file_name:
            (folder / file_name).write_text(content)
        elif language == "text":
            outputs.append((content, printed))
        elif not content.startswith("pip install"):
            printed = run(language, content, folder)
    return folder, outputs


def test_the_commands_print_what_it_shows(followed):
    _, outputs = followed
    assert len(outputs) == TEXT.count("```text") > 0
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    for shown, printed in outputs:
        assert doctest.OutputChecker().check_output(shown, printed, flags), printed


def test_the_charts_that_it_names_have_points(followed):
    folder, _ = followed
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", TEXT, re.MULTILINE)
    assert rows
    for name, tags in rows:
        events = EventAccumulator(str(folder / "runs" / name)).Reload()
        for tag in re.findall("`(.*?)`", tags):
            assert len(events.Scalars(tag)) > 3

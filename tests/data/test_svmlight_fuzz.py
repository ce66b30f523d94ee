"""The parser against Python's own `float` and a naive reader."""

import math
import re
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from raysolve.data import IndexEncoder, load, read
from raysolve.errors import InputError
from raysolve.kernels.parsing.svmlight import parse_lines

quick = settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
WIDTH = 10**6
PAIR = re.compile(rb"(\d+):([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)")
PIECES = [*"0159 \t\n\r:.e-+#,x\0", "qid:", " 1:1", " 27:3.5", " 4:-1e-7", "\n1", "9" * 21, "nan"]


def assert_rounds_like_python(write, numbers):
    numbers = [number for number in numbers if math.isfinite(float(number))]
    path = write("data.svm", "".join(f"1 1:{number}\n" for number in ["0", *numbers]))
    expected = np.array([float(number) for number in numbers])
    assert load(read(path)).X.data[1:].tobytes() == expected.tobytes()


def naive_rows(content):
    """Each row as a dict, or None if the content is malformed."""
    rows = []
    for line in content.splitlines():
        tokens = re.findall(rb"[^ \t]+", line.partition(b"#")[0])
        if not tokens:
            continue
        labelled = not re.match(rb"[+-]?\d*:|qid:", tokens[0])
        if labelled and min(tokens.pop(0)) < 32:
            return None
        if tokens and tokens[0].startswith(b"qid:"):
            tokens.pop(0)
        pairs = [PAIR.fullmatch(token) for token in tokens]
        row = {int(pair[1]): float(pair[2]) for pair in pairs if pair}
        if len(row) < len(pairs) or max(row, default=0) > WIDTH:
            return None
        if not all(map(math.isfinite, row.values())):
            return None
        rows.append(row)
    return rows


def assert_reads_like_naive(write, content):
    content = b"1 0:1\n" + content
    source = read(write("data.svm", content), max_features=WIDTH, encoding="ascii")
    expected = naive_rows(content)
    try:
        X = load(source, IndexEncoder(WIDTH, 0), need_target=False).X
    except InputError as error:
        message = str(error)
    else:
        rows = zip(*(np.split(array, X.indptr[1:-1]) for array in (X.indices, X.data)), strict=True)
        assert [dict(zip(*row, strict=True)) for row in rows] == expected
        return
    assert re.search(r"data\.svm, line \d+", message)
    assert expected is None or "has a comma" in message


@pytest.mark.parametrize("form", ["{!r}", "{:.17g}", "{:.18e}", "{:.30e}", "{:.6g}", "{:.25f}"])
def test_random_doubles(write, form):
    rng = np.random.default_rng(0)
    doubles = [*np.frombuffer(rng.bytes(8 * 3000)).tolist(), *rng.standard_normal(3000).tolist()]
    assert_rounds_like_python(write, [form.format(double) for double in doubles])


def test_ties_and_their_neighbours(write):
    numbers = ["-0", "5e-324", "2e-324", "2.2250738585072011e-308", "1.7976931348623157e308"]
    numbers += ["0e99999999999999999999", "1e-99999999999999999999", "0." + "0" * 400 + "1e401"]
    rng = np.random.default_rng(0)
    with localcontext(prec=200):
        for double in np.ldexp(rng.random(1500), rng.integers(-20, 80, 1500)).tolist():
            tie = Decimal(double) + Decimal(math.ulp(double)) / 2
            numbers += [f"{tie:f}", f"{tie:.18e}", f"{tie:.20e}", f"{tie.next_minus():f}"]
    assert_rounds_like_python(write, numbers)


def test_ordinary_values_never_leave_the_kernel():
    doubles = np.random.default_rng(0).standard_normal(5000)
    line = "1" + "".join(f" 1:{double:.17g}" for double in doubles) + "\n"
    text = np.frombuffer(line.encode(), np.uint8)
    starts, indptr, label_offsets, indices = np.zeros((4, 5000), np.int64)
    bits, label = np.zeros(5000, np.uint64), np.zeros(1, np.uint8)
    parse_lines(text, 1, starts, indptr, indices, bits, label_offsets, label)
    assert bits.tobytes() == doubles.tobytes()


@quick
@given(st.integers(0, 10**24), st.integers(0, 25), st.integers(-345, 310))
def test_any_decimal(write, digits, point, exponent):
    text = str(digits)
    assert_rounds_like_python(write, [f"{text[:point]}.{text[point:]}e{exponent}", f"-{text}"])


@quick
@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_any_text_is_read_correctly_or_refused(write, pieces):
    assert_reads_like_naive(write, "".join(pieces).encode())

"""What sets the methods apart, and what they declare."""

import re
from pathlib import Path

import numpy as np
import pytest
from problems import categorical, small

import raysolve
from raysolve.losses import LOSSES
from raysolve.solvers import SOLVERS
from raysolve.solvers.memory.s2gd import draw_length


def fixed_epochs(X, y, epochs, **arguments):
    with pytest.warns(raysolve.ConvergenceWarning):
        return raysolve.solve(X, y, tol=0, max_epochs=epochs, seed=0, **arguments)


def epoch_lengths(solver, **arguments):
    X, y = small()
    history = fixed_epochs(X, y, 200, solver=solver, **arguments).history
    return np.diff([0] + [record.updates for record in history]) / len(y)


@pytest.mark.parametrize("n_threads", [1, 2])
def test_ahsvrg_epochs_are_geometric(n_threads):
    lengths = epoch_lengths("ahsvrg", epoch_length=0.5, n_threads=n_threads)
    assert lengths.mean() == pytest.approx(0.5, rel=0.25)
    assert lengths.std() == pytest.approx(0.5, rel=0.3)


def test_s2gd_epochs_vary_up_to_the_limit():
    lengths = epoch_lengths("s2gd", epoch_length=3)
    assert lengths.min() < 1 < 2.8 < lengths.max() <= 3


@pytest.mark.parametrize("decay", [0.0, 0.2])
def test_s2gd_draws_from_the_papers_distribution(decay):
    draws = [draw_length(8, decay, u) for u in (np.arange(10_000) + 0.5) / 10_000]
    expected = (1 - decay) ** (8 - np.arange(1, 9))
    np.testing.assert_allclose(np.bincount(draws)[1:] / 1e4, expected / expected.sum(), atol=2e-4)


def test_a_larger_q_needs_fewer_epochs():
    epochs = [
        raysolve.solve(*small(), solver="qsaga", q=q, l2=0.02, seed=0).n_epochs for q in (1, 8)
    ]
    assert epochs[1] < epochs[0]


def test_hogwilds_step_decays_as_told():
    history = fixed_epochs(*small(), 3, solver="hogwild", step_size=0.06, step_decay=0.5).history
    assert [record.step_size for record in history] == pytest.approx([0.06, 0.04, 0.03])


@pytest.mark.parametrize("solver", ["asaga", "sdca", "hogwild", "asyspcd"])
def test_one_thread_has_no_overlap(solver):
    for record in fixed_epochs(*categorical(), 2, solver=solver, n_threads=1).history:
        assert record.overlap_max == record.overlap_mean == 0


def test_threads_overlap_and_private_copies_add_staleness():
    def overlap(sharing):
        arguments = {"solver": "asaga", "n_threads": 2, "sharing": sharing, "epoch_length": 5}
        history = fixed_epochs(*categorical(), 6, **arguments).history
        for record in history:
            assert record.overlap_mean <= record.overlap_max <= record.overlap_histogram[-1][0]
        return np.mean([record.overlap_mean for record in history])

    atomic = overlap("atomic")
    assert 0 < atomic <= 1  # a sample counts each of the other thread's updates at most once
    assert overlap("private") > 100 * atomic


def test_a_longer_simulated_delay_slows_convergence():
    arguments = {"solver": "asaga", "l2": 0.02, "seed": 0}
    prompt, late = (raysolve.solve(*small(), simulated_delay=d, **arguments) for d in (0, 300))
    assert prompt.n_epochs < late.n_epochs


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ({}, "sdca"),
        ({"l1": 1e-6}, "sdca"),
        ({"l1": 1e-3}, "newton"),
        ({"l2": 1e-12}, "newton"),
        ({"loss": "sigmoid"}, "kromagnon"),
    ],
)
def test_auto_starts_with_what_inspect_announces(problem, expected):
    assert raysolve.inspect(*categorical(), **problem).solver == expected
    assert fixed_epochs(*categorical(), 1, **problem).solver == expected


def test_auto_picks_a_method_that_takes_the_given_settings():
    assert raysolve.solve(*small(), q=2).solver == "qsaga"


def test_small_problems_run_on_one_thread():
    assert raysolve.solve(*small(), solver="asaga").settings["n_threads"] == 1


def test_inspect_measures_what_the_papers_define():
    X, y = small()
    dense, l2 = X.toarray(), 0.01
    found = raysolve.inspect(X, y, l2=l2, fit_intercept=False, n_threads=3)
    lengths, sparsity = (dense != 0).sum(axis=1), (dense != 0).mean(axis=0).max()
    smoothness = (dense**2).sum(axis=1).max() / 4 + l2
    assert (found.n_samples, found.n_features, found.n_entries) == (*X.shape, X.nnz)
    assert (found.shortest_row, found.longest_row) == (0, lengths.max())
    assert found.sparsity == pytest.approx(sparsity)
    assert found.smoothness == pytest.approx(smoothness)
    assert found.condition_number == pytest.approx(smoothness / l2)
    xi = (1 + min(sparsity**-0.5, 2) / (8 * smoothness / l2)) ** 0.5
    step = 1 / (32 * (1 + 2 * sparsity**0.5) * xi * smoothness)
    assert found.theory_steps["asaga"] == pytest.approx(step)


def test_the_table_in_the_docs_is_what_the_solvers_declare():
    text = (Path(__file__).parents[2] / "docs/methods.md").read_text()
    table = text[text.index("| solver | losses |") :].split("\n\n")[0].splitlines()[2:]
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in table]
    assert [row[0].strip("`") for row in rows] == list(SOLVERS)
    for (_, losses, penalties, groups, cap, workers, settings), solver in zip(
        rows, SOLVERS.values(), strict=True
    ):
        support, named = solver.support, set(re.findall(r"`(\w+)`", losses))
        assert support.losses == (set(LOSSES) - named if losses.startswith("all") else named)
        assert penalties == ("with `l2` > 0" if support.needs_l2 else "yes")
        flags = support.groups, support.max_nonzero, support.several_workers
        assert [groups, cap, workers] == ["yes" if flag else "no" for flag in flags]
        assert set(re.findall(r"`(\w+)`", settings)) == support.settings

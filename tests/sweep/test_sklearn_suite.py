"""scikit-learn's own tests of these estimators, from the installed package, run on ours.

Each one that fails must be listed here, with the error that it gives and the reason for it.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import sklearn

HERE = Path(__file__).parent
FILES = (
    "linear_model/tests/test_common.py",
    "linear_model/tests/test_coordinate_descent.py",
    "linear_model/tests/test_huber.py",
    "linear_model/tests/test_logistic.py",
    "linear_model/tests/test_ridge.py",
    "linear_model/tests/test_sparse_coordinate_descent.py",
    "linear_model/_glm/tests/test_glm.py",
    "svm/tests/test_sparse.py",
    "svm/tests/test_svm.py",
)
ANY, NO_ERROR, NO_WARNING, MISMATCH = "*", "DID NOT RAISE", "DID NOT WARN", "AssertionError"

# Each reason has pairs of a pattern for the error and the tests that may give it.
PRIVATE = [
    ("no attribute '_(predict_proba_lr|get_scorer|base_loss)'", ANY),
    (r"_log_reg_scoring_path\(\)", "logistic_cv_multinomial_score"),
    ("assert 0 > 0", "lassoCV_does_not_set_precompute"),  # it patches their own `Lasso`
]
WORDING = [
    (
        "Regex pattern did not match",
        "ridge_individual_penalties enet_nonfinite_params glm_wrong_y_range linearsvc_parameters",
    ),
    (
        "Regex pattern did not match|must be a finite number",
        "ridge_cv_individual_penalties ridgecv_store_cv_results ridgecv_alphas_zero "
        "ridgecv_alphas_validation lassocv_alphas_validation",
    ),
]
# By the topic of their row in docs/estimators.md.
DECLARED = {
    "refused settings": [
        ("(use_legacy_attributes=True|singer') is not supported", ANY),
        ("(power=(3|3.0|4.5)|link='(log|identity)') is not supported", ANY),
        ("y has only one class", "model_pipeline_same_dense_and_sparse"),
    ],
    "absent": [
        ("no attribute 'set_callbacks'|keyword argument 'check_input'", ANY),
        (r"score\(\) got", "passing_params_without_enabling_metadata_routing"),
    ],
    "the intercept of `LinearSVC`": [
        (MISMATCH, "dense_liblinear_intercept_handling sparse_liblinear_intercept_handling")
    ],
    "`max_iter` and `n_iter_`": [
        (NO_WARNING, "max_iter warm_start lbfgs_solver_error linear_svm_convergence_warnings"),
        (NO_WARNING, "enet_coordinate_descent_raises_convergence sparse_enet_coordinate_descent"),
        (MISMATCH, "n_iter warm_start warm_start_newton_solver warm_start_convergence"),
        (MISMATCH, "warm_start_convergence_with_regularizer_decrement"),
    ],
    "`tol` and `dual_gap_`": [
        ("limit of rounding.*tol=1e-1[6-9]", ANY),
        (MISMATCH, "lasso_dual_gap enet_ols_consistency huber_warm_start"),
        (MISMATCH, "1d_multioutput_enet_and_multitask_enet_cv ridge_cv_results_predictions"),
        (MISMATCH, "1d_multioutput_lasso_and_multitask_lasso_cv"),
    ],
    "`coef_` and predictions": [(r"dtype\('float64'\) ==", ANY)],
    "scikit-learn's solvers": [
        ("assert 'newton' ==", "ridge_regression"),
        (NO_ERROR, "check_solver_option liblinear_dual_random_state large_sparse_matrix"),
        (NO_ERROR, "liblinear_with_large_values liblinear_multiclass_raises"),
        (NO_ERROR, "ridge_fit_intercept_sparse_error ridge_positive_error_test"),
        (NO_WARNING + "|max_iter=0", "newton_cholesky_fallback_to_lbfgs"),
        (NO_WARNING, "linalg_warning_with_newton_solver"),
        (NO_WARNING, "ridge_fit_intercept_sparse_sag lasso_alpha_warning"),
        (NO_WARNING, "logistic_regression_callback_support_warning"),
    ],
    "deprecations": [(NO_WARNING + ".*FutureWarning", ANY)],
    "`penalty` in the logistic estimators": [
        (NO_WARNING, "l1_ratio_non_elasticnet penalty_none lr_penalty_l1ratio_incompatible"),
        (NO_ERROR + "|n_splits=5", "elasticnet_l1_ratio_err_helpful"),
    ],
    "arguments with no effect": [
        (NO_ERROR, "elasticnet_precompute_incorrect_gram linearsvc_parameters"),
        (NO_WARNING, "overridden_gram_matrix"),
    ],
    "accepted here": [
        (NO_ERROR, "raises_value_error_if_sample_weights_greater_than_1d enet_l1_ratio"),
        (NO_ERROR, "cv_estimators_reject_params_with_no_routing_enabled"),
    ],
    "a constant target in `ElasticNetCV`": [(MISMATCH, "uniform_targets")],
}
EXPECTED = [*PRIVATE, *WORDING, *(pair for pairs in DECLARED.values() for pair in pairs)]


def is_expected(test, error):
    name = re.match(r"\w+::test_(\w+)", test)[1]
    return any(
        re.search(pattern, error, re.DOTALL) and (names == ANY or name in names.split())
        for pattern, names in EXPECTED
    )


def test_the_docs_declare_each_difference():
    page = (HERE.parents[1] / "docs" / "estimators.md").read_text()
    assert [topic for topic in DECLARED if f"\n| {topic} |" not in page] == []


@pytest.mark.sweep
def test_only_the_listed_tests_fail(tmp_path):
    file, package = tmp_path / "outcomes.json", Path(sklearn.__file__).parent
    options = "-p", "swap_estimators", "-p", "no:cacheprovider", "--tb=no", f"--outcomes={file}"
    command = [sys.executable, "-m", "pytest", *options, *(package / name for name in FILES)]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(HERE)})
    outcomes = json.loads(file.read_text())
    errors = {test: end["error"] for test, end in outcomes.items() if end["outcome"] == "failed"}
    assert {test: error for test, error in errors.items() if not is_expected(test, error)} == {}
    assert sum(end["outcome"] == "passed" for end in outcomes.values()) > 1400

"""scikit-learn's contract, for estimators that take frames with named columns.

Its generic checks feed bare arrays, which we refuse. `sklearn_checks` runs the ones that can
pass, and `FRAME_CHECKS` are the others written again for a pipeline and a cohort.
"""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_validate
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

import skpharmaco as sp

_FEED_BARE_ARRAYS = {
    "check_fit_score_takes_y": "check_y_is_ignored",
    "check_estimators_overwrite_params": "check_fit_changes_no_argument_and_no_data",
    "check_dont_overwrite_parameters": "check_fit_changes_no_argument_and_no_data",
    "check_estimators_fit_returns_self": "check_fit_changes_no_argument_and_no_data",
    "check_readonly_memmap_input": "check_fit_changes_no_argument_and_no_data",
    "check_n_features_in_after_fitting": "check_arrays_are_refused",
    "check_positive_only_tag_during_fit": "check_arrays_are_refused",
}


def sklearn_checks(*estimators):
    """Decorate ``test(estimator, check)``. A listed check must fail, or the test does."""
    reasons = {name: f"needs named columns; see {ours}" for name, ours in _FEED_BARE_ARRAYS.items()}
    return parametrize_with_checks(
        list(estimators), legacy=False, expected_failed_checks=lambda _: reasons
    )


def _assert_same_fit(first, second):
    pd.testing.assert_frame_equal(first[-1].summary(), second[-1].summary(), rtol=1e-6)


def check_y_is_ignored(pipeline, cohort):
    y = np.zeros(len(cohort))
    with_y, without = clone(pipeline).fit(cohort, y), clone(pipeline).fit(cohort)
    assert with_y.score(cohort, y) == pytest.approx(without.score(cohort))


def check_fit_changes_no_argument_and_no_data(pipeline, cohort):
    data = cohort
    for _, step in clone(pipeline).steps:
        arguments, before, attributes = (
            repr(step.get_params()),
            copy.deepcopy(data),
            set(vars(step)),
        )
        assert step.fit(data) is step
        assert repr(step.get_params()) == arguments
        assert all(name[0] == "_" or name[-1] == "_" for name in set(vars(step)) - attributes)
        pd.testing.assert_frame_equal(data, before)
        data = step.transform(data) if hasattr(step, "transform") else None


def check_arrays_are_refused(pipeline, cohort):
    for _, step in clone(pipeline).steps:
        with pytest.raises((sp.RecordError, sp.DesignError)):
            step.fit(np.ones((10, 3)))


def check_unfitted_steps_say_so(pipeline, cohort):
    unfitted = clone(pipeline)
    with pytest.raises(NotFittedError):
        unfitted[0].transform(cohort)
    with pytest.raises(NotFittedError):
        unfitted[-1].summary()


def check_a_refit_forgets_the_first_fit(pipeline, cohort):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*matched sets have lost their case")
        on_half = clone(pipeline).fit(cohort.iloc[::2])
    _assert_same_fit(on_half.fit(cohort), clone(pipeline).fit(cohort))


def check_pickling(pipeline, cohort):
    fitted = clone(pipeline).fit(cohort)
    restored = pickle.loads(pickle.dumps(fitted))
    _assert_same_fit(restored, fitted)
    assert restored.score(pickle.loads(pickle.dumps(cohort))) == fitted.score(cohort)


def check_set_output_keeps_the_columns(pipeline, cohort):
    plain = clone(pipeline).fit(cohort)
    wrapped = clone(pipeline).set_output(transform="pandas").fit(cohort)
    pd.testing.assert_frame_equal(
        wrapped[0].transform(cohort), plain[0].transform(cohort), check_column_type=False
    )
    _assert_same_fit(wrapped, plain)


def check_held_out_scores_are_finite(pipeline, cohort):
    folds = cross_validate(pipeline, cohort, cv=sp.PersonKFold(3), error_score="raise")
    assert np.isfinite(folds["test_score"]).all()


def check_nothing_public_grows_with_the_patients(pipeline, cohort):
    fitted = clone(pipeline).fit(cohort)
    for _, step in fitted.steps:
        public = {name: value for name, value in vars(step).items() if name[0] != "_"}
        sizes = [
            len(value)
            for value in public.values()
            if hasattr(value, "__array__") and np.ndim(value)
        ]
        assert max(sizes, default=0) < len(cohort) / 4
    assert "person_id" not in repr(fitted) + estimator_html_repr(fitted[-1])


FRAME_CHECKS = [
    check_y_is_ignored,
    check_fit_changes_no_argument_and_no_data,
    check_arrays_are_refused,
    check_unfitted_steps_say_so,
    check_a_refit_forgets_the_first_fit,
    check_pickling,
    check_set_output_keeps_the_columns,
    check_held_out_scores_are_finite,
    check_nothing_public_grows_with_the_patients,
]

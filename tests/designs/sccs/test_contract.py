import pytest

import skpharmaco as sp
from tests.contract import FRAME_CHECKS, sklearn_checks
from tests.series import sccs_study


@pytest.mark.slow
@sklearn_checks(sp.SCCSTransformer(), sp.SCCS())
def test_generic_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize("check", FRAME_CHECKS)
def test_checks_on_frames(check):
    cohort = sp.datasets.make_registry(1_500, event_rate=0.05).cohort()
    study = sccs_study(
        drug="N05A*", event="stroke", window=[(-28, -1), 14], by="dose", season="quarter"
    )
    check(study, cohort)

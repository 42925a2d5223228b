import pytest

from tests.reference import assert_effects_match, fit_case, reference_cases


def has_bands(case):
    return case["transformer_params"]["age_bands"] != "event_times"


@pytest.mark.slow
@pytest.mark.parametrize("case", reference_cases("SCCS", where=has_bands))
def test_matches_the_r_package(case):
    case = case | {
        "transformer_params": case["transformer_params"] | case.get("peer_conventions", {})
    }
    assert_effects_match(fit_case(case)[-1].summary(), case["effects"], case["tolerance"])

"""Tools that refit a whole pipeline, of any design."""

from skpharmaco.model_selection.attrition import attrition
from skpharmaco.model_selection.calibration import calibrate
from skpharmaco.model_selection.compare import compare_designs
from skpharmaco.model_selection.nested import likelihood_ratio_test
from skpharmaco.model_selection.resampling import bootstrap
from skpharmaco.model_selection.scan import WindowScan
from skpharmaco.model_selection.screening import screen
from skpharmaco.model_selection.subgroup_effects import subgroups

__all__ = [
    "WindowScan",
    "attrition",
    "bootstrap",
    "calibrate",
    "compare_designs",
    "likelihood_ratio_test",
    "screen",
    "subgroups",
]

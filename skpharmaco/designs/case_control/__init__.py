"""Case-control studies."""

from skpharmaco.designs.case_control import advice  # noqa: F401
from skpharmaco.designs.case_control.estimator import CaseControl
from skpharmaco.designs.case_control.latent import LatentExposureCaseControl
from skpharmaco.designs.case_control.transformer import CaseControlTransformer

__all__ = ["CaseControl", "CaseControlTransformer", "LatentExposureCaseControl"]

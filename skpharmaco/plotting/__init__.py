"""Plots. Each takes ``ax`` and returns it. They need matplotlib, from the extra ``plot``."""

from skpharmaco.plotting.around_event import plot_end_of_observation, plot_prescription_density
from skpharmaco.plotting.bias import plot_calibration, plot_rehearsal
from skpharmaco.plotting.curves import plot_age_effects, plot_risk_curve
from skpharmaco.plotting.design_matrix import plot_sequence_symmetry, plot_trends, plot_waiting_time
from skpharmaco.plotting.flow import plot_attrition, plot_flow
from skpharmaco.plotting.forest import plot_forest
from skpharmaco.plotting.mixture import plot_mixture_fit, plot_mixture_parameters
from skpharmaco.plotting.new_user import plot_balance, plot_risks, plot_scores
from skpharmaco.plotting.surveillance import plot_monitor, plot_rates
from skpharmaco.plotting.window_search import plot_window_search
from skpharmaco.plotting.windows import plot_design, plot_timeline

__all__ = [
    "plot_age_effects",
    "plot_attrition",
    "plot_balance",
    "plot_calibration",
    "plot_design",
    "plot_end_of_observation",
    "plot_flow",
    "plot_forest",
    "plot_mixture_fit",
    "plot_mixture_parameters",
    "plot_monitor",
    "plot_prescription_density",
    "plot_rates",
    "plot_rehearsal",
    "plot_risk_curve",
    "plot_risks",
    "plot_scores",
    "plot_sequence_symmetry",
    "plot_timeline",
    "plot_trends",
    "plot_waiting_time",
    "plot_window_search",
]

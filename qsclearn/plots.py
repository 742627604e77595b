"""The report's plots. Each takes a result or a channel, draws on `ax` or a new axis, and returns it."""

from qsclearn.report.capacity import bloch_sphere, rate_by_order, source_table
from qsclearn.report.checks import (
    along_record,
    autocorrelation,
    burst_lengths,
    calibration,
    residual_autocorrelation,
    residuals,
)
from qsclearn.report.graphs import factor_graph, state_diagram
from qsclearn.report.memory import matrices, time_scales
from qsclearn.report.response import impulse_response
from qsclearn.report.search import model_sizes, training_curves
from qsclearn.report.signals import constellation, readout
from qsclearn.report.track import rate_against_time
from qsclearn.report.trajectory import trajectory

__all__ = [
    "along_record",
    "autocorrelation",
    "bloch_sphere",
    "burst_lengths",
    "calibration",
    "constellation",
    "factor_graph",
    "impulse_response",
    "matrices",
    "model_sizes",
    "rate_against_time",
    "rate_by_order",
    "readout",
    "residual_autocorrelation",
    "residuals",
    "source_table",
    "state_diagram",
    "time_scales",
    "training_curves",
    "trajectory",
]

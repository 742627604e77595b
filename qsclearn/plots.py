"""The report's plots. Each takes a fit's result or a channel, draws on `ax` or a new axis, and returns it."""

from qsclearn.report.checks import along_record, autocorrelation, burst_lengths, calibration
from qsclearn.report.graphs import factor_graph, state_diagram
from qsclearn.report.memory import matrices, time_scales
from qsclearn.report.search import model_sizes, training_curves

__all__ = [
    "along_record",
    "autocorrelation",
    "burst_lengths",
    "calibration",
    "factor_graph",
    "matrices",
    "model_sizes",
    "state_diagram",
    "time_scales",
    "training_curves",
]

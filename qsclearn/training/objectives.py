"""The names of the objectives and the optimisers. This imports neither torch nor NumPy."""

TAGS = {"lower-bound": "lower_bound", "likelihood": "log_likelihood", "output": "output_log_likelihood"}
OBJECTIVES = tuple(TAGS)
OPTIMIZERS = ("lbfgs", "adam", "projected-gradient", "em")
BASELINES = ("projected-gradient", "em")  # the paper's methods

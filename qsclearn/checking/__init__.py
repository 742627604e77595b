"""`qsclearn check`: every kind of model on a device, beside the CPU's compiled kernels.

`cases` has the models and their records, `comparing` runs them on both sides, and `outcome` is what it found.
"""

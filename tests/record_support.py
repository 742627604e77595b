"""What the tests of records and their files share."""

import numpy as np


def outputs(record):
    return np.ma.array(record.y, mask=False if record.missing is None else record.missing).tolist()

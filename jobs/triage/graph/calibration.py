"""Turn the ranking's chance for its first file into how often such a file proves right."""

import numpy as np

CONFIDENT = 0.5

# On projects left out of the fit, a chance from 0.3 to 0.58 was right about half the time, and
# the highest nine times in ten. The toss-ups are kept just under the line, for a person to see.
_CHANCES = (0, 0.35, 0.58, 0.85, 1)
_HOW_OFTEN_RIGHT = (0, 0.43, CONFIDENT, 0.82, 0.93)


def calibrated(chance: float) -> float:
    return float(np.interp(chance, _CHANCES, _HOW_OFTEN_RIGHT))

"""The limits of the statistical tests, which follow from one false-alarm rate."""

import math
from statistics import NormalDist

FALSE_ALARM_RATE = 1e-6
"""For each test and step, while the model and the instruments are as declared."""
ALARM_SD = NormalDist().inv_cdf(1 - FALSE_ALARM_RATE / 2)
"""A normal variable is this many sd from its mean at that rate: 4.9."""
LIKELIHOOD_LIMIT = 2 * math.log(1 / FALSE_ALARM_RATE)
"""Twice the log likelihood ratio that a false hypothesis reaches at that rate at most (Wald, 1945)."""
LARGEST_SCORE = 2 * ALARM_SD
"""One reading counts as no further off than this, because real noise has long tails."""
SURPRISE_SD = NormalDist().inv_cdf(1 - math.sqrt(FALSE_ALARM_RATE / 2))
"""Two samples in a row are this far off on one side at the false-alarm rate: 3.2."""

"""Synthetic loan books with known true probabilities, written in the publishers' own layouts.

Results on them test the software. They say nothing about real loans.
"""

from rollrate.synthetic.book import write_book
from rollrate.synthetic.odds import refinancing_curve
from rollrate.synthetic.originations import NOISE_FIELDS

__all__ = ["NOISE_FIELDS", "refinancing_curve", "write_book"]

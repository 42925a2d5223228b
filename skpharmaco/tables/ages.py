"""Ages in days: those that users write, and the bands between them."""

from itertools import pairwise
from numbers import Real

import numpy as np

from skpharmaco.array_types import Ints
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.tables.durations import DAYS_A_YEAR, Duration, duration_days

_OLDEST_IN_YEARS = 130


def age_in_days(age: Duration, argument: str) -> int:
    """Return the first whole day of an age. Refuse a number that could be years."""
    days = duration_days(age, argument, minimum=0)
    if isinstance(age, Real) and 0 < days <= _OLDEST_IN_YEARS:
        raise DesignError(
            f"{argument}: {age} could be years or days. Write '{age}y' for years, or '{age}d' for "
            "days."
        )
    return int(np.ceil(days))


def even_cuts(width: float, lowest: int, highest: int, argument: str) -> Ints:
    """Return the first whole day of each multiple of `width` above `lowest`, up to `highest`."""
    first, last = int(lowest // width) + 1, int(highest // width)
    check_size("terms", last - first + 2, argument)
    return np.ceil(np.arange(first, last + 1) * width).astype(np.int64)


def age_labels(cuts: Ints, *, in_years: bool = False) -> list[str]:
    """Name the bands that start at `cuts`: in years if asked to, or if days would be too fine."""
    if len(cuts) == 0:
        return ["all"]
    if in_years or (cuts[0] > 3 * DAYS_A_YEAR and np.diff(cuts).min(initial=365) > 40):
        years = [f"{day / DAYS_A_YEAR:.1f}".removesuffix(".0") for day in cuts]
        middle = [f"{first} to under {after} years" for first, after in pairwise(years)]
        return [f"under {years[0]} years", *middle, f"{years[-1]} years and over"]
    middle = [f"{first} to {after - 1} days" for first, after in pairwise(cuts)]
    return [f"under {cuts[0]} days", *middle, f"{cuts[-1]} days and over"]

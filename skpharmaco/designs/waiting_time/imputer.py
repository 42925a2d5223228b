"""`DaysSupplyImputer`: fill in the days of supply from the pattern of refills."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils.validation import check_is_fitted

from skpharmaco.api_types import Table
from skpharmaco.arguments import Columns, column_names, fraction
from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.gathering import Reads, gather_for
from skpharmaco.base.transformer import CohortTransformer
from skpharmaco.codes.sets import Codes
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.designs.waiting_time.estimator import WaitingTimeDistribution
from skpharmaco.designs.waiting_time.schema import waiting_time_schema
from skpharmaco.designs.waiting_time.windows import Carried, waiting_times
from skpharmaco.exceptions import DesignError
from skpharmaco.limits import check_size
from skpharmaco.selection.rules import study_drugs
from skpharmaco.tables.durations import Duration, whole_days
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.nesting import arrow_days, nest
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import MAX_DURATION, expand_ranges


class DaysSupplyImputer(CohortTransformer):
    """Fill in ``days_supply`` where a registry records none: a cohort in, a cohort out.

    `fit` cuts each observation period into whole windows, and fits a reverse
    `WaitingTimeDistribution` to the last dispensing in each. A prescription then lasts until a
    share `quantile` of continuing users would have refilled it. A recorded ``days_supply``
    above 0, or ``end_date``, is kept, and other drugs are left as they are. The intervals of a
    design that follows take the filled-in supply as known.

    Parameters
    ----------
    drug : code, list or dict, optional
        A list gives each its own model, and a dict ``{name: [codes]}`` pools codes. None means
        the only drug in the data.
    quantile : float, default=0.8
    window : duration, default=365
        It must be several gaps long, and no longer than persons are observed.
    distribution : {"lognormal", "weibull", "gamma", "exponential"}, default="lognormal"
    covariates : str or list, optional
        Columns of the prescriptions (the quantity, say) or of the persons. They act on the
        prevalence and the location.

    Attributes
    ----------
    models_ : dict
        The fitted `WaitingTimeDistribution` of each drug.

    References
    ----------
    Støvring, Pottegård and Hallas (2017), Pharmacoepidemiology and Drug Safety 26, 900.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> registry = sp.datasets.make_registry(2_000)
    >>> dates_only = registry.prescriptions.drop(columns="days_supply")
    >>> cohort = sp.make_cohort(registry.persons, dates_only, registry.events)
    >>> study = make_pipeline(
    ...     sp.DaysSupplyImputer("N05AH03"),
    ...     sp.SCCSTransformer("N05AH03", "stroke", window="supply"),
    ...     sp.SCCS(),
    ... )
    >>> study.fit(cohort)[-1].effect_names_
    ['N05AH03 supply']
    """

    def __init__(
        self,
        drug: Codes = None,
        *,
        quantile: float = 0.8,
        window: Duration = 365,
        distribution: str = "lognormal",
        covariates: Columns = None,
    ) -> None:
        self.drug = drug
        self.quantile = quantile
        self.window = window
        self.distribution = distribution
        self.covariates = covariates

    def fit(self, X: Table, y: object = None) -> Self:
        """Learn the gaps between dispensings from a cohort or stacked records."""
        self._is_fitted = False
        if is_dask(X):
            X = gather_for([self], X)
        cohort = CohortArrays.of(X)
        self._quantile = fraction(self.quantile, "quantile")
        length = whole_days(self.window, "window", minimum=1)
        names = column_names(self.covariates, "covariates")
        self._carried = Carried.learn(cohort, names, waiting_time_schema.columns)
        self._drugs = [drug.codes for drug in study_drugs(cohort, self.drug)]
        self.models_ = {}
        for codes in self._drugs:
            records = cohort.prescriptions.matching(codes)
            windows = _whole_windows(cohort, records, length)
            design, _ = waiting_times(cohort, windows, records, True, self._carried)
            if len(records) and not len(design):
                raise DesignError(
                    f"No dispensing of {codes.name!r} lies in a whole window of {length:,} "
                    "observed days, so its duration cannot be learnt. Shorten window."
                )
            covariates = {"prevalence": names, "location": names}
            model = WaitingTimeDistribution(self.distribution, covariates=covariates)
            self.models_[codes.name] = model.fit(design)
        self._columns = list(cohort.frame.columns)
        self._is_fitted = True
        return self

    def _reads(self) -> Reads:
        return Reads({"drug": self.drug})

    def _transform(self, X: Table) -> pd.DataFrame:
        cohort = CohortArrays.of(X)
        everything = cohort.prescriptions
        supply, missing, lacking = _recorded_supply(everything.table)
        for codes in self._drugs:
            records = everything.where(lacking).matching(codes)
            columns = pd.DataFrame(self._carried.columns(cohort, records), index=records.rows)
            days = self.models_[codes.name].predict_duration(columns, self._quantile)
            if not (days <= MAX_DURATION).all():
                raise DesignError(
                    f"The model of {codes.name!r} gives no usable duration. Fit on a cohort with "
                    "more of its users, and check the covariates for outliers."
                )
            supply[records.rows], missing[records.rows] = np.maximum(np.rint(days), 1), False
        table = everything.table
        fields = dict(zip(table.column_names, table.columns, strict=True))
        fields["days_supply"] = pa.array(supply.astype(np.int32), mask=missing)
        filled = cohort.frame.copy()
        filled["prescriptions"] = nest(pa.table(fields), everything.person, len(cohort))
        return filled

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> np.ndarray:
        """Return the columns of the cohort."""
        check_is_fitted(self)
        return np.asarray(self._columns, dtype=object)


def _whole_windows(cohort: CohortArrays, records: Records, length: int) -> Intervals:
    """Cut the users' periods into windows from their first day, and leave out the remainder."""
    users = cohort.has_any(records.person)
    if "index_date" in cohort.frame.columns:  # Matched data repeat a person and their records.
        users &= cohort.first_rows
    periods = cohort.periods.where(users[cohort.periods.person])
    count = periods.days // length
    check_size("rows", count.sum(), "window")
    period, number = expand_ranges(np.zeros_like(count), count)
    first = periods.first[period] + number * length
    return Intervals(periods.person[period], first, first + length - 1)


def _recorded_supply(table: pa.Table) -> tuple[Ints, Mask, Mask]:
    """Return ``days_supply``, where it is null, and where nothing tells the duration."""
    supply: Ints = np.zeros(len(table), dtype=np.int64)
    missing = np.ones(len(table), dtype=bool)
    if "days_supply" in table.column_names:
        supply = arrow_days(table["days_supply"])
        missing &= np.asarray(table["days_supply"].is_null(), dtype=bool)
    lacking = supply < 1
    if "end_date" in table.column_names:
        lacking &= np.asarray(table["end_date"].is_null(), dtype=bool)
    return supply, missing, lacking

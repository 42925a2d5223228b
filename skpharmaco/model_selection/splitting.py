"""Cross-validation folds that never cut through a person or a matched set."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.model_selection import BaseCrossValidator, KFold

from skpharmaco.api_types import Table
from skpharmaco.array_types import Ints
from skpharmaco.base.partitioned import gathered
from skpharmaco.exceptions import DesignError, RecordError
from skpharmaco.tables.frames import as_pandas, is_dask


class PersonKFold(BaseCrossValidator):
    """K folds of whole persons, or of whole matched sets, for a cohort or for stacked records.

    With ``match_id``, sets that share a person stay together too, as long as that leaves
    folds of similar size. Where shared controls link too many sets, the sets alone are split,
    and such a person's records go with each of their sets.

    Parameters
    ----------
    n_splits : int, default=5
    shuffle : bool, default=False
        Whether to deal the persons at random, and not in the order of their ids.
    random_state : int or RandomState, optional
        Seeds the shuffle.

    Examples
    --------
    >>> import pandas as pd
    >>> import skpharmaco as sp
    >>> records = pd.DataFrame({"person_id": [1, 2, 1, 2]})
    >>> [test.tolist() for _, test in sp.PersonKFold(2).split(records)]
    [[0, 2], [1, 3]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: int | np.random.RandomState | None = None,
    ):
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(
        self, X: "Table | None" = None, y: object = None, groups: object = None
    ) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Table, y: object = None, groups: object = None
    ) -> Iterator[tuple[Ints, Ints]]:
        """Yield the row positions of each training set and test set."""
        if is_dask(X):
            keys = [key for key in ("person_id", "match_id") if key in X.columns]
            X = gathered(cast(Any, X)[keys])
        frame = as_pandas(X, "X")
        if "person_id" not in frame.columns:
            raise RecordError(
                "PersonKFold needs a column person_id. Pass a cohort or stacked records."
            )
        person = pd.factorize(frame["person_id"], sort=True)[0]
        unit = person
        if "match_id" in frame.columns:
            unit = self._matched_units(person, pd.factorize(frame["match_id"], sort=True)[0])
        n_units = unit.max(initial=-1) + 1
        if n_units < self.n_splits:
            raise DesignError(
                f"{n_units} persons or matched sets cannot fill {self.n_splits} folds."
            )

        def rows_of(units: Ints) -> Ints:
            chosen = np.isin(unit, units)
            # The stacked prescriptions and events of matched persons follow their person.
            return np.flatnonzero(chosen | ((unit < 0) & np.isin(person, person[chosen])))

        folds = KFold(self.n_splits, shuffle=self.shuffle, random_state=self.random_state)
        for train, test in folds.split(np.arange(n_units)):
            yield rows_of(train), rows_of(test)

    def _matched_units(self, person: Ints, matched_set: Ints) -> Ints:
        in_set = matched_set >= 0
        n_sets = matched_set.max(initial=-1) + 1
        size = n_sets + person.max(initial=-1) + 1
        links = (np.ones(in_set.sum()), (matched_set[in_set], n_sets + person[in_set]))
        _, group = connected_components(sparse.coo_array(links, shape=(size, size)), directed=False)
        if n_sets and np.bincount(group[:n_sets]).max() > n_sets / (2 * self.n_splits):
            return matched_set
        return group[n_sets + person]

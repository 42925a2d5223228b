"""Other drugs and diagnoses as terms that change with time: confounders and modifiers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skpharmaco.arguments import column_names, is_listlike
from skpharmaco.array_types import Ints, Mask
from skpharmaco.codes.code_list import CodeList
from skpharmaco.codes.marked_codes import CodeTerm, is_marked
from skpharmaco.cohort.arrays import CohortArrays
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.windows import RiskWindows, windows_of
from skpharmaco.matrix.covariates import Covariate, Levels
from skpharmaco.timeline.keys import sorted_union
from skpharmaco.timeline.steps import Steps
from skpharmaco.timeline.windows import fixed_windows

DEFAULT_DAYS = 28
FROM_EACH_RECORD = {"anchor": "prescription", "washout": None}
_ARGUMENT = "confounder_window"


@dataclass(frozen=True, repr=False)
class OtherTerm:
    """A flag for each window after some other drugs or diagnoses."""

    codes: CodeTerm
    windows: RiskWindows

    @classmethod
    def learn(cls, codes: CodeTerm, arguments: Mapping[str, Any], on_supply: bool) -> "OtherTerm":
        """`on_supply` says whether the study drugs read supplies."""
        has_events = bool(codes.events.patterns)
        windows = read_confounder_window(codes.name, arguments, on_supply and not has_events)
        if has_events and windows.on_supply:
            raise DesignError(
                f"{_ARGUMENT}: {codes.name!r} names a diagnosis, which has no supply. Give each "
                f"name its own windows, as in {{{codes.name!r}: {DEFAULT_DAYS}, ...}}."
            )
        return cls(codes, windows)

    @property
    def labels(self) -> list[str]:
        name, windows = self.codes.name, self.windows.labels
        return [name] if len(windows) == 1 else [f"{name} {window}" for window in windows]

    def as_covariate(self) -> Covariate:
        """A day lies in one of the windows at most, so several are the levels of one covariate."""
        name, windows = self.codes.name, self.windows.labels
        if len(windows) == 1:
            return Covariate(name, None, is_flag=True)
        return Covariate(name, Levels(name, pd.Index(["none", *windows])))

    def equals(self, other: "OtherTerm") -> bool:
        """Return whether both have the same codes and windows, under whatever name."""
        own, theirs = (
            (each.codes.drugs.patterns, each.codes.events.patterns, each.windows)
            for each in (self, other)
        )
        return own == theirs

    def steps(self, cohort: CohortArrays, is_case: Mask) -> Steps:
        """Return, for every day of the cases, 1 + the position of its window, or 0."""
        sets = [each for each in (self.codes.drugs, self.codes.events) if each.patterns]
        found = [own.where(is_case[own.person]) for own in map(cohort.records_of, sets)]
        if len(found) == 1:
            return self.windows.steps(found[0])
        keys = sorted_union(np.empty(0, dtype=np.int64), *(own.keys for own in found))
        level = np.zeros(len(keys), dtype=np.int32)
        return fixed_windows(keys, level, self.windows.fixed, self.windows.priority)

    def columns(self, label: Ints) -> dict[str, NDArray[Any]]:
        return {name: (label == k).view(np.int8) for k, name in enumerate(self.labels, start=1)}


def read_confounder_window(name: str, arguments: Mapping[str, Any], on_supply: bool) -> RiskWindows:
    """None is the supply if `on_supply`. Windows count from each record, whatever the anchor."""
    if (spec := windows_of(name, arguments[_ARGUMENT], _ARGUMENT)) is None:
        spec = "supply" if on_supply else DEFAULT_DAYS
    return RiskWindows.read({**arguments, **FROM_EACH_RECORD, _ARGUMENT: spec}, _ARGUMENT)


def split_modifiers(spec: Any, columns: Sequence[Any]) -> tuple[list[str], Any]:
    """Return the `modifiers` that are person `columns`, and those that are codes."""
    if isinstance(spec, Mapping):
        return [], spec
    if spec is None:
        return [], None
    listed = list(spec) if is_listlike(spec) and not isinstance(spec, CodeList) else [spec]
    is_code = [
        is_marked(each) and not (isinstance(each, str) and each in columns) for each in listed
    ]
    names = [each for each, code in zip(listed, is_code, strict=True) if not code]
    codes = [each for each, code in zip(listed, is_code, strict=True) if code]
    return column_names(names, "modifiers"), codes

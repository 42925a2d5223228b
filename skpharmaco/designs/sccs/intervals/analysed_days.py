"""Leave days out of the reference: `control_window` and `exclude_window`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skpharmaco.array_types import Ints, Mask
from skpharmaco.designs.sccs.intervals.splitting import StepName
from skpharmaco.exceptions import DesignError
from skpharmaco.exposure.windows import RiskWindows, read_days
from skpharmaco.selection.attrition import Attrition
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts, sorted_union
from skpharmaco.timeline.steps import Steps
from skpharmaco.timeline.windows import Window, days_around, days_label, indicator

_CONTROL, _EXCLUDE = "control_window", "exclude_window"
_RULES = {_CONTROL: "days in a window or a control window", _EXCLUDE: "days not in exclude_window"}


@dataclass(frozen=True)
class AnalysedDays:
    """The `windows` that were given, by argument. A day in a study drug's window always stays."""

    windows: dict[str, list[Window]]

    @classmethod
    def read(cls, arguments: Mapping[str, Any], drugs: Sequence[RiskWindows]) -> "AnalysedDays":
        windows = {key: read_days(arguments[key], key) for key in _RULES}
        if arguments[_CONTROL] is not None and not windows[_CONTROL]:
            raise DesignError(f"{_CONTROL} is empty. Give (first, last), or None for all days.")
        for key, own in windows.items():
            for drug in drugs:
                _refuse_hidden(key, own, drug.before if drug.on_supply else drug.with_washouts())
        return cls({key: own for key, own in windows.items() if own})

    def steps(self, anchors: Sequence[Ints]) -> dict[StepName, Steps]:
        """`anchors` are the packed days from which each study drug's windows count."""
        keys = sorted_union(*anchors)
        return {key: indicator(days_around(keys, own)) for key, own in self.windows.items()}

    def keeps(self, values: Mapping[StepName, Ints], in_window: Mask) -> dict[str, Mask]:
        """Return, by argument, what is left after it and those before it."""
        left, kept = {}, np.ones(len(in_window), dtype=bool)
        for key in self.windows:
            kept = left[key] = kept & (in_window | (values[key] == (key == _CONTROL)))
        return left

    def select(
        self,
        rows: Intervals,
        values: Mapping[StepName, Ints],
        in_window: Mask,
        attrition: Attrition,
    ) -> Ints:
        """Return the rows that are analysed. A stratum that has lost its events goes too."""
        stratum, is_event = values["stratum"], values["event"] == rows.first
        for key, left in self.keeps(values, in_window).items():
            has_event = np.zeros(stratum.max(initial=-1) + 1, dtype=bool)
            has_event[stratum[is_event & left]] = True
            kept = np.flatnonzero(left & has_event[stratum])
            attrition.step(
                _RULES[key],
                persons=int(np.count_nonzero(run_starts(rows.person[kept]))),
                events=int(np.count_nonzero(is_event[kept])),
                days=int(rows.days[kept].sum()),
            )
        return kept


def _refuse_hidden(argument: str, windows: list[Window], effects: list[Window]) -> None:
    for first, last in windows:
        for other in effects:
            if first <= other[1] and other[0] <= last:
                raise DesignError(
                    f"{argument}: {days_label((first, last))} overlap {days_label(other)} of "
                    "window or washout. A day can be in only one of them."
                )

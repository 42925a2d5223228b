"""What `make_cohort` saw, kept in ``cohort.attrs`` so that it follows every slice."""

import json
import warnings
from dataclasses import asdict, dataclass, field

import pandas as pd

from skpharmaco.exceptions import RecordWarning

_KEY = "skpharmaco"


@dataclass
class Ledger:
    """The rows that were `set_aside`, by reason, and the `codes` of each whole table."""

    set_aside: dict[str, int] = field(default_factory=dict)
    codes: dict[str, list[str | int]] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Ledger":
        return cls(**json.loads(frame.attrs.get(_KEY, "{}")))

    def count(self, reason: str, n_rows: int) -> None:
        if n_rows:
            self.set_aside[reason] = self.set_aside.get(reason, 0) + int(n_rows)

    def add(self, other: "Ledger") -> None:
        """Take in the ledger of other persons."""
        for reason, n_rows in other.set_aside.items():
            self.count(reason, n_rows)
        for name, codes in other.codes.items():
            self.codes[name] = sorted({*self.codes.get(name, ()), *codes}, key=str)

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        # As text, because pandas deep-copies attrs in every operation.
        frame.attrs = {_KEY: json.dumps(asdict(self))}
        return frame

    def warn(self) -> None:
        if self.set_aside:
            counts = "; ".join(f"{reason}: {n:,}" for reason, n in self.set_aside.items())
            message = f"Some records were set aside or merged. {counts}."
            warnings.warn(message, RecordWarning, stacklevel=3)

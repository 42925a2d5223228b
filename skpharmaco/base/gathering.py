"""What a design reads of a cohort, and how just that is gathered from a partitioned one."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from skpharmaco.array_types import Ints, Mask
from skpharmaco.base.partitioned import refusal
from skpharmaco.codes.code_list import CodeList
from skpharmaco.codes.marked_codes import unmarked
from skpharmaco.codes.sets import Codes, CodeSet, Pattern, read_sets
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.partitions.frames import stack
from skpharmaco.partitions.steps import gather_step
from skpharmaco.sampling.record import sampled_codes
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.tables.nesting import CODE_COLUMNS, nest

Subset = tuple[Mask, list[Records]]  # Some persons, and some of their records.


@dataclass(frozen=True)
class Reads:
    """What a transformer reads, so that Dask, scans and screens can leave the rest behind.

    `codes` has the arguments that name the records which the design or a check reads. As in a
    transformer, a "drug" or an "event" of None is the only one in the data.

    `fit` learns from the `records` of some `persons`. "users" have the drug or the comparator.
    "cases" have the event or the flag ``case``; unless the cohort is matched, their design needs
    nobody else. "first" is each person's first of each named code, and "all" is those of any code.
    It also learns the `levels` of a column, from everybody's named records. Of the `controls`, who
    are not cases, it may read only the "columns", or "nothing"; then it reads no records but the
    cases' of the drugs and the event.

    The design of each partition is made apart if it goes `by_person`. Otherwise all is gathered.
    """

    codes: Mapping[str, Codes]
    persons: Literal["everybody", "users", "cases"] = "everybody"
    records: Literal["none", "first", "named", "all"] = "named"
    levels: str | None = None
    by_person: bool = True
    controls: Literal["all", "columns", "nothing"] = "all"

    @property
    def needs_only_cases(self) -> bool:
        return self.persons == "cases" and self.levels is None

    def to_learn(self, cohort: CohortArrays) -> Subset:
        """Return the rows of one partition that `fit` needs."""
        if self.controls != "all":
            cases = replace(self, persons="cases")._persons(cohort)
            studied = {k: v for k, v in self.codes.items() if k in ("drug", "comparator", "event")}
            of_cases = [own.where(cases[own.person]) for own in _named(cohort, studied)]
            return cases | (self.controls == "columns"), of_cases
        persons, named = self._persons(cohort), _named(cohort, self.codes)
        records = [] if self.records == "none" else named
        for own in (each for each in named if self.levels in each.table.column_names):
            persons[own.person[self._first_of_each(own, own.levels(str(self.levels))[0])]] = True
        if self.records == "first":
            records = [own.where(self._first_of_each(own, own.person)) for own in named]
        elif self.records == "all":
            records = [cohort.prescriptions, cohort.events]
        elif self.persons == "cases":  # Their other events show a stay that was cut out.
            # Their other drugs show whether a step chose them by something that follows the event.
            records = [cohort.prescriptions] if cohort.ledger.sources else records
            records = [*records, cohort.events]
        return persons, [own.where(persons[own.person]) for own in records]

    def to_study(self, cohort: CohortArrays) -> Subset:
        """Return a partition's persons, with all records that the design or a check may read."""
        records = _named(cohort, self.codes)
        if (sampled := sampled_codes(cohort.ledger)) is not None:
            records += _with_codes(cohort, sampled.patterns)
        if self.persons == "cases" or self.records == "all":
            persons = self._persons(cohort)
            records += [
                own.where(persons[own.person]) for own in (cohort.prescriptions, cohort.events)
            ]
        return np.ones(len(cohort), dtype=bool), records

    def _first_of_each(self, records: Records, values: Ints) -> Mask:
        """Mark the first record with each of the `values`, of each code and each `where` column."""
        tested = {key for each in _code_lists(self.codes) for key in each.where}
        columns = [records.levels(key)[0] for key in tested & set(records.table.column_names)]
        return (
            ~pd.DataFrame(dict(enumerate([records.code, values, *columns]))).duplicated().to_numpy()
        )

    def _persons(self, cohort: CohortArrays) -> Mask:
        persons = np.full(len(cohort), self.persons == "everybody")
        keys = {"everybody": [], "users": ["drug", "comparator"], "cases": ["event"]}[self.persons]
        for own in _named(cohort, {key: self.codes[key] for key in keys if key in self.codes}):
            persons[own.person] = True
        if self.persons == "cases" and "case" in cohort.frame.columns:
            persons |= ~cohort.frame["case"].isin([False]).to_numpy(dtype=bool)
        persons[cohort.representative_rows] = True
        return persons


def reads_of(step: Any, because: str = "") -> Reads:
    """Return what a step reads. One that does not say cannot run on Dask."""
    if (reads := step._reads() if hasattr(step, "_reads") else None) is None:
        raise refusal(step, because)
    return cast(Reads, reads)


def empty_cohort(cohort: pd.DataFrame, arguments: Iterable[Any]) -> pd.DataFrame:
    """Return no rows. Only a column that one of the `arguments` names keeps its categories.

    A slice would keep the patients' buffers alive, and categories may be national ids.
    """
    named = {
        name
        for value in arguments
        for name in (value if isinstance(value, list | tuple) else [value])
        if isinstance(name, str)
    }

    def empty(key: Any, dtype: Any) -> pd.Series:
        if isinstance(dtype, pd.CategoricalDtype) and key not in named:
            dtype = pd.CategoricalDtype(dtype.categories.take([]), dtype.ordered)
        if isinstance(dtype, pd.ArrowDtype):  # Arrow 16 cannot make every type from a list.
            return pd.Series(pd.arrays.ArrowExtensionArray(pa.nulls(0, dtype.pyarrow_dtype)))
        return pd.Series([], dtype=dtype)

    frame = pd.DataFrame({key: empty(key, dtype) for key, dtype in cohort.dtypes.items()})
    frame.attrs = cohort.attrs
    return frame


def gather_for(steps: Sequence[Any], cohort: Any) -> pd.DataFrame:
    """Gather from a partitioned cohort all that these `steps`, and their checks, read."""
    choices = [reads_of(step, " in this call").to_study for step in steps]
    return gather_subset(cohort, choices, [step.get_params() for step in steps])


def gather_subset(
    cohort: Any, choices: Sequence[Callable[[CohortArrays], Subset]], arguments: Any
) -> pd.DataFrame:
    """Return what any of the `choices` keeps, in the order of `in_standard_order`.

    The partitions give no warning. Those of the whole come from the fit on the result, which
    therefore also has the records that test the code lists among the `arguments`.
    """
    lists = [each for each in _code_lists(arguments) if each.where]
    found = gather_step(_subset, cohort.to_delayed(), choices, lists, warn=False)
    n_persons, subset = sum(n for _, n in found), stack([frame for frame, _ in found])
    del found  # Before the sort makes a third copy.
    subset = in_standard_order(subset)
    pa.default_memory_pool().release_unused()  # Arrow would keep the sort's copies from numpy.
    ledger, n_left_behind = Ledger.of(subset), n_persons - len(subset)
    if n_left_behind and ledger.size is not None:  # They must not pass for persons left out.
        ledger.size = Size(ledger.size.persons - n_left_behind, None)
    return ledger.store_in(subset)


def in_standard_order(cohort: pd.DataFrame) -> pd.DataFrame:
    """Sort by person, or matched sets as `sample_controls` does, whatever the partitions were."""
    keys = [key for key in ("match_id", "case") if "match_id" in cohort and key in cohort]
    ascending = [key != "case" for key in keys]
    return cohort.sort_values(
        [*keys, "person_id"], ascending=[*ascending, True], kind="stable", ignore_index=True
    )


def _subset(
    partition: pd.DataFrame,
    choices: Sequence[Callable[[CohortArrays], Subset]],
    lists: Sequence[CodeList],
) -> tuple[pd.DataFrame, int]:
    cohort = CohortArrays(partition)
    tests = [own for each in lists for own in _records_that_test_conditions(cohort, each)]
    subsets = [choose(cohort) for choose in choices]
    subsets += [(cohort.has_any(own.person), [own]) for own in tests]
    persons = np.logical_or.reduce([own for own, _ in subsets])
    frame = cohort.frame.drop(columns=list(CODE_COLUMNS)).take(np.flatnonzero(persons))
    position = np.cumsum(persons) - 1
    for whole in (cohort.prescriptions, cohort.events):
        kept = np.zeros(len(whole), dtype=bool)
        for records in (own for _, found in subsets for own in found if own.name == whole.name):
            kept[records.rows] = True
        own = whole.where(kept)
        frame[own.name] = nest(own.table.take(own.rows), position[own.person], len(frame))
    return frame[cohort.frame.columns], len(cohort)


def _named(cohort: CohortArrays, arguments: Mapping[str, Codes]) -> list[Records]:
    """Return the records of either table with a code that the `arguments` name."""
    patterns = [
        pattern
        for name, spec in arguments.items()
        if spec is not None and not (isinstance(spec, Sized) and len(spec) == 0)
        for named in read_sets(spec, name)
        for pattern in named.patterns
    ]
    records = list(_with_codes(cohort, patterns)) if patterns else []
    if arguments.get("drug", ()) is None:
        records.append(cohort.prescriptions)
    if arguments.get("event", ()) is None and len(cohort.known_codes("events")) == 1:
        records.append(cohort.events)
    return records


def _records_that_test_conditions(cohort: CohortArrays, codes: CodeList) -> Iterator[Records]:
    """Yield, of each table, a record that meets the list's `where`; or else all that do not.

    One record for each spelling that nearly meets it comes too.
    """
    for found in _with_codes(cohort, [codes]):
        if set(codes.where) <= set(found.table.column_names):
            if found.meeting(codes.where).any():
                found = found.where(found.meeting(codes.where, loose=True))
                spellings = pd.DataFrame({key: found.levels(key)[0] for key in codes.where})
                found = found.where(~spellings.duplicated().to_numpy())
            yield found


def _with_codes(cohort: CohortArrays, patterns: Sequence[Pattern]) -> Iterator[Records]:
    """Go by the codes alone, with and without "drug:" or "event:"."""
    bare = (unmarked(pattern, cohort.known_codes, [])[1] for pattern in patterns)
    named = CodeSet("", (*patterns, *bare))
    for records in (cohort.prescriptions, cohort.events):
        yield records.where(named.matches(records.codes)[records.code])


def _code_lists(value: Any) -> Iterator[CodeList]:
    if isinstance(value, CodeList):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _code_lists(each)

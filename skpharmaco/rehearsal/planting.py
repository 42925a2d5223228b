"""`plant`: a cohort with a known effect. Also the arguments that it shares with `rehearse`."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import pandas as pd

from skpharmaco.api_types import Table
from skpharmaco.arguments import positive
from skpharmaco.base.gathering import in_standard_order
from skpharmaco.codes.marked_codes import exposure_set, outcome_set
from skpharmaco.codes.sets import Codes, CodeSet
from skpharmaco.cohort.arrays import CohortArrays, Records
from skpharmaco.cohort.parts import each_part
from skpharmaco.exceptions import DesignError, DesignWarning
from skpharmaco.exposure.rule import Exposure
from skpharmaco.exposure.windows import RiskWindows, Windows
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.messages import Label, Message, shorten, warn
from skpharmaco.partitions.frames import stack
from skpharmaco.rehearsal.scenarios import Scenario, Shares, read_scenario
from skpharmaco.rehearsal.swapping import Swap
from skpharmaco.rehearsal.traits import Adjusted
from skpharmaco.rehearsal.world import Effect, World
from skpharmaco.selection.rules import is_sampled
from skpharmaco.tables.durations import Duration
from skpharmaco.tables.frames import is_dask
from skpharmaco.tables.ledger import Ledger, Size
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import run_starts
from skpharmaco.timeline.windows import days_label


def plant(
    cohort: Table,
    drug: Codes,
    event: Codes,
    *,
    ratio: float,
    window: Windows = 28,
    anchor: Literal["prescription", "episode"] = "prescription",
    grace_period: Duration = 0,
    stockpiling: bool = False,
    scenario: Shares | Literal["observed"] | None = None,
    baseline_rate: float | None = None,
    random_state: RandomState = None,
) -> pd.DataFrame:
    """Return the cohort with its events drawn afresh, so that the drug has a known effect.

    Persons, observation and prescriptions stay real, but for what the `scenario` does to them. The
    baseline rate is fitted to the real events, less any real effect of the drug: age, calendar
    time, season, weekday, a frailty, and each person's use of the drug. Events from before
    observation stay. In a cohort of cases alone, each person keeps their number of events.

    Parameters
    ----------
    cohort : cohort
        From before any step that reads the event, and not matched sets.
    drug, event : code or list
        A list is pooled. None means the only one in the data.
    ratio : float
        What the rate is multiplied by on the days of `window`.
    window : duration, (first, last), list of those, or "supply", default=28
    anchor : {"prescription", "episode"}, default="prescription"
    grace_period : duration, default=0
    stockpiling : bool, default=False
        The days at risk, as in `SCCSTransformer`.
    scenario : dict or "observed", optional
        The event's effects, as shares from 0 to 1. ``"fatal"`` is the share of events that death
        soon follows; ``"stop"`` the share of ongoing courses that end; ``"prompt"`` the share of
        untreated cases who soon start the drug; and ``"deter"`` the share of later starts that do
        not happen. "observed" estimates those from
        the records. By default an event does nothing.
    baseline_rate : float, optional
        Events per person-year without the drug, in place of the fitted mean. It is needed if the
        cohort has no such event.
    random_state : int, Generator, RandomState or None

    Returns
    -------
    DataFrame
        A cohort in memory, also for one on Dask. Its attrition says that the events were planted.

    See Also
    --------
    rehearse : Plants many times, and runs a whole study on each cohort.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> registry = sp.datasets.make_registry(5_000)  # "N06AB04" has no effect.
    >>> cohort = sp.make_cohort(registry.persons, registry.prescriptions, registry.events)
    >>> planted = sp.plant(cohort, "N06AB04", "stroke", ratio=5, random_state=0)
    >>> study = make_pipeline(sp.SCCSTransformer("N06AB04", "stroke"), sp.SCCS())
    >>> row = study.fit(planted)[-1].summary().iloc[0]
    >>> bool(row["lower"] < 5 < row["upper"])
    True
    """
    ratio, rng = positive(ratio, "ratio"), as_generator(random_state)
    rate = None if baseline_rate is None else positive(baseline_rate, "baseline_rate")
    shares = read_scenario(scenario)
    windows = read_windows(window, anchor, grace_period, stockpiling)
    records = in_memory(cohort)
    codes = exposure_set(drug, "drug", records.known_codes)
    swap = swap_of(records, event, rate)
    world = World.learn(swap, effect_of(Exposure(codes, windows)), Adjusted(), rate)
    world.baseline.check_size(ratio)
    chosen = world.scenario(shares)
    warn_of_earlier_steps(world, {"": chosen})
    planted = world.draw(ratio, chosen, rng).frame
    step = f"with simulated events of {swap.event.name}, at a ratio of {ratio:g} for {codes.name}"
    return Ledger.of_cohort(records.frame).settle(Size.of(planted), step).store_in(planted)


def read_windows(
    window: Any, anchor: str, grace_period: Duration, stockpiling: bool
) -> RiskWindows:
    options = {"anchor": anchor, "grace_period": grace_period, "stockpiling": stockpiling}
    windows = RiskWindows.read({"window": window, **options})
    if windows.before:
        raise DesignError(
            f"window has days before the prescription, on which it can have no effect; got "
            f"{window!r}. For events that bring on treatment, use scenario={{'prompt': ...}}."
        )
    if not windows.on_supply:
        windows.supply.warn_unread("window='supply' or anchor='episode'")
    return windows


def effect_of(exposure: Exposure) -> Effect:
    windows = exposure.windows
    anchor = "each episode" if windows.on_supply else "each prescription"
    days = " and ".join(map(days_label, windows.at_risk))
    words = f"{days} of {'the first prescription' if exposure.first_only else anchor}"
    words = "the days of supply" if windows.whole_supply else words
    if grace_period := windows.supply.grace_period * windows.on_supply:
        words += f", with a grace period of {grace_period} days"
    words += f", moved {windows.lag} days later" * bool(windows.lag)
    return Effect(exposure.codes, partial(_days, exposure), words)


def _days(exposure: Exposure, records: Records) -> Intervals:
    return exposure.windows.days(
        records.where(run_starts(records.person)) if exposure.first_only else records
    )


def in_memory(cohort: Table, share: float = 1.0) -> CohortArrays:
    """Unpack a cohort. Of one on Dask, gather the `share` of persons that their ids decide."""
    if is_dask(cohort):
        cohort = in_standard_order(stack(each_part(cohort, _sample, share)))
    records = CohortArrays.of(cohort)
    if is_sampled(records):
        raise DesignError(
            "This cohort holds matched sets or index dates, which were chosen by the real events. "
            "Pass the cohort from before sampling, and put skpharmaco.steps.SampleControls in the "
            "pipeline."
        )
    return records


def _sample(part: CohortArrays, share: float) -> pd.DataFrame:
    luck = pd.util.hash_pandas_object(part.frame["person_id"], index=False).to_numpy()
    return part.frame[luck / 2.0**64 <= share]


def swap_of(cohort: CohortArrays, event: Codes, baseline_rate: float | None) -> Swap:
    """With a `baseline_rate`, an event without a record is no misspelling."""
    if baseline_rate is not None and event is None and not cohort.known_codes("events"):
        event = "event"
    return Swap.of(cohort, outcome_set(event, cohort.known_codes, check=baseline_rate is None))


def warn_of_earlier_steps(world: World, scenarios: Mapping[Any, Scenario]) -> None:
    """Warn of steps already applied to the cohort that the planted events would change."""
    cohort = world.swap.cohort
    ledger, drug = cohort.ledger, world.effect.drug
    sources = ledger.sources | {
        f"restrict({cut['rule']}=...)": cut["source"] for cut in ledger.cuts
    }

    def readers(codes: CodeSet) -> list[str]:
        kind: Literal["drugs", "events"] = "events" if codes.table == "events" else "drugs"
        return [key for key, own in sources.items() if own and codes.matches(own[kind]).any()]

    def tell(names: list[str], read: str, consequence: str) -> None:
        message = Message(
            "The cohort already has {names}, from the real {read}. {consequence} Pass the cohort "
            "from before those steps, and put them in the pipeline with skpharmaco.steps.",
            names=Label(shorten(names)),
            read=Label(read),
            consequence=Label(consequence),
        )
        warn(DesignWarning, message)

    if names := readers(world.swap.event):
        tell(names, "events", "Those are replaced, so any bias from these steps will not show.")
    is_selected = ledger.cuts or any(x.removed.persons and not x.set_aside for x in ledger.entries)
    may_change = any(each.changes_treatment or each.is_observed for each in scenarios.values())
    if is_selected and may_change and (names := readers(drug)):
        tell(
            names,
            "prescriptions",
            "If those decided who is in it, what an event does to treatment can be neither "
            "estimated nor rehearsed.",
        )

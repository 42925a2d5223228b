"""Repeat the studies of each world until their bias is known well enough, and follow the advice."""

from dataclasses import dataclass, field, replace

import numpy as np

from tests.validation.stress.studies import DESIGNS, Run

N_PERSONS, N_LISTENED_TO = 100_000, 40_000
TOLERATED_BIAS, TOLERATED_IN_ADVICE = 0.05, 0.07
ALARM_RUNS, FEWEST_ADVICE_RUNS, MOST_ADVICE_RUNS = 3, 3, 30
WANTED_ERROR = 0.025  # Of the bias of an advised study.
FIRST_SOUND_SEED = 2_000  # No check was tuned on these.
MOST_RUNS = {
    "Trend-in-trend": 14,
    "Latent exposure": 8,
    "Dependent end": 10,
    "Dependent exposure": 12,
}


@dataclass
class Cell:
    """The runs of one study in one world. `heard` has the alarms of each run that listened.

    A cell that was mostly silent in those is tried in larger registries, as `heard_if_large`.
    """

    errors: list = field(default_factory=list)
    variances: list = field(default_factory=list)
    covered: int = 0
    heard: list = field(default_factory=list)
    advice: dict | None = None
    heard_if_large: list = field(default_factory=list)

    def add(self, error, variance, covers):
        self.errors.append(round(error, 4))
        self.variances.append(round(variance, 6) if np.isfinite(variance) else None)
        self.covered += covers

    @property
    def bias(self):
        """That of the geometric mean."""
        return float(np.expm1(np.mean(self.errors)))

    @property
    def error(self):
        """The larger of the standard errors that the intervals and the spread of the runs give."""
        variance = np.mean([each for each in self.variances if each is not None] or [0])
        return float(np.sqrt(max(variance, np.var(self.errors, ddof=1)) / len(self.errors)))

    def is_settled(self, tolerated=TOLERATED_BIAS):
        """Whether more runs could hardly carry the bias to the other side of the tolerance."""
        if len(self.errors) < 2:
            return False
        excess = (abs(self.bias) - tolerated) / self.error
        return excess > 4 or (excess < -2.5 and len(self.errors) > 2)


def switches_of(world):
    return list(filter(None, world.split(" + ")))


def add_a_registry(world, cells, seed, designs):
    """One registry serves all of a world's `cells` that are not yet settled."""
    due = [
        name
        for name, cell in cells.items()
        if name in designs
        and not cell.is_settled()
        and len(cell.errors) < MOST_RUNS.get(name, np.inf)
    ]
    run = Run(switches_of(world), N_PERSONS, seed) if due else None
    for name in due:
        cells[name].add(*run.error(DESIGNS[name]))


def listen_and_follow(world, cells, wrong, *, is_large=False):
    """Record the alarms of the `wrong` cells, and measure the first advice that each one gets."""
    measured, followed = {_key(DESIGNS[name]): cell for name, cell in cells.items()}, {}
    alarms = {name: cells[name].heard_if_large if is_large else cells[name].heard for name in wrong}
    for name in wrong:
        cells[name].advice = None
    for seed in range(ALARM_RUNS):
        # The last run is needed only to break a tie.
        due = [name for name in wrong if seed < ALARM_RUNS - 1 or _is_tied(alarms[name])]
        size = N_PERSONS if is_large else N_LISTENED_TO
        run = Run(switches_of(world), size, seed) if due else None
        for name in due:
            heard, first_advice = run.listen(DESIGNS[name])
            alarms[name].append(heard)
            if heard and cells[name].advice is None:
                cells[name].advice = {}
                if advice := first_advice():
                    design, calls, study = advice
                    if (key := _key(study)) not in measured:
                        measured[key], followed[key] = Cell(), study
                    cells[name].advice = {"design": design, "calls": calls, "runs": key}
    for seed in range(MOST_ADVICE_RUNS):
        due = [key for key in followed if seed < FEWEST_ADVICE_RUNS or _is_vague(measured[key])]
        run = Run(switches_of(world), N_PERSONS, seed) if due else None
        for key in due:
            measured[key].add(*run.error(followed[key]))
    for advice in filter(None, (cells[name].advice for name in wrong)):
        advice["runs"] = replace(measured[advice["runs"]], heard=[], advice=None, heard_if_large=[])


def _key(study):
    return repr((study.data, [(type(step), step.get_params()) for step in study.pipeline]))


def _is_vague(cell):
    return cell.error > WANTED_ERROR and not cell.is_settled(TOLERATED_IN_ADVICE)


def _is_tied(alarms):
    return 2 * sum(map(bool, alarms)) == len(alarms)


def is_usual(alarms):
    return 2 * sum(map(bool, alarms)) > len(alarms)


def false_alarms(n_persons, runs):
    """Return each design's alarms in each run of the world without a complication."""
    heard = {name: [] for name in DESIGNS}
    for needs in dict.fromkeys(study.needs for study in DESIGNS.values()):
        for seed in range(runs):
            run = Run(needs, n_persons, FIRST_SOUND_SEED + seed)
            for name in (name for name, study in DESIGNS.items() if study.needs == needs):
                heard[name].append(run.listen(DESIGNS[name])[0])
    return heard

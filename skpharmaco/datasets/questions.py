"""The drugs and events of a simulated extract: a question for each design.

Each question has drugs and events of its own, so that what one design assumes does not bind
another. Prescriptions are drawn as if nobody died, and are cut at death when they are written.
"""

from dataclasses import dataclass, field

import numpy as np

from skpharmaco.array_types import Floats, Ints, Mask
from skpharmaco.datasets.population import (
    FIRST_DAY,
    FIRST_RECORD,
    Fills,
    Happenings,
    Population,
    ageing,
    draw_courses,
    draw_events,
    first_of,
    on,
)
from skpharmaco.exposure.supply import Supply
from skpharmaco.tables.times import first_day_of, month_of
from skpharmaco.timeline.intervals import Intervals
from skpharmaco.timeline.keys import pack
from skpharmaco.timeline.lookups import count_between

TRUTH = {
    "stroke": {"days 0 to 30": 3.0, "later": 1.5, "before and after": 1.0},
    "brain_haemorrhage": {"without dementia": 1.5, "with dementia": 3.0},
    "vte": {"penicillin": 4.5, "roxithromycin": 3.0, "ratio": 1.5},
    "furosemide": {"celecoxib": 2.5},
    "gi_bleed": {"nsaid": 3.0, "smoker": 2.0},
    "mi": {"rofecoxib": 2.0},
    "syncope": {"dose 1": 2.0, "dose 2": 4.0},
    "fracture": {"100 tablets": 1.25},
    "haematuria": {"warfarin": 2.0, "fluconazole": 1.5, "interaction": 2.0},
}
PREDNISOLONE_PACK = 50


@dataclass(repr=False)
class World:
    """The `prescriptions`, with their supply as it is recorded, and the `events`, by list."""

    rng: np.random.Generator
    people: Population
    prescriptions: dict[str, Fills] = field(default_factory=dict)
    events: dict[str, Happenings] = field(default_factory=dict)

    def prescribe(
        self,
        name: str,
        a_year: Floats,
        supply: int,
        mean_fills: float = 1,
        growth: float = 1,
    ) -> Fills:
        """Record courses whose refills come a little early or late."""
        fills = draw_courses(
            self.rng,
            a_year,
            lambda n: supply * self.rng.lognormal(-0.1, 0.15, n),
            mean_fills=mean_fills,
            growth=growth,
        )
        self.prescriptions[name] = fills._replace(lasts=np.full(len(fills.day), supply))
        return self.prescriptions[name]

    def some(self, share: float) -> Mask:
        return self.rng.random(len(self.people)) < share

    def long_ago(self, who: Mask) -> Happenings:
        """Date a lifelong condition before anybody is observed."""
        person = np.flatnonzero(who)
        return Happenings(person, self.rng.integers(FIRST_RECORD, FIRST_DAY, len(person)))


def draw_world(rng: np.random.Generator, n_persons: int) -> World:
    world = World(rng, Population.draw(rng, n_persons))
    # The strokes come first, as they settle who dies when.
    for question in (_strokes, _vte, _oedema, _gi_bleed, _mi, _syncope, _fracture, _haematuria):
        question(world)
    return world


def _strokes(world: World) -> None:
    rng, people = world.rng, world.people
    has_dementia = world.some(0.3)
    world.events["dementia"] = world.long_ago(has_dementia)
    fills = world.prescribe("antipsychotic", 0.2 * people.frailty, 60, mean_fills=3, growth=1.1)
    supplies = Intervals(fills.person, fills.day, fills.day + fills.lasts - 1)
    episodes, age = Supply(stockpiling=True).used(supplies).merged(), ageing(people, 1.02)

    truth, demented = TRUTH["brain_haemorrhage"], has_dementia[episodes.person]
    effects = (
        on(episodes.where(~demented), truth["without dementia"]),
        on(episodes.where(demented), truth["with dementia"]),
    )
    bleeds = first_of(draw_events(rng, people, 0.008 * people.frailty, age, *effects))
    world.events["brain_haemorrhage"] = bleeds
    fatal = rng.random(len(bleeds.day)) < 0.35
    survival = rng.exponential(30, np.count_nonzero(fatal)).astype(int)
    world.people = people = people.dying(bleeds.person[fatal], bleeds.day[fatal] + survival)

    early = on(
        episodes.clipped(episodes.first, episodes.first + 30), TRUTH["stroke"]["days 0 to 30"]
    )
    later = on(episodes.clipped(episodes.first + 31, episodes.last), TRUTH["stroke"]["later"])
    world.events["stroke"] = draw_events(rng, people, 0.03 * people.frailty, age, early, later)
    world.events["tia"] = draw_events(rng, people, 0.01 * people.frailty, age)


def _vte(world: World) -> None:
    frailty, effects = world.people.frailty, []
    for name, a_year in (("penicillin", 0.3), ("roxithromycin", 0.25)):
        fills = world.prescribe(name, a_year * frailty, 7)
        effects.append(on(fills.covering(0, 27), TRUTH["vte"][name]))
    world.events["vte"] = draw_events(world.rng, world.people, 0.015 * frailty, *effects)


def _oedema(world: World) -> None:
    frailty = world.people.frailty
    fills = world.prescribe("celecoxib", 0.25 * frailty, 21, mean_fills=1.5)
    effect = on(fills.covering(0, fills.lasts + 6), TRUTH["furosemide"]["celecoxib"])
    onset = first_of(draw_events(world.rng, world.people, 0.02 * frailty, effect))
    day = np.add.outer(onset.day, np.arange(0, 90, 30)).ravel()
    world.prescriptions["furosemide"] = Fills(onset.person.repeat(3), day, np.full(len(day), 30))


def _gi_bleed(world: World) -> None:
    rng, truth = world.rng, TRUTH["gi_bleed"]
    smokes, by_drug = world.some(0.3), world.some(0.5)
    world.events["copd"] = world.long_ago(smokes & ~by_drug)
    quitting = world.long_ago(smokes & by_drug)
    world.prescriptions["varenicline"] = Fills(*quitting, np.full(len(quitting.day), 28))
    fills = draw_courses(
        rng,
        np.where(smokes, 0.25, 0.08),
        lambda n: 55 * rng.lognormal(0, 0.4, n),
        mean_fills=4,
        rest=365,
    )
    world.prescriptions["nsaid"] = fills._replace(lasts=np.full(len(fills.day), 30))
    rate = 0.01 * np.where(smokes, truth["smoker"], 1)
    effect = on(fills.covering(), truth["nsaid"])
    world.events["gi_bleed"] = draw_events(rng, world.people, rate, effect)


def _mi(world: World) -> None:
    rng, people = world.rng, world.people
    has_arthritis, hidden = world.some(0.3), world.some(0.4)
    world.events["arthritis"] = world.long_ago(has_arthritis)
    liking = np.where(has_arthritis, 0.9, 0.06) * np.where(people.is_female, 1, 0.6)
    liking *= np.where(hidden, 1, 0.5)
    # Launched in 2013, and withdrawn after September 2016.
    edges = first_day_of(month_of(np.array(FIRST_DAY)) + 3 * np.arange(12, 28))
    uptake = np.minimum(np.arange(1, len(edges)) / 6, 1)
    person, quarter = np.nonzero(rng.random((len(people), len(uptake))) < liking[:, None] * uptake)
    fills = world.prescriptions["rofecoxib"] = Fills(
        person, edges[quarter], np.diff(edges)[quarter]
    )
    effect = on(fills.covering(), TRUTH["mi"]["rofecoxib"])
    world.events["mi"] = draw_events(rng, people, 0.03 * np.where(hidden, 2.5, 1), effect)


def _syncope(world: World) -> None:
    rng, person = world.rng, np.flatnonzero(world.some(0.9))
    first = Fills(person, FIRST_DAY + rng.integers(2_200, 2_900, len(person)), np.ones_like(person))
    second = first._replace(day=first.day + rng.integers(70, 120, len(person)))
    second = second.where(rng.random(len(person)) < 0.9)
    both = Fills(*map(np.concatenate, zip(first, second, strict=True)))
    world.prescriptions["vaccine"] = both.where(np.argsort(pack(both.person, both.day)))
    effects = (
        on(first.covering(1, 21), TRUTH["syncope"]["dose 1"]),
        on(second.covering(1, 21), TRUTH["syncope"]["dose 2"]),
    )
    world.events["syncope"] = draw_events(rng, world.people, 0.08 * world.people.frailty, *effects)


def _fracture(world: World) -> None:
    people = world.people
    fills = world.prescribe("prednisolone", 0.3 * world.some(0.4), PREDNISOLONE_PACK, mean_fills=2)
    keys, a_pack = pack(fills.person, fills.day), PREDNISOLONE_PACK / 100

    def effect(person: Ints, day: Ints) -> Floats:
        n_packs = count_between(keys, person, np.full_like(day, FIRST_RECORD), day - 1)
        return np.asarray(TRUTH["fracture"]["100 tablets"] ** (a_pack * n_packs))

    highest = effect(np.arange(len(people)), np.minimum(people.death, fills.day.max(initial=0) + 1))
    rate = np.where(people.is_female, 0.015, 0.008)
    world.events["fracture"] = draw_events(
        world.rng, people, rate, ageing(people, 1.03), (effect, highest)
    )


def _haematuria(world: World) -> None:
    frailty, truth, treated = world.people.frailty, TRUTH["haematuria"], world.some(0.25)
    warfarin = world.prescribe("warfarin", 0.5 * frailty * treated, 100, mean_fills=5).covering()
    azole = world.prescribe("fluconazole", np.where(treated, 0.8, 0.05), 21).covering()
    world.events["haematuria"] = draw_events(
        world.rng,
        world.people,
        0.04 * frailty,
        on(warfarin, truth["warfarin"]),
        on(azole, truth["fluconazole"]),
        on(warfarin.overlap(azole), truth["interaction"]),
    )

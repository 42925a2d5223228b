"""Write a simulated world as a data owner would, with the untidiness of real files."""

import numpy as np
import pyarrow as pa

from skpharmaco.array_types import Ints
from skpharmaco.datasets.population import FIRST_RECORD, LAST_DAY
from skpharmaco.datasets.questions import World
from skpharmaco.tables.nesting import arrow_times
from skpharmaco.tables.times import month_of
from skpharmaco.timeline.keys import pack

# Each list, as its file has it, and then the codes that occur in the records.
_DRUGS = {
    "antipsychotic": ("N05AD01 N05AH03 N05AH04 N05AX08", "N05AH03 N05AH04 N05AX08"),
    "penicillin": ("J01CE02", "J01CE02"),
    "roxithromycin": ("J01FA06", "J01FA06"),
    "celecoxib": ("M01AH01", "M01AH01"),
    "furosemide": ("C03CA01", "C03CA01"),
    "nsaid": ("M01AB* M01AE*", "M01AB05 M01AE01"),
    "varenicline": ("N07BA03", "N07BA03"),
    "rofecoxib": ("M01AH02", "M01AH02"),
    "vaccine": ("J07BK03", "J07BK03"),
    "prednisolone": ("H02AB06", "H02AB06"),
    "warfarin": ("B01AA03", "B01AA03"),
    "fluconazole": ("J02AC01", "J02AC01"),
}
_DIAGNOSES = {
    "stroke": ("I63* I64", "I63.4 I63.9 I64"),
    "tia": ("G45.8 G45.9", "G45.9"),
    "brain_haemorrhage": ("I61*", "I61.0 I61.9"),
    "dementia": ("F00* F01* F03", "F00.1 F03"),
    "vte": ("I26* I80.2 I80.3", "I26.9 I80.2"),
    "gi_bleed": ("K25.0 K25.4 K92.2", "K25.4 K92.2"),
    "copd": ("J44*", "J44.9"),
    "mi": ("I21*", "I21.4 I21.9"),
    "arthritis": ("M05* M06*", "M06.9"),
    "syncope": ("R55", "R55"),
    "fracture": ("S72*", "S72.0 S72.1"),
    "haematuria": ("R31", "R31"),
}
_OTHER_DIAGNOSES = ["I10", "E11.9", "J18.9"]
_MIDDLE_DAY = 16_436  # 2015-01-01
_FIRST_ID = 100_001


def extract_tables(world: World) -> dict[str, pa.Table]:
    """Return each file's table, by the file's name."""
    people, spells = world.people, world.people.enrolment
    patients = {
        "patient": np.arange(len(people)) + _FIRST_ID,
        "birth_year": month_of(people.birth) // 12 + 1970,
        "sex": np.where(people.is_female, "F", "M"),
        "death_date": _dates(people.death),
    }
    enrolment = {
        "patient": spells.person + _FIRST_ID,
        "observation_start": _dates(spells.first),
        "observation_end": _dates(spells.last),
    }
    lists = [(k, code) for k, own in (_DRUGS | _DIAGNOSES).items() for code in own[0].split()]
    return {
        "patients.csv": pa.table(patients),
        "enrolment.csv": pa.table(enrolment),
        **_dispensings(world),
        "stays.csv": _stays(world),
        "codes.csv": pa.table(list(zip(*lists, strict=True)), names=["list", "code"]),
    }


def _dispensings(world: World) -> dict[str, pa.Table]:
    rng, fills = world.rng, world.prescriptions
    person, day, supply = map(np.concatenate, zip(*fills.values(), strict=True))
    codes, code = _draw_codes(rng, _DRUGS, {name: len(own.day) for name, own in fills.items()})
    real = np.flatnonzero(day <= np.minimum(world.people.death, LAST_DAY)[person])

    # A reversed claim copies a real one to an earlier day, on which nothing else is dispensed.
    model = real[rng.random(len(real)) < 0.01]
    claimed = day[model] - rng.integers(1, 200, len(model))
    keys, first = np.unique(pack(person[model], claimed), return_index=True)
    taken = np.sort(pack(person, day))
    is_free = taken.take(np.searchsorted(taken, keys), mode="clip") != keys
    first = first[is_free & (claimed[first] >= FIRST_RECORD)]
    model, claimed = model[first], claimed[first]
    twice = real[rng.random(len(real)) < 0.002]
    rows, day = np.r_[real, twice, model, model], np.r_[day[real], day[twice], claimed, claimed]
    sign = np.r_[np.ones(len(rows) - len(model), dtype=int), np.full(len(model), -1)]

    is_vaccine = np.array([each == _DRUGS["vaccine"][1] for each in codes])[code[rows]]

    def table(chosen: Ints) -> pa.Table:
        own = rows[chosen]
        columns = {
            "patient": person[own] + _FIRST_ID,
            "date": _dates(day[chosen]),
            "drug": pa.array(codes).take(code[own]),
            "days_supply": supply[own],
            "quantity": supply[own] * sign[chosen],
        }
        return pa.table(columns)

    order = np.argsort((day - FIRST_RECORD).astype(np.uint16), kind="stable")
    files = {
        "drugs_2007_2014.csv": ~is_vaccine & (day < _MIDDLE_DAY),
        "drugs_2015_2019.csv": ~is_vaccine & (day >= _MIDDLE_DAY),
        "drugs_vaccines.csv": is_vaccine,
    }
    return {name: table(order[chosen[order]]) for name, chosen in files.items()}


def _stays(world: World) -> pa.Table:
    rng, events = world.rng, world.events
    person, day = map(np.concatenate, zip(*events.values(), strict=True))
    codes, code = _draw_codes(rng, _DIAGNOSES, {name: len(own.day) for name, own in events.items()})
    n, n_listed = len(day), len(codes)
    codes += _OTHER_DIAGNOSES
    other = rng.integers(0, len(_OTHER_DIAGNOSES), n)
    second, third = (n_listed + (other + k) % len(_OTHER_DIAGNOSES) for k in (0, 1))
    n_diagnoses = rng.integers(1, 4, n)
    swapped = (n_diagnoses > 1) & (rng.random(n) < 0.25)
    diagnoses = [np.where(swapped, second, code), np.where(swapped, code, second), third]
    spellings = pa.array(codes + [each.replace(".", "") for each in codes])
    without_dot = len(codes) * (rng.random(n) < 0.4)
    last = np.minimum(world.people.death, LAST_DAY)[person]
    columns = {
        "patient": person + _FIRST_ID,
        "date": _dates(day),
        "end_date": _dates(np.minimum(day + rng.geometric(0.15, n) - 1, last)),
    }
    for k, own in enumerate(diagnoses):
        columns[f"dx{k + 1}"] = spellings.take(pa.array(own + without_dot, mask=n_diagnoses <= k))
    return pa.table(columns).take(np.argsort(day, kind="stable"))


def _draw_codes(
    rng: np.random.Generator, lists: dict[str, tuple[str, str]], counts: dict[str, int]
) -> tuple[list[str], Ints]:
    """Return the codes in use, and for each record the position of one from its list."""
    codes: list[str] = []
    drawn = []
    for name, n_records in counts.items():
        own = lists[name][1].split()
        drawn.append(len(codes) + rng.integers(0, len(own), n_records))
        codes += own
    return codes, np.concatenate(drawn)


def _dates(days: Ints) -> pa.Array:
    """What is yet to happen is empty."""
    return arrow_times(days, True, days > LAST_DAY)

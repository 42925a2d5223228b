"""`make_extract`: a data owner's raw files, simulated with a known truth."""

from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from skpharmaco.api_types import FilePath
from skpharmaco.arguments import whole_number
from skpharmaco.array_types import Ints
from skpharmaco.datasets.population import FIRST_RECORD, LAST_DAY
from skpharmaco.datasets.questions import TRUTH, World, draw_world
from skpharmaco.inference.randomness import RandomState, as_generator
from skpharmaco.tables.nesting import arrow_times
from skpharmaco.tables.times import month_of
from skpharmaco.timeline.keys import pack

_NOTICE = "simulated.txt"
_FILES = {
    "persons": "patients.csv",
    "observation": "enrolment.csv",
    "prescriptions": "drugs_*.csv",
    "events": "stays.csv",
}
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


@dataclass(frozen=True)
class Extract:
    """Where the files of `make_extract` lie, how to read them, and the truth behind them.

    Attributes
    ----------
    folder : Path
    files : dict
        The path or pattern of each table, by the name that `read_records` and `make_cohort`
        have for it.
    columns : dict
        For `read_records`, of every table.
    study_period : (first, last)
        For `make_cohort`, with ``max_gap=30`` and ``after_death="cut"``.
    truth : dict
        For each outcome, by the name of its code list, the true rate ratios.

    See Also
    --------
    make_extract : Writes the files, and returns this.

    Examples
    --------
    >>> import tempfile
    >>> from skpharmaco.datasets import make_extract
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     make_extract(folder, 100).study_period
    ('2010-01-01', '2019-12-31')
    """

    folder: Path
    files: dict[str, Path]
    columns: dict[str, str | list[str]]
    study_period: tuple[str, str]
    truth: dict[str, dict[str, float]]


def make_extract(
    folder: FilePath, n_persons: int = 10_000, *, random_state: RandomState = 0
) -> Extract:
    """Write the raw files of a simulated study of 2010 to 2019, with a question for each design.

    Events are far more common than in life, so that few persons suffice. No event changes
    anybody's treatment, and only a brain haemorrhage shortens life.

    Parameters
    ----------
    folder : str or Path
        Made if need be. An earlier simulated extract in it is replaced, but no other file is.
    n_persons : int, default=10_000
    random_state : int, Generator, RandomState or None, default=0

    Returns
    -------
    Extract

    See Also
    --------
    make_registry : Tidy tables in memory, with an effect of your choice.

    Notes
    -----
    The files:

    - ``patients.csv``: ``patient``, ``birth_year``, ``sex`` and ``death_date``.
    - ``enrolment.csv``: a row for each spell. An end is empty while a person is enrolled, and
      ignores death. A gap of up to 30 days is only administrative; during a longer one no stay is
      recorded.
    - ``drugs_*.csv``: two files of dispensings and one of vaccine doses. They are complete from
      2007, enrolled or not. A few rows are repeated, and a few claims are reversed by a negative
      ``quantity``.
    - ``stays.csv``: up to three diagnoses, with or without dots, of which any may be the event.
      Dementia, arthritis and COPD are lifelong, and are all on record before 2010.
    - ``codes.csv``: ``list`` and ``code``, for every drug and event below.

    The questions, by their key in ``truth``. Where no confounder is named, a hidden frailty
    raises both the use of the drug and the rate of the event.

    - **stroke**, for a case series. An episode of "antipsychotic", with stockpiling and no
      grace period, triples the rate on its days 0 to 30, and multiplies it by 1.5 until it ends.
      Use rises by 10% a year, and the rate by 2% a year of age. "tia" only shares the frailty.
    - **brain_haemorrhage**, for event-dependent observation (Farrington). It happens once, and
      35% die of it, after 30 days on average; other deaths are Weibull in age. The same episodes
      multiply its rate by 1.5, or by 3 with "dementia". Age acts as for stroke.
    - **vte**, for an active comparator (Hallas). For 28 days from a prescription, the infection
      behind "roxithromycin" triples the rate. "penicillin" multiplies it by 4.5, of which 1.5
      is the drug's own.
    - **furosemide**, a marker drug, for a case-crossover (Kubota). Its first prescription is 2.5
      times as likely on a supply of "celecoxib" or in the 7 days after. Use has no trend.
    - **gi_bleed**, for a case-control study with latent exposure (Støvring). An "nsaid" triples
      the rate while it is taken. A prescription lasts a lognormal time with a median of 55
      days, whatever ``days_supply`` says, and courses lie a year apart. The one confounder is
      smoking, which doubles the rate. Every smoker has "copd" or "varenicline" on record.
    - **mi**, for trend-in-trend (Ji). "rofecoxib" is dispensed for a calendar quarter, and
      doubles the rate in it. It is sold from 2013 to September 2016, mostly to women and to
      persons with "arthritis". A hidden trait raises both its use and the rate.
    - **syncope**, for a risk interval. On days 1 to 21, the first dose of "vaccine" doubles the
      rate, and the second, at least 70 days later, multiplies it by 4. Nothing confounds it.
    - **fracture**, for a nested case-control study. Each 100 tablets (``quantity``) of
      "prednisolone" on record before the day multiply the rate by 1.25. Age and sex act on the
      rate alone.
    - **haematuria**, for an interaction. A supply of "warfarin" doubles the rate, and one of
      "fluconazole" multiplies it by 1.5. Both together double it once more.

    Examples
    --------
    >>> import tempfile
    >>> from skpharmaco.datasets import make_extract
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     extract = make_extract(folder, 100)
    ...     print((extract.folder / "stays.csv").read_text().splitlines()[0])
    "patient","date","end_date","dx1","dx2","dx3"
    >>> extract.truth["syncope"]
    {'dose 1': 2.0, 'dose 2': 4.0}
    """
    world = draw_world(as_generator(random_state), whole_number(n_persons, "n_persons"))
    tables, folder = _tables(world), Path(folder).expanduser()
    taken = [name for name in tables if (folder / name).exists()]
    if taken and not (folder / _NOTICE).exists():
        raise FileExistsError(
            f"{folder / taken[0]} exists, and is not from make_extract. Choose another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    notice = "These records are simulated, by skpharmaco.datasets.make_extract.\n"
    (folder / _NOTICE).write_text(notice, encoding="utf-8")
    for name, table in tables.items():
        csv.write_csv(table, str(folder / name), csv.WriteOptions(batch_size=1 << 16))
    return Extract(
        folder,
        files={table: folder / name for table, name in _FILES.items()},
        columns={"person_id": "patient", "event": ["dx1", "dx2", "dx3"]},
        study_period=("2010-01-01", "2019-12-31"),
        truth=deepcopy(TRUTH),
    )


def _tables(world: World) -> dict[str, pa.Table]:
    """Return each file's table by the file's name, with the untidiness of real files."""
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

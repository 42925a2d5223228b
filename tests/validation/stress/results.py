"""The measured cells, and the commits that they were measured on."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from tests.validation.stress.cells import HIDDEN, LIMITS, ROWS
from tests.validation.stress.measure import Cell
from tests.validation.stress.studies import DESIGNS

PATH = Path(__file__).with_name("results.json")


@dataclass
class Results:
    """`seeds` has the commit of each seed's registries, and `sound` the false alarms by size."""

    seeds: list = field(default_factory=list)
    advice_commit: str = ""
    sound: dict = field(default_factory=dict)
    worlds: dict = field(default_factory=dict)

    def __post_init__(self):
        for row in ROWS:
            for design in DESIGNS:
                self.cell(row, design)
        for row, design in LIMITS:
            self.cell(row, design, without=HIDDEN)

    def cell(self, row, design, without=None):
        """A study's world has the row's switches, and those that its design needs."""
        world = " + ".join(sorted({*ROWS[row], *DESIGNS[design].needs} - {without}))
        return self.worlds.setdefault(world, {}).setdefault(design, Cell())

    @classmethod
    def load(cls):
        stored, worlds = json.loads(PATH.read_text(encoding="utf-8")), {}
        for each in stored.pop("cells"):
            world, design = each.pop("world"), each.pop("design")
            if each["advice"]:
                each["advice"]["runs"] = Cell(**each["advice"]["runs"])
            worlds.setdefault(world, {})[design] = Cell(**each)
        return cls(**stored, worlds=worlds)

    def save(self):
        """A line for each cell keeps the file's changes readable."""
        head = [f'"{k}": {json.dumps(v)},\n' for k, v in vars(self).items() if k != "worlds"]
        cells = ",\n".join(
            json.dumps({"world": world, "design": design, **asdict(cell)})
            for world, own in self.worlds.items()
            for design, cell in own.items()
        )
        PATH.write_text("{\n" + "".join(head) + f'"cells": [\n{cells}\n]}}\n', encoding="utf-8")

"""Judge the measured cells, and print them as the manual's tables."""

from tests.validation.stress.cells import HIDDEN, LIMITS, ROWS
from tests.validation.stress.measure import TOLERATED_BIAS, is_usual
from tests.validation.stress.studies import DESIGNS, OTHERS, SERIES

CELLS = [(row, design) for row in ROWS for design in DESIGNS]
Z = 1.96


def is_right(cell):
    return abs(cell.bias) < TOLERATED_BIAS


def is_sure(cell, tolerated=TOLERATED_BIAS):
    """Whether the 95% range of the bias lies on one side of the tolerance."""
    return abs(abs(cell.bias) - tolerated) > Z * cell.error


def verdict(results, row, design):
    cell = results.cell(row, design)
    if is_right(cell):
        return "right"
    if is_usual(cell.heard):
        return "warned"
    if is_usual(cell.heard_if_large):
        return "warned if large"
    if (row, design) in LIMITS and is_right(results.cell(row, design, without=HIDDEN)):
        return "limit"
    if not cell.heard:
        return "not diagnosed"
    return "silent" if is_sure(cell) else "unsettled"


def _percent(share):
    return f"{share:+.0%}".replace("+0%", "0%").replace("-0%", "0%").replace("-", "\N{MINUS SIGN}")


def _markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def stress_table(results, designs):
    """Each cell is the bias. One that is not right is bold, and has its verdict."""

    def entry(row, design):
        cell, found = results.cell(row, design), verdict(results, row, design)
        if found == "right":
            return _percent(cell.bias) + "\N{DAGGER}" * (not is_sure(cell))
        return f"**{_percent(cell.bias)}** {found}"

    rows = [[row, *(entry(row, design) for design in designs)] for row in ROWS]
    return _markdown(["Complication", *designs], rows)


def advice_table(results):
    """The designs of one row that got the same advice, with the same result, share a line."""
    lines = {}
    for row, design in (each for each in CELLS if "warned" in verdict(results, *each)):
        advice, outcome = results.cell(row, design).advice, ("None survives", "")
        if advice:
            runs = advice["runs"]
            bias = f"{_percent(runs.bias)} \N{PLUS-MINUS SIGN} {100 * runs.error:.1f}"
            outcome = advice["design"].capitalize(), bias
        lines.setdefault((row, *outcome), []).append(design)
    rows = [[row, "; ".join(designs), *outcome] for (row, *outcome), designs in lines.items()]
    return _markdown(["Complication", "Study", "First advice", "Its bias"], rows)


def false_alarm_table(results):
    def entry(heard):
        return f"{sum(map(bool, heard))} of {len(heard)}"

    rows = [[name, *(entry(heard[name]) for heard in results.sound.values())] for name in DESIGNS]
    return _markdown(["Study", *(f"{int(n):,} persons" for n in results.sound)], rows)


def tables(results):
    stress = [stress_table(results, designs) for designs in (SERIES, OTHERS)]
    return *stress, advice_table(results), false_alarm_table(results)

"""Draw the windows of each design into docs/images: `python -m docs.figures.designs`.

Time runs from 0 to 100 in every picture, and each row is one person or group.
"""

from pathlib import Path

import matplotlib.pyplot as plt

IMAGES = Path(__file__).parents[1] / "images"
# Okabe and Ito's colours, which colour-blind readers can tell apart, lightened to lie under text.
RISK, REFERENCE, OTHER, UNUSED = "#f5c266", "#b5dcf4", "#9bd9c6", "#eeeeee"
INK, RED = "#222222", "#b84a00"
MARKS = {"prescription": ("^", INK, -0.22), "event": ("X", RED, 0.22), "date": ("v", INK, 0.22)}


def canvas(*rows):
    _, ax = plt.subplots(figsize=(7.6, 1.15 * len(rows) + 0.35))
    ax.set(xlim=(-1, 101), ylim=(0.4 - len(rows), 0.65), xticks=[])
    ax.set_yticks([-row for row in range(len(rows))], rows)
    ax.tick_params(length=0)
    ax.set_xlabel("Time →", loc="right")
    ax.spines[["top", "left", "right"]].set_visible(False)
    return ax


def windows(ax, row, *spans):
    for start, end, colour, label in spans:
        ax.barh(-row, end - start, 0.3, start, color=colour, edgecolor="white")
        ax.text((start + end) / 2, -row, label, ha="center", va="center_baseline")


def mark(ax, row, time, kind, label=None):
    marker, colour, height = MARKS[kind]
    ax.plot(time, height - row, marker, color=colour, markersize=8)
    label = kind if label is None else label
    ax.text(time, 1.65 * height - row, label, color=colour, ha="center", va="center_baseline")


def sccs():
    ax = canvas("Case")
    windows(ax, 0, (0, 22, REFERENCE, "reference"), (22, 42, OTHER, "pre-exposure"))
    windows(ax, 0, (42, 62, RISK, "risk window"), (62, 77, OTHER, "washout"))
    windows(ax, 0, (77, 100, REFERENCE, "reference"))
    mark(ax, 0, 42, "prescription")
    mark(ax, 0, 51, "event")
    return ax


def event_dependent_sccs():
    ax = canvas("The event ends\nobservation", "The event stops\nlater doses")
    windows(ax, 0, (0, 30, REFERENCE, "reference"), (30, 46, RISK, "risk"))
    windows(ax, 0, (46, 68, REFERENCE, "reference"), (68, 100, UNUSED, "not observed"))
    mark(ax, 0, 30, "prescription")
    mark(ax, 0, 56, "event")
    mark(ax, 0, 68, "date", "death")
    windows(ax, 1, (0, 20, REFERENCE, "reference"), (20, 36, RISK, "risk"))
    windows(ax, 1, (36, 100, REFERENCE, "reference, to the planned end"))
    mark(ax, 1, 20, "prescription", "dose 1")
    mark(ax, 1, 45, "event")
    ax.plot(68, -1.22, "^", color=INK, markerfacecolor="white", markersize=8)
    ax.text(68, -1.36, "dose 2, never given", ha="center", va="center_baseline")
    return ax


def crossover_periods(ax, row, last="case period"):
    windows(ax, row, *[(start, start + 20, REFERENCE, "control period") for start in (0, 20, 40)])
    windows(ax, row, (60, 75, UNUSED, "washout"), (75, 95, RISK, last))


def case_crossover():
    ax = canvas("Case")
    crossover_periods(ax, 0)
    mark(ax, 0, 28, "prescription")
    mark(ax, 0, 84, "prescription")
    mark(ax, 0, 95, "event")
    return ax


def case_time_control():
    ax = canvas("Case", "Time\ncontrol")
    for row in (0, 1):
        crossover_periods(ax, row)
    mark(ax, 0, 84, "prescription")
    mark(ax, 0, 95, "event")
    mark(ax, 1, 48, "prescription")
    mark(ax, 1, 95, "date", "same date")
    return ax


def sequence_symmetry():
    ax = canvas("Drug first", "Event first")
    for row, event in enumerate((68, 28)):
        windows(ax, row, (10, 50, REFERENCE, "window before"), (50, 90, RISK, "window after"))
        mark(ax, row, 50, "prescription", "first prescription")
        mark(ax, row, event, "event", "first event")
    return ax


def active_comparators():
    ax = canvas("Drug", "Comparator")
    for row, effect in enumerate(("risk: indication and drug", "risk: indication alone")):
        windows(ax, row, (0, 30, REFERENCE, "reference"), (30, 70, RISK, effect))
        windows(ax, row, (70, 100, REFERENCE, "reference"))
        mark(ax, row, 25, "date", "indication")
        mark(ax, row, 30, "prescription")
        mark(ax, row, 52 + 8 * row, "event")
    return ax


def case_control():
    ax = canvas("Case,\nexposed", "Control,\nunexposed")
    for row in (0, 1):
        windows(ax, row, (0, 55, UNUSED, "earlier history"), (55, 85, RISK, "exposure window"))
    mark(ax, 0, 66, "prescription")
    mark(ax, 0, 85, "event", "event: the index date")
    mark(ax, 1, 30, "prescription")
    mark(ax, 1, 85, "date", "same index date")
    return ax


def waiting_time():
    ax = canvas("Ordinary", "Reverse")
    windows(ax, 0, (10, 34, RISK, "waiting time"), (34, 90, REFERENCE, "rest of the window"))
    windows(ax, 1, (10, 66, REFERENCE, "rest of the window"), (66, 90, RISK, "waiting time"))
    mark(ax, 0, 10, "date", "window opens")
    mark(ax, 1, 90, "date", "window closes")
    mark(ax, 0, 34, "prescription", "first dispensing")
    mark(ax, 1, 66, "prescription", "last dispensing")
    for row, refill in ((0, 58), (0, 82), (1, 18), (1, 42)):
        mark(ax, row, refill, "prescription", "")
    return ax


def trend_in_trend():
    ax = canvas("Stratum with\nmuch use", "Stratum with\nlittle use")
    for row, shares in enumerate(([0.05, 0.2, 0.4, 0.6, 0.8], [0.02, 0.05, 0.08, 0.12, 0.16])):
        for period, share in enumerate(shares):
            start, floor = 20 * period, -row - 0.3
            ax.bar(start + 10, 0.6, 19, floor, color=REFERENCE)
            ax.bar(start + 10, 0.6 * share, 19, floor, color=RISK)
            n_events = 1 + round(5 * share)
            events = [start + 10 + 3 * (each - (n_events - 1) / 2) for each in range(n_events)]
            ax.plot(events, [0.42 - row] * n_events, "X", color=RED, markersize=7)
    ax.set_xticks(range(10, 100, 20), [f"period {number}" for number in range(1, 6)])
    ax.text(12.5, 0.42, "events", color=RED, va="center_baseline")
    ax.text(10, 0, "unexposed", ha="center", va="center_baseline")
    ax.text(90, -0.06, "exposed", ha="center", va="center_baseline")
    return ax


def new_user_cohort():
    ax = canvas("Starter of\nthe drug", "Starter of the\ncomparator")
    windows(ax, 0, (0, 35, OTHER, "washout, covariates"), (35, 72, RISK, "at risk, on the drug"))
    mark(ax, 0, 35, "prescription", "day 0")
    mark(ax, 0, 54, "prescription", "refill")
    mark(ax, 0, 72, "event")
    windows(ax, 1, (12, 47, OTHER, "washout, covariates"))
    windows(ax, 1, (47, 90, REFERENCE, "at risk, on the comparator"))
    mark(ax, 1, 47, "prescription", "day 0")
    mark(ax, 1, 90, "date", "treatment ends")
    return ax


DESIGNS = (
    sccs,
    event_dependent_sccs,
    case_crossover,
    case_time_control,
    sequence_symmetry,
    active_comparators,
    case_control,
    waiting_time,
    trend_in_trend,
    new_user_cohort,
)

if __name__ == "__main__":
    for draw in DESIGNS:
        figure = draw().figure
        name = draw.__name__.replace("_", "-")
        figure.savefig(IMAGES / f"design-{name}.png", dpi=150, bbox_inches="tight")
        plt.close(figure)

"""Run a study on your own three files, and print its attrition and its summary.

python examples/run_study.py persons.csv prescriptions.csv events.csv --drug D --event E
"""

import argparse
import ast
import inspect
import sys
import warnings

from sklearn.pipeline import make_pipeline

import skpharmaco as sp

TABLES = ("persons", "prescriptions", "events")
# A design's transformer and estimator, and what it sets in the transformer.
DESIGNS = {
    "sccs": ("SCCSTransformer", "SCCS", {}),
    "event-dependent-sccs": ("SCCSTransformer", "EventDependentSCCS", {"first_event_only": True}),
    "event-dependent-exposure-sccs": (
        "SCCSTransformer",
        "EventDependentExposureSCCS",
        {"first_event_only": True},
    ),
    "case-crossover": ("CaseCrossoverTransformer", "CaseCrossover", {}),
    "case-time-control": ("CaseTimeControlTransformer", "CaseTimeControl", {}),
    "sequence-symmetry": ("SequenceSymmetryTransformer", "SequenceSymmetry", {}),
    "case-control": ("CaseControlTransformer", "CaseControl", {}),
    "latent-case-control": (
        "CaseControlTransformer",
        "LatentExposureCaseControl",
        {"exposure": "latent"},
    ),
    "waiting-time": ("WaitingTimeTransformer", "WaitingTimeDistribution", {}),
    "trend-in-trend": ("TrendInTrendTransformer", "TrendInTrend", {}),
}
WITH_CONTROLS = ("case-time-control", "case-control", "latent-case-control")


def parse_arguments(argv):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for table in TABLES:
        parser.add_argument(table, help="a CSV, TSV, Parquet, Excel, Stata or SAS file")
    parser.add_argument("--drug", help="a code, or a prefix such as N05A*")
    parser.add_argument("--event", help="a code, or a prefix such as I6*")
    parser.add_argument("--comparator", help="an active comparator's code or prefix")
    parser.add_argument("--design", choices=DESIGNS, default="sccs")
    parser.add_argument("--window", type=literal, help="such as 28, 4w or '[(0, 14), (15, 28)]'")
    pairs = {"action": "append", "type": pair, "default": []}
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        help="another argument of the transformer or the estimator",
        **pairs,
    )
    parser.add_argument(
        "--controls", metavar="NAME=VALUE", help="an argument of sample_controls", **pairs
    )
    parser.add_argument("--column", metavar="OURS=YOURS", help="such as person_id=pnr", **pairs)
    parser.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2020 is 1 February"
    )
    parser.add_argument("--decimal", choices=[".", ","])
    parser.add_argument("--encoding", help="such as cp1251")
    return parser.parse_args(argv)


def pair(text):
    name, value = text.split("=", 1)
    return name, value


def literal(text):
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def read_cohort(arguments):
    options = {name: getattr(arguments, name) for name in ("dayfirst", "decimal", "encoding")}
    columns = dict(arguments.column)
    return sp.make_cohort(
        *(sp.read_records(getattr(arguments, t), t, columns=columns, **options) for t in TABLES)
    )


def make_study(arguments):
    *names, fixed = DESIGNS[arguments.design]
    transformer, estimator = (getattr(sp, name)() for name in names)
    given = {name: getattr(arguments, name) for name in ("drug", "event", "comparator", "window")}
    if "event" not in transformer.get_params():
        del given["event"]
    settings = fixed | {name: value for name, value in given.items() if value is not None}
    for name, value in (settings | {name: literal(text) for name, text in arguments.set}).items():
        steps = [step for step in (transformer, estimator) if name in step.get_params()]
        if not steps:
            known = ", ".join(sorted({*transformer.get_params(), *estimator.get_params()}))
            raise ValueError(f"{arguments.design} has no argument {name!r}; it has {known}.")
        for step in steps:
            step.set_params(**{name: value})
    if transformer.get_params().get("comparator") is not None:
        estimator = sp.ActiveComparator(estimator)
    return make_pipeline(transformer, estimator)


def with_controls(cohort, arguments):
    """Draw controls, the same ones in every run, unless the persons come as cases and controls."""
    if arguments.design not in WITH_CONTROLS or "case" in cohort.columns:
        return cohort
    settings = {"event": arguments.event, "random_state": 0}
    settings |= {name: literal(text) for name, text in arguments.controls}
    if unknown := settings.keys() - inspect.signature(sp.sample_controls).parameters.keys():
        raise ValueError(f"sample_controls has no argument {min(unknown)!r}.")
    return sp.sample_controls(cohort, **settings)


def run(arguments):
    study = make_study(arguments)
    cohort = with_controls(read_cohort(arguments), arguments)
    study.fit(cohort)
    print(study[0].attrition(cohort).to_string(index=False), end="\n\n")
    print(study[-1].summary().to_string())


def main(argv=None):
    arguments = parse_arguments(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", sp.exceptions.PharmacoWarning)
        warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
        try:
            run(arguments)
        except (ValueError, OSError, ImportError) as error:
            print("error:", *str(error).split(), file=sys.stderr)
            return 1
    return 0


if __name__ == "__main__":
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")
    sys.exit(main())

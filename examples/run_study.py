"""Run a study on your own three files, and print its attrition and its summary.

python examples/run_study.py persons.csv prescriptions.csv events.csv --drug D --event E
"""

import argparse
import ast
import sys
import warnings

from sklearn.pipeline import make_pipeline

import skpharmaco as sp

TABLES = ("persons", "prescriptions", "events")
DESIGNS = {"sccs": ("SCCSTransformer", "SCCS")}


def parse_arguments(argv):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for table in TABLES:
        parser.add_argument(table, help="a CSV, TSV, Parquet, Excel, Stata or SAS file")
    parser.add_argument("--drug", help="a code, or a prefix such as N05A*")
    parser.add_argument("--event", help="a code, or a prefix such as I6*")
    parser.add_argument("--design", choices=DESIGNS, default="sccs")
    parser.add_argument("--window", type=literal, help="such as 28, 4w or '[(0, 14), (15, 28)]'")
    pairs = {"action": "append", "type": pair, "default": []}
    parser.add_argument(
        "--set", metavar="NAME=VALUE", help="any other argument of the design", **pairs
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


def run(arguments):
    transformer, estimator = (getattr(sp, name)() for name in DESIGNS[arguments.design])
    settings = {name: getattr(arguments, name) for name in ("drug", "event", "window")}
    settings = {name: value for name, value in settings.items() if value is not None}
    transformer.set_params(**settings, **{name: literal(value) for name, value in arguments.set})
    cohort = read_cohort(arguments)
    make_pipeline(transformer, estimator).fit(cohort)
    print(transformer.attrition(cohort).to_string(index=False), end="\n\n")
    print(estimator.summary().to_string())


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

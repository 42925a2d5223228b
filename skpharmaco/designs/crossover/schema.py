"""The design matrices: a row for each observed period, whose outcome marks the case period."""

from skpharmaco.matrix.columns import complete_column, count_column, design_schema, number_column

PERMUTATION_WEIGHT = "permutation_weight"

_STRUCTURE = {
    "person_id": complete_column(),
    "stratum": complete_column(),
    "outcome": count_column(highest=1),
}

case_crossover_schema = design_schema(
    "design",
    {
        **_STRUCTURE,
        "case": count_column(required=False, highest=1),
        PERMUTATION_WEIGHT: number_column(required=False),
    },
)

case_time_control_schema = design_schema("design", {**_STRUCTURE, "case": count_column(highest=1)})

"""Search for the risk window on a simulated registry, and print the effect beside the truth."""

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skpharmaco as sp

registry = sp.datasets.make_registry()
cohort = sp.make_cohort(registry.persons, registry.prescriptions, registry.events)

study = make_pipeline(sp.SCCSTransformer(drug="N05A*", event="stroke"), sp.SCCS())
search = GridSearchCV(study, {"sccstransformer__window": [3, 7, 14, 28, 56]}).fit(cohort)

print(search.best_estimator_[0].attrition(cohort).to_string(index=False), end="\n\n")
effect = search.best_estimator_[-1].summary().iloc[0]
window = search.best_params_["sccstransformer__window"]
print(f"Window:             {window} days (truth: {registry.truth['window']})")
print(
    f"Relative incidence: {effect['estimate']:.2f}, 95% interval {effect['lower']:.2f} to "
    f"{effect['upper']:.2f} (truth: {registry.truth['relative_incidence']})"
)

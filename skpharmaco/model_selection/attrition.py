"""`attrition`: who is left after each step and each rule of a whole study."""

import pandas as pd

from skpharmaco.api_types import StudyLike, Table
from skpharmaco.base.pipelines import Parts


def attrition(study: StudyLike, cohort: Table) -> pd.DataFrame:
    """Return what is left after each of a pipeline's steps, and then after each rule of its design.

    Parameters
    ----------
    study : Pipeline
        With the transformer of any design, fitted or not. A search stands for its best candidate.
    cohort : DataFrame
        The cohort before the pipeline's steps.

    Returns
    -------
    DataFrame
        ``step``, the ``persons``, ``events`` and ``days`` left after it, and the records that it
        ``set_aside`` without changing those counts.

    See Also
    --------
    skpharmaco.plotting.plot_flow : Draws the table.

    Examples
    --------
    >>> import skpharmaco as sp
    >>> from sklearn.pipeline import make_pipeline
    >>> from skpharmaco.steps import AddFirst, Keep
    >>> study = make_pipeline(
    ...     AddFirst("start", drug="N05A*", washout="1y"),
    ...     Keep("start", "new users"),
    ...     sp.SCCSTransformer("N05A*", "stroke"),
    ...     sp.SCCS(),
    ... )
    >>> sp.attrition(study, sp.datasets.make_registry(100).cohort())["step"].head(3).tolist()
    ['in the extract', 'new users', 'in the cohort']
    """
    transformer, cohort = Parts.with_transformer("attrition", study, cohort).prepared(cohort)
    return transformer.attrition(cohort)

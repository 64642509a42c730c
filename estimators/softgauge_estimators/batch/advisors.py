"""The advisors that a batch model declares."""

from softgauge_estimators.advisor import Advisor
from softgauge_estimators.model.language import Model


def declared_advisors(model: Model) -> list[Advisor]:
    if not model.advice:  # most models have none, and need not import SciPy's optimisers
        return []
    from softgauge_estimators.batch.recipe import RecipeAdvisor
    from softgauge_estimators.batch.stop import StopAdvisor

    return [RecipeAdvisor(model) if kind == "recipe" else StopAdvisor(model) for kind in model.advice]

"""The named methods."""

from gputrack.base.errors import check_choice
from gputrack.cues import Correlation, Foreground, Identity, Shape, Siamese
from gputrack.filters import Backup, Ensemble, Fusion, Hypotheses, Search
from gputrack.methods import papers
from gputrack.methods.recipe import Recipe

__all__ = ["NAMES", "get"]

_HYBRID = Recipe(
    name="hybrid",
    filter=Hypotheses(),
    cues=(
        Correlation(padding=2.0, center_prior=0.7),
        Foreground(),
        Shape(sharpness=0),
        Identity(sharpness=0),
    ),
)
_FAST = Recipe(
    name="fast",
    filter=Hypotheses(believe_above=0.6, learn_every=0.17, search=Search(windows=2, searches=8)),
    cues=(
        Correlation(cells=24, cell=2, padding=1.8, peaks=3),
        Foreground(levels=10, mask_cells=24),
        Shape(sharpness=0, template=8),
        Identity(sharpness=0),
    ),
)
_SIAMESE = Recipe(
    name="siamese",
    filter=Fusion(base=_HYBRID.filter),
    cues=(*_HYBRID.cues, Siamese()),
    ensemble=Ensemble(
        backups=(
            Backup(filter=_FAST.filter, cues=_FAST.cues, scale=0.7),
            Backup(filter=_FAST.filter, cues=_FAST.cues),
        )
    ),
)
_RECIPES = {recipe.name: recipe for recipe in (_HYBRID, _FAST, _SIAMESE, *papers.RECIPES)}
NAMES = tuple(_RECIPES)


def get(method: str | Recipe) -> Recipe:
    """Return the recipe of a named method; a recipe stands for itself.

    Args:
        method: One of `NAMES`, or a `Recipe`.

    Returns:
        The recipe.
    """
    if isinstance(method, Recipe):
        return method
    check_choice("method", method, NAMES)
    return _RECIPES[method]

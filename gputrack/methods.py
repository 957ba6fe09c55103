"""The named methods."""

from gputrack import papers
from gputrack.errors import check_choice
from gputrack.recipe import Recipe

__all__ = ["NAMES", "get"]

_RECIPES = {recipe.name: recipe for recipe in papers.RECIPES}
NAMES = tuple(_RECIPES)


def get(method: str | Recipe) -> Recipe:
    """Return the recipe of a named method; a recipe stands for itself."""
    if isinstance(method, Recipe):
        return method
    check_choice("method", method, NAMES)
    return _RECIPES[method]

"""The five papers as recipes."""

from gputrack.cues import ColorHistogram
from gputrack.filters import ParticleFilter
from gputrack.recipe import Recipe

RECIPES = (Recipe(name="color_pf", filter=ParticleFilter(), cues=(ColorHistogram(),)),)

"""The five papers as recipes."""

from gputrack.cues import BorderGradient, ColorHistogram, Contour, SpatialMixture
from gputrack.filters import KalmanMeanShift, KalmanParticleFilter, MeanShift, ParticleFilter
from gputrack.recipe import Recipe

_KERNEL = ColorHistogram(bins=(16, 16, 16), kernel="epanechnikov", side=24, background="model")
_SKIN = ColorHistogram(space="rg", kernel="epanechnikov", side=32, rate=0.0)

RECIPES = (
    Recipe(name="color_pf", filter=ParticleFilter(), cues=(ColorHistogram(),)),
    Recipe(name="mean_shift", filter=MeanShift(), cues=(_KERNEL,)),
    Recipe(name="kalman_mean_shift", filter=KalmanMeanShift(), cues=(_KERNEL,)),
    Recipe(name="face", filter=MeanShift(scale_by="normalized"), cues=(_SKIN, BorderGradient())),
    Recipe(name="smog", filter=ParticleFilter(learn_above=0.6), cues=(SpatialMixture(),)),
    Recipe(
        name="color_contour",
        filter=KalmanParticleFilter(),
        cues=(ColorHistogram(kernel="epanechnikov"), Contour()),
    ),
)

"""The state of `Hypotheses`, and its motion model."""

from typing import NamedTuple

from torch import Tensor

from gputrack.filters import outlining, truncation
from gputrack.filters.base import Step
from gputrack.filters.outlining import Outlining
from gputrack.filters.truncation import Truncation
from gputrack.filters.verification import Belief, certain
from gputrack.ops.boxes import around, centers, sizes
from gputrack.ops.fusing import fused

# Deviations of the prediction in target sides: at the start, at least, and a second of hiding.
_FIRST_DEVIATION, _LEAST_DEVIATION, _HIDDEN_DEVIATION = 0.15, 0.05, 0.5
# Seconds over which the mean velocity is averaged, and over which it fades out of view.
_STEADY, _FADE = 0.4, 3.0
# The share of the latest velocity in a prediction; the mean one gives the rest.
_AGILITY = 0.7
# A move of this many sides squared is a find, not a motion.
_JUMP = 2.0
# The log size has a damped alpha-beta filter: a step keeps this share of its rate of change, and
# adds this share of its innovation. Undamped, it would run away with a target that deforms.
_DAMPING, _BETA = 0.94, 0.2
# The cues keep up by themselves with a log size that changes by this much in a step.
_GRADUAL = 0.01


class Peaks(Belief, Outlining, Truncation):
    """The state of `Hypotheses`: the target, and then P - 1 distractors."""

    box: Tensor  # [T, 4] that the cues follow and learn from
    centers: Tensor  # [T, P, 2]
    matches: Tensor  # [T, P]
    velocity: Tensor  # [T, 2] in pixels a second, over the last frames
    mean_velocity: Tensor  # [T, 2]
    innovation: Tensor  # [T]: its mean square, in target sides
    growth: Tensor  # [T]: the expected change of the box's log size in a step
    weak_for: Tensor  # [T] seconds since the last good match on a box of the target's colours
    hidden_for: Tensor  # [T] seconds since the last fair one
    least_cover: Tensor  # [T]: the least that other targets have ever covered of it
    score: Tensor  # [T]: the belief that the box is on its target


class Prediction(NamedTuple):
    """Where the motion model expects the target and its distractors."""

    state: Peaks  # its box has the predicted size, and is where it was
    centers: Tensor  # [T, P, 2]
    move: Tensor  # [T, 2] that led there
    variance: Tensor  # [T] in target sides squared

    @property
    def box(self) -> Tensor:
        """[T, 4]: where a target that coasts is."""
        return around(self.centers[:, 0], sizes(self.state["box"]))


def at_rest(boxes: Tensor, frame: Tensor, particles: int) -> Peaks:
    """Return the state of new targets in `boxes` [T, 4], in frames of the sizes `frame` [T, 2]."""
    count = len(boxes)
    return Peaks(
        **certain(boxes[:, 0]),
        **outlining.at_start(boxes),
        **truncation.at_start(boxes, frame),
        box=boxes,
        centers=centers(boxes)[:, None].repeat(1, particles, 1),
        matches=boxes.new_zeros(count, particles),
        velocity=boxes.new_zeros(count, 2),
        mean_velocity=boxes.new_zeros(count, 2),
        innovation=boxes.new_full((count,), _FIRST_DEVIATION**2),
        growth=boxes.new_zeros(count),
        weak_for=boxes.new_zeros(count),
        hidden_for=boxes.new_zeros(count),
        least_cover=boxes.new_ones(count),
        score=boxes.new_ones(count),
    )


@fused
def predict(state: Peaks, step: Step) -> Prediction:
    """Constant velocity and growth, with a variance that follows the recent innovations."""
    size = sizes(state["box"]) * state["growth"].exp()[:, None]
    state = state | {"box": around(centers(state["box"]), size)}
    hidden = state["hidden_for"]
    agility = (hidden[:, None] == 0) * _AGILITY
    move = state["mean_velocity"].lerp(state["velocity"], agility) * step.dt[:, None]
    variance = state["innovation"] * 2 + _LEAST_DEVIATION**2
    variance = variance + hidden.square() * _HIDDEN_DEVIATION**2
    return Prediction(state, inside(state["centers"] + move[:, None], step), move, variance)


def moved(prior: Prediction, center: Tensor, follow: Tensor, seen: Tensor, step: Step) -> Peaks:
    """Return the state with the velocities and the innovation after a move to `center` [T, 2]."""
    state, dt = prior.state, step.dt[:, None]
    velocity = (center - state["centers"][:, 0]) / dt.clamp(min=1e-6)
    innovation = (center - prior.centers[:, 0]).square().sum(1) / step.side.square()
    smooth = follow & (step.hidden == 0) & (innovation < _JUMP)
    sure, mean = smooth & seen, state["mean_velocity"]
    averaged = velocity.lerp(mean, (dt / -_STEADY).exp())
    return state | {
        "velocity": state["velocity"].lerp(velocity, 0.5).where(smooth[:, None], mean),
        "mean_velocity": averaged.where(sure[:, None], mean * (dt / -_FADE).exp()),
        "innovation": state["innovation"].lerp(innovation, sure * 0.1),
    }


def growth(prior: Prediction, box: Tensor) -> Tensor:
    """Return the new `Peaks.growth` [T], after the cues have resized the box to `box` [T, 4].

    The innovation is soft-thresholded. A small one needs no prediction, and one that differs
    between width and height comes from an occluder or a new pose.
    """
    width, height = (sizes(box) / sizes(prior.state["box"])).log().unbind(1)
    mean, threshold = (width + height) / 2, (width - height).abs() + _GRADUAL
    innovation = mean - mean.minimum(threshold).maximum(-threshold)
    return prior.state["growth"] * _DAMPING + innovation * _BETA


def inside(places: Tensor, step: Step) -> Tensor:
    """Move points [T, N, 2] into their frames."""
    return places.clamp(min=0).minimum(step.frames.sizes[:, None])


def sound(boxes: Tensor, step: Step) -> Tensor:
    """Keep the sides of boxes [T, 4] between a pixel and twice the frame's."""
    return around(centers(boxes), sizes(boxes).clamp(min=1).minimum(step.frames.sizes * 2))


def confined(boxes: Tensor, step: Step) -> Tensor:
    """Return `sound` boxes [T, 4] whose centres are in their frames."""
    return sound(around(inside(centers(boxes)[:, None], step)[:, 0], sizes(boxes)), step)

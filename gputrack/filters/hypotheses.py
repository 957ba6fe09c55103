"""A filter whose few particles sit on the peaks that the cues propose.

It works in the logarithm of a *match*: how well a box answers, against how well its target
usually does. The motion prior and the exclusion are penalties in the same unit.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from gputrack.cues.ratio import log_ratio
from gputrack.filters.base import Estimate, Evidence, Filter, Step
from gputrack.filters.exclusion import taken
from gputrack.filters.search import Search
from gputrack.filters.weighing import measure
from gputrack.ops.boxes import around, centers, sizes
from gputrack.parts import State, count, number

# Deviations of the prediction in target sides: at the start, at least, and a second of hiding.
_FIRST_SPREAD, _LEAST_SPREAD, _HIDDEN_SPREAD = 0.15, 0.05, 0.5
# However far a candidate is, its place costs no more than this: cameras jerk.
_FARTHEST = 0.6
# But a leap costs this much more for each side beyond the first, up to one more side.
_LEAP, _STRIDE = 0.3, 0.7
# A runner-up is felt within this many sides, and keeps this share a step while nothing is seen.
_REACH, _KEEP = 0.25, 0.9
# Until a target is this many steps old, its cues learn from every one.
_YOUNG = 6
# Seconds over which the steady velocity is averaged, and over which it fades out of view.
_STEADY, _FADE = 0.4, 3.0
# The share of the latest velocity in a prediction; the steady one gives the rest.
_AGILITY = 0.7
# A move of this many sides squared is a find, not a motion.
_JUMP = 2.0
# The covered share from which a place counts as taken, and the width of every soft threshold.
_OVERLAP, _RAMP = 0.3, 0.3
_IMPOSSIBLE = -9.0


@dataclass(frozen=True, kw_only=True)
class Hypotheses(Filter):
    """Keeps the `particles` best peaks, and reports the best one: never a mean of two modes.

    A peak's claim is its match, less `prior` times a heavy-tailed cost of its distance from where
    an earlier particle would be, less `exclusion` where another target has a better claim. Under a
    claim of `follow_above` the target coasts. It is in view above a match of `seen_above`, and the
    cues learn more and more from `learn_above` up.
    """

    particles: int = count(3, 1, 16)
    prior: float = number(0.12)
    lookalikes: float = number(0.7)
    exclusion: float = number(1.0)
    follow_above: float = number(0.3, 0, 1)
    seen_above: float = number(0.45, 0, 1)
    learn_above: float = number(0.3, 0, 1)
    learn_every: float = number(0.1)
    search: Search = field(default_factory=Search)

    def start(self, evidence: Evidence, boxes: Tensor) -> State:
        count = len(boxes)
        return {
            "places": centers(boxes)[:, None].repeat(1, self.particles, 1),
            "others": boxes.new_zeros(count, self.particles - 1),  # the runners-up's matches
            "latest": boxes.new_zeros(count, 2),  # velocities, in pixels a second
            "steady": boxes.new_zeros(count, 2),
            "surprise": boxes.new_full((count,), _FIRST_SPREAD**2),  # mean squared innovation
            "doubt": boxes.new_zeros(count),  # seconds since the last good match
            "score": boxes.new_ones(count),
        }

    def step(self, state: State, evidence: Evidence, step: Step) -> tuple[State, Estimate]:
        size, hidden = sizes(step.boxes), step.hidden[:, None]
        velocity = state["steady"].lerp(state["latest"], (hidden == 0) * _AGILITY)
        expected = _inside(state["places"] + (velocity * step.dt[:, None])[:, None], step)
        spread = state["surprise"] * 2 + (step.hidden * _HIDDEN_SPREAD).square() + _LEAST_SPREAD**2

        places, valid = self._propose(state, evidence, expected[:, 0], step)
        boxes = around(places, size[:, None])
        matches = log_ratio(evidence.score(boxes), sum(cue.sharpness for cue in evidence.cues))
        claims = (matches - self._costs(places, expected, spread, state["others"], step)).where(
            valid, _IMPOSSIBLE
        )
        raw = matches
        crowded = torch.zeros_like(claims)
        if self.exclusion:
            crowded = taken(boxes, claims, step.frames.slots)
            penalty = _ramp(crowded, _OVERLAP) * self.exclusion
            claims, matches = claims - penalty, matches - penalty

        # Sorted stably, so that equal claims fall the same way on every device.
        claims, order = claims.sort(dim=1, descending=True, stable=True)
        claims, order = claims[:, : self.particles], order[:, : self.particles]
        places = places.take_along_dim(order[..., None], 1)
        match = matches.gather(1, order[:, :1])[:, 0].exp()
        follow = claims[:, 0].exp() > self.follow_above
        seen = follow & (match > self.seen_above)
        clear = (1 - crowded.gather(1, order[:, :1])[:, 0]) * follow

        box = self._refine(evidence, places[:, 0], size, _ramp(match, self.seen_above) * clear)
        places = torch.cat([centers(box)[:, None], places[:, 1:]], 1)
        places = _inside(places.where(follow[:, None, None], expected), step)
        others = raw.gather(1, order[:, 1:]).clamp(max=0).exp()
        new = _motion(state, places[:, 0], expected[:, 0], follow, seen, step) | {
            "places": places,
            "others": others.where(seen[:, None], state["others"] * _KEEP),
            "doubt": (state["doubt"] + step.dt) * ~(follow & (match > self.search.search_below)),
            "score": _score(state["score"], match.clamp(max=1), step.dt),
        }
        box = around(places[:, 0], sizes(box).clamp(min=1).minimum(step.frames.sizes * 2))
        covariance = torch.diag_embed((spread * step.side.square() / 2)[:, None].expand(-1, 2))
        learn = _ramp(match, self.learn_above) * clear * self._turn(step)
        return new, Estimate(box, new["steady"], covariance, new["score"], seen, learn)

    def correct(self, state: State, boxes: Tensor, velocities: Tensor, rows: Tensor) -> State:
        return state | {
            "places": centers(boxes)[:, None].where(rows[:, None, None], state["places"]),
            "steady": velocities.where(rows[:, None], state["steady"]),
            "doubt": state["doubt"].masked_fill(rows, 0.0),
            "score": state["score"].masked_fill(rows, 1.0),
        }

    def _propose(
        self, state: State, evidence: Evidence, expected: Tensor, step: Step
    ) -> tuple[Tensor, Tensor]:
        """Let the cues observe; return candidate centres [T, N, 2] and which count, bool [T, N]."""
        middles, active = self.search.places(expected, state["doubt"], step)
        windows = around(_inside(middles, step), sizes(step.boxes)[:, None])
        evidence.observe(windows, active)
        offers = [p for cue, model in evidence if (p := cue.propose(model)) is not None]
        offers = offers or [centers(found)[:, :, None] for found in measure(evidence, windows)]
        # All peaks of the expected window, and the best of each other one.
        near = torch.cat([offer[:, 0] for offer in offers], 1)
        near = near.repeat(1, -(-self.particles // near.shape[1]), 1)
        places = torch.cat([near, offers[0][:, 1:, 0]], 1)
        valid = torch.cat([active[:, :1].expand(-1, near.shape[1]), active[:, 1:]], 1)
        return _inside(places, step), valid

    def _costs(
        self, places: Tensor, expected: Tensor, spread: Tensor, others: Tensor, step: Step
    ) -> Tensor:
        """Return [T, N]: what counts against candidates [T, N, 2] for where they are."""
        offsets = (places[:, :, None] - expected[:, None]) / step.side[:, None, None, None]
        squared = offsets.square().sum(3)
        own, theirs = squared[..., 0], squared[..., 1:]
        cost = ((own / spread[:, None]).log1p() * self.prior).clamp(max=_FARTHEST)
        cost = cost.add((own.sqrt() - _STRIDE).clamp(0, 1), alpha=_LEAP)
        if self.particles == 1:
            return cost
        near = (theirs * (-0.5 / _REACH**2)).exp() * (theirs < own[..., None])
        return cost.add((near * others[:, None]).amax(2), alpha=self.lookalikes)

    def _turn(self, step: Step) -> Tensor:
        """Return [T]: for how many steps this view stands. Targets take turns, to even the load."""
        steps = (self.learn_every / step.dt).round().clamp(1, 8).where(step.noise.age >= _YOUNG, 1)
        return steps * ((step.noise.key % 840 + step.noise.age) % steps.long() == 0)

    def _refine(self, evidence: Evidence, place: Tensor, size: Tensor, trust: Tensor) -> Tensor:
        """Return boxes [T, 4], moved by `trust` [T] towards what the cues make of them."""
        fine = rough = around(place, size)
        for cue, model in evidence:
            fine = cue.refine(model, evidence.frames, fine)
        return rough.lerp(fine, trust[:, None])


def _motion(
    state: State, place: Tensor, expected: Tensor, follow: Tensor, seen: Tensor, step: Step
) -> State:
    """Return the velocities and the surprise after a move to `place` [T, 2]."""
    dt = step.dt[:, None]
    moved = (place - state["places"][:, 0]) / dt.clamp(min=1e-6)
    innovation = (place - expected).square().sum(1) / step.side.square()
    smooth = follow & (step.hidden == 0) & (innovation < _JUMP)
    sure, steady = smooth & seen, state["steady"]
    averaged = moved.lerp(steady, (dt / -_STEADY).exp())
    return {
        "latest": state["latest"].lerp(moved, 0.5).where(smooth[:, None], steady),
        "steady": averaged.where(sure[:, None], steady * (dt / -_FADE).exp()),
        "surprise": state["surprise"].lerp(innovation, sure * 0.1),
    }


def _score(old: Tensor, match: Tensor, dt: Tensor) -> Tensor:
    """Falls at once and recovers over a second: a match just after a bad one may be a stranger."""
    return torch.minimum(old.lerp(match, 0.5), match.lerp(old, (-dt).exp()))


def _inside(places: Tensor, step: Step) -> Tensor:
    return places.clamp(min=0).minimum(step.frames.sizes[:, None])


def _ramp(values: Tensor, start: float) -> Tensor:
    return ((values - start) / _RAMP).clamp(0, 1)

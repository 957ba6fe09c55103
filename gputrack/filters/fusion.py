"""A filter that joins a Siamese network with another filter and its cues.

Each keeps a box of its own, so that neither teaches the other its mistakes. The base filter
supplies the motion between the network's calls, and tells a target from a distractor. The network
supplies the outline, and holds on through changes of pose.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict, cast

import torch
from torch import Tensor

from gputrack.base import limits
from gputrack.base.errors import InputError, check_count
from gputrack.base.parts import State, number
from gputrack.cues.siamese import Siamese, SiameseModel
from gputrack.filters import arbitration, exclusion, responses, verification
from gputrack.filters.base import Estimate, Evidence, Filter, Step
from gputrack.filters.budget import grant
from gputrack.filters.hypotheses import Hypotheses
from gputrack.filters.motion import smoothed
from gputrack.filters.peaks import confined
from gputrack.filters.responses import Reading
from gputrack.filters.soft import logistic, ramp
from gputrack.ops.boxes import around, centers, iou, sizes

_CPU_CALLS, _GPU_CALLS = 24, 256
# A doubtful target's wait for a call counts this many times, and a lost one's.
_DOUBTFUL, _LOST = 8.0, 0.5
# Seconds between the calls for a lost target, and from a matched detection to the next call.
_REST = 0.3

# The two boxes are on one object from this IoU, and dispute its outline under that one.
_TOGETHER, _DISPUTE = 0.3, 0.45
# A move of this many sides in a step is a find, not a motion.
_JUMP = 0.8
# The base filter's change of size carries the network's box by at most this factor in a step. More
# is a jump of its outline, which the network has not seen.
_GROWTH = 1.01

# The log-odds that a trained network gives its own template's frame.
_TYPICAL = 8.0
# The share of the network's error in the first box's size that is taken for a lasting one.
_CALIBRATION = 0.5
# The shares by which a call moves the network's centre, and its log size.
_CENTER_GAIN, _SIZE_GAIN = 0.9, 0.5
# The share by which it pulls that size back to a sure base filter's. A larger window gives a
# larger box, so the network alone can run away.
_ANCHOR = 0.07

# The match of an ordinary later view.
_PAR = 0.6
# Against a sure base filter, the network needs this many times the match at that filter's box to
# move to another object, but only this match to change the outline.
_DISTRACTOR, _OUTLINE = 1.7, 0.5
# The base filter's scores between which it begins to have a hold on its target.
_SOME_HOLD = 0.1, 0.3
# After this many seconds out of view, a match must be at par to bring a target back.
_STALE = 1.0
# Under this share of par, the network denies that the base filter's box shows the target.
_DENIED = 0.2
# The network's lead in match counts for at most this times the log-odds that overruling pays.
_WARRANT = 0.2
# An overruled base filter's cues learn this many views' worth, in full from these log-odds on.
# What they learn from a stranger keeps them from finding their own target again.
_RELEARN, _PLAIN = 10.0, 2.0
# The log-odds that the box is on its target: a logistic regression on real footage, of the base
# filter's log-odds, the network's, the nearness of the frame's edge, and the greatest leap.
_ODDS, _BASE, _NETWORK, _BORDER, _LEAP = 0.55, 0.28, 0.29, -3.2, -5.1
# A base filter's score counts as no surer than this, either way.
_UNSURE = 0.02
# Between these matches the network begins to tell its own target from others of its kind, and
# over so many seconds of that, a leap is forgiven.
_RECOGNISED, _RECOVERY = (0.7, 1.0), 1.0
# Under this probability that it is on its target, a box is not visible.
_BELIEVED = 0.55


class Lead(TypedDict):
    """What `Fusion` adds to its base filter's state."""

    base_box: Tensor  # [T, 4]
    base_hidden: Tensor  # [T] seconds since the base filter saw the target
    base_match: Tensor  # [T]: the network's best match in `base_box`, at the last call
    network_box: Tensor  # [T, 4]
    network_velocity: Tensor  # [T, 2] in pixels a second
    network_trust: Tensor  # [T] in 0..1: how well the network found the target in its first frame
    network_bias: Tensor  # [T, 2]: the factors that make its sizes more like the user's
    first_logit: Tensor  # [T]: the network's log-odds for the target in its first frame
    network_match: Tensor  # [T]: those at the last call, as a share of the first
    network_distractor: Tensor  # [T]: the best match on another object, at that call
    leap: Tensor  # [T] in 0..1: the greatest since the network last recognised the target
    belief: Tensor  # [T]: the probability that the reported box is on its target
    since_call: Tensor  # [T] seconds; under 0 while a matched detection makes a call needless
    advantage: Tensor  # [T]: by how much the network has beaten the base, summed over a dispute


class Prediction(NamedTuple):
    """The state in its two parts."""

    own: Lead
    base: Any


@dataclass(frozen=True, kw_only=True)
class Fusion(Filter[State, Prediction]):
    """Runs `base` on the cheap cues, and the recipe's `Siamese` cue within a budget.

    Args:
        base: Any other filter. It runs as it would alone, until the network overrules it.
        calls: The most windows that the network searches in one step of one stream. By default
            24 on a CPU and 256 on a GPU. Doubtful targets go first, and the rest take turns.
        lead: The network's share in the reported box, where the two agree. It is less for a small
            target, and for one whose first box the network would have drawn otherwise.
        sure_above: The match from which the network's answer counts. A match is the network's
            log-odds, as a share of those in the target's first frame.
        patience: While the two disagree, the network's lead in match is summed over the seconds.
            When the sum passes this, either way, the loser moves to the winner's box.
    """

    base: Filter = field(default_factory=Hypotheses)
    calls: int | None = None
    lead: float = number(0.8, 0, 1)
    sure_above: float = number(0.3, 0.01, 1)
    patience: float = number(0.03)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.base, Filter) or isinstance(self.base, Fusion):
            raise InputError(f"base={self.base!r:.80} cannot be fused; give any other filter")
        if self.calls is not None:
            check_count("calls", self.calls, 1, 2 * limits.TARGETS)

    def start(self, evidence: Evidence, boxes: Tensor) -> State:
        cue, model = _network(evidence)
        response, zero = cue.search(model, evidence.frames, boxes), torch.zeros_like(boxes[:, 0])
        near = responses.nearness(response.boxes, boxes) * responses.NEARNESS
        first = responses.best(response.logits / _TYPICAL, response.boxes, near, boxes)
        logit = first.match * _TYPICAL
        trust = ramp(iou(first.boxes, boxes), 0.3, 0.5) * ramp(logit, 1, 2)
        error = (sizes(boxes) / sizes(first.boxes)).log()
        own = Lead(
            base_box=boxes,
            base_hidden=zero,
            network_box=boxes,
            network_velocity=torch.zeros_like(boxes[:, :2]),
            network_trust=trust,
            network_bias=(error * trust[:, None] * _CALIBRATION).exp(),
            first_logit=logit.clamp(min=_TYPICAL / 2),
            network_match=zero + 1,
            network_distractor=zero,
            base_match=zero + 1,
            leap=zero,
            belief=zero + 1,
            since_call=zero,
            advantage=zero,
        )
        return self.base.start(evidence.cheap(), boxes) | own

    def predict(self, state: State, evidence: Evidence, step: Step) -> Prediction:
        own, base = _split(state)
        if self.base.phased:
            with _cheap(evidence) as cheap:
                base = self.base.predict(base, cheap, _as_base_sees(step, own))
        return Prediction(own, base)

    def measure(self, prior: Prediction, evidence: Evidence, step: Step) -> tuple[State, Estimate]:
        """Let the base filter measure, ask the network, and settle between the two."""
        own, dt, trust = prior.own, step.dt, prior.own["network_trust"]
        with _cheap(evidence) as cheap:
            find = self.base.measure if self.base.phased else self.base.step
            state, base = find(prior.base, cheap, _as_base_sees(step, own))
        expected = _carried(own, base, step)
        others = exclusion.nearest(centers(expected), step.frames.slots)
        answer = self._ask(own, base, expected, others, evidence, step)

        called, waited = answer.utility.isfinite(), own["since_call"] + dt
        match = answer.match.clamp(0, 1).where(called, own["network_match"])
        at_base = answer.at_base.where(called, own["base_match"])
        distractor = answer.distractor.where(called, own["network_distractor"])
        gain, hold = ramp(match, 0, self.sure_above) * called, base.scores * base.seen
        box = _towards(expected, answer.boxes, gain * _CENTER_GAIN, gain * _SIZE_GAIN)
        overlap = iou(box, base.boxes)
        together = overlap > _TOGETHER
        pull = hold.square() * (together & called) * _ANCHOR
        box = confined(_towards(box, base.boxes, pull * 0, pull), step)

        # The network accepts most things of its target's kind, so it proves less after a gap.
        bar = self.sure_above + ramp(step.hidden, 0, _STALE) * max(_PAR - self.sure_above, 0)
        # And it needs par to leave a base filter that still has some hold.
        bar = bar.maximum(ramp(base.scores, *_SOME_HOLD) * ~together * _PAR)
        yielded = arbitration.yielded(box, base, others, own["belief"] * base.seen)
        claim = match * trust * (waited > 0) * (1 - yielded)
        # The base filter's score counts as far as the network accepts its place too.
        worth = (at_base * _DISTRACTOR).where(~together, at_base.clamp(max=_OUTLINE))
        rival = (hold * worth).maximum(bar)
        disputed = (overlap < _DISPUTE) | ~base.seen
        # Only `Hypotheses` is sure to have let its cues observe.
        asked = cheap if isinstance(self.base, Hypotheses) else Evidence((), (), step.frames)
        odds = arbitration.overrule_odds(asked, base, box, distractor, step.side)
        # Bad odds bring the network back from another object, but leave it its outline of this one.
        warrant = odds.clamp(min=0).where(together, odds) * _WARRANT
        advantage = (own["advantage"] + (claim - rival).minimum(warrant) * dt) * disputed
        overruled = called & (advantage > self.patience)
        beaten = (advantage < -self.patience) | (trust == 0)
        box = base.boxes.where(beaten[:, None], box)
        velocity = _velocity(own, box, expected, dt)

        leads = ~together & (advantage > 0)
        share = arbitration.share(self.lead, own["network_bias"], step.side)
        share = (share * trust).where(together, leads.float())
        shown_match = match.where(together | leads, at_base)
        accepted = 1 - trust * (1 - ramp(shown_match, 0, _PAR))
        shown = _towards(base.boxes, box, share, share)
        belief, leap = _belief(own, base, shown, shown_match, step)
        in_view = ramp(base.scores * accepted, 0).maximum(ramp(shown_match * trust, 0, _PAR))
        seen = (base.seen & (accepted > _DENIED)) | ((claim > bar) & (together | leads))
        new = own | {
            "base_box": box.where(overruled[:, None], base.boxes),
            "base_hidden": (own["base_hidden"] + dt) * ~(base.seen | overruled),
            "base_match": match.where(overruled, at_base),
            "network_box": box,
            "network_velocity": velocity,
            "network_match": at_base.where(beaten, match),
            "network_distractor": distractor,
            "leap": leap,
            "belief": belief,
            "since_call": waited * ~called,
            "advantage": advantage * ~(overruled | beaten),
        }
        corrected = self.base.correct(state, box, velocity, overruled)
        if isinstance(self.base, Hypotheses):
            # The network finds most things of this kind, and vouches only for one it recognises.
            vouched = ramp(match, *_RECOGNISED)
            corrected |= {n: state[n].lerp(corrected[n], vouched) for n in verification.LASTING}
        return corrected | cast(State, new), Estimate(
            shown,
            velocity.where(leads[:, None], base.velocities),
            base.covariances,
            belief * in_view,
            seen & (belief > _BELIEVED),
            (ramp(odds, 0, _PLAIN) * _RELEARN).where(overruled, base.learn.float()),
        )

    def correct(self, state: State, boxes: Tensor, velocities: Tensor, rows: Tensor) -> State:
        own, base = _split(state)
        places = {"base_box": boxes, "network_box": boxes, "network_velocity": velocities}
        fresh = {"base_hidden": 0.0, "advantage": 0.0, "since_call": -_REST}
        fresh |= {"base_match": 1.0, "network_match": 1.0, "leap": 0.0, "belief": 1.0}
        return (
            self.base.correct(base, boxes, velocities, rows)
            | own
            | {name: new.where(rows[:, None], state[name]) for name, new in places.items()}
            | {name: state[name].masked_fill(rows, value) for name, value in fresh.items()}
        )

    def rescale(self, state: State, boxes: Tensor, velocities: Tensor, factors: Tensor) -> State:
        (own, base), corners = _split(state), factors.repeat(1, 2)
        scales = {"base_box": corners, "network_box": corners, "network_velocity": factors}
        base = self.base.rescale(base, own["base_box"] * corners, velocities, factors)
        return base | own | {name: state[name] * scale for name, scale in scales.items()}

    def training_boxes(self, state: State, boxes: Tensor) -> Tensor:
        own, base = _split(state)
        return self.base.training_boxes(base, own["base_box"])

    def _ask(
        self,
        own: Lead,
        base: Estimate,
        expected: Tensor,
        others: Tensor,
        evidence: Evidence,
        step: Step,
    ) -> Reading:
        """Search around `expected` [T, 4], and around the base filter's box where that is far."""
        (cue, model), device = _network(evidence), expected.device
        overlap = iou(expected, base.boxes)
        settled = base.seen & (overlap > _DISPUTE) & (own["network_match"] > self.sure_above)
        weight = torch.full_like(overlap, _DOUBTFUL).masked_fill(settled, 1.0)
        waited = own["since_call"] + step.dt
        due = (waited > step.lost * ~base.seen * _REST) & (own["network_trust"] > 0)
        urgency = waited * weight.masked_fill(step.lost, _LOST) * due
        requests = torch.stack([urgency, urgency * (base.seen & (overlap < 0.1))], 1)
        calls = self.calls or (_CPU_CALLS if device.type == "cpu" else _GPU_CALLS)
        jobs, granted = grant(requests, step.frames, calls)
        table = Reading.blank(expected.repeat_interleave(2, 0)).packed()
        if device.type == "cpu":
            # Here it costs no wait to leave out the rows that only fill the batch.
            jobs, granted = jobs[granted], granted[granted]
        if len(jobs):
            rows = jobs // 2
            windows = torch.stack([expected, base.boxes], 1).flatten(0, 1)[jobs]
            some = cast(SiameseModel, {k: v[rows] for k, v in cast(State, model).items()})
            logits, cells = cue.search(some, step.frames[rows], windows)
            cells = around(centers(cells), sizes(cells) * own["network_bias"][rows, None])
            prior = responses.placement(cells, rows, expected, others[rows], base)
            matches = logits / own["first_logit"][rows, None]
            best = responses.best(matches, cells, prior, windows)
            same = ramp(iou(cells, base.boxes[rows, None]), 0.1, _DISPUTE)
            at_base = (matches * same).amax(1) * granted
            utility = best.utility.masked_fill(~granted, -torch.inf)
            distractor = responses.distractor(matches, cells, best.boxes)
            table[jobs] = Reading(utility, best.match, at_base, distractor, best.boxes).packed()
        near, far = table[0::2], table[1::2]
        first, second = Reading.unpacked(near), Reading.unpacked(far)
        won = Reading.unpacked(near.where((first.utility >= second.utility)[:, None], far))
        boxes = won.boxes.where(won.utility[:, None].isfinite(), expected)
        # A far box that the budget left out has not been denied.
        unasked = (requests[:, 1] > 0) & second.utility.isinf()
        at_base = first.at_base.maximum(second.at_base).clamp(0, 1)
        return won._replace(boxes=boxes, at_base=at_base.where(~unasked, own["base_match"]))


def _network(evidence: Evidence) -> tuple[Siamese, SiameseModel]:
    found = [(cue, model) for cue, model in evidence if isinstance(cue, Siamese)]
    if len(found) != 1 or all(cue.costly for cue in evidence.cues):
        names = ", ".join(type(cue).__name__ for cue in evidence.cues)
        raise InputError(f"Fusion cannot work with cues=[{names}]; give one Siamese and others")
    return found[0]


@contextmanager
def _cheap(evidence: Evidence) -> Iterator[Evidence]:
    """Lend the base filter its cues, and keep what they observe for when they learn."""
    cheap = evidence.cheap()
    yield cheap
    observed = iter(cheap.models)
    evidence.models = [model if cue.costly else next(observed) for cue, model in evidence]


def _split(state: State) -> tuple[Lead, State]:
    own = {name: state[name] for name in Lead.__required_keys__}
    return cast(Lead, own), {name: value for name, value in state.items() if name not in own}


def _as_base_sees(step: Step, own: Lead) -> Step:
    return replace(step, boxes=own["base_box"], hidden=own["base_hidden"])


def _carried(own: Lead, base: Estimate, step: Step) -> Tensor:
    """Return the network's boxes [T, 4], moved and scaled as the base filter's, if it has hold."""
    box, before = own["network_box"], own["base_box"]
    move = centers(base.boxes) - centers(before)
    holds = (iou(box, before) > _TOGETHER) & (move.norm(dim=1) < step.side * _JUMP)
    move = move.where(holds[:, None], own["network_velocity"] * step.dt[:, None])
    growth = (sizes(base.boxes) / sizes(before)).clamp(1 / _GROWTH, _GROWTH)
    growth = growth.where(holds[:, None], 1.0)
    return confined(around(centers(box) + move, sizes(box) * growth), step)


def _belief(
    own: Lead, base: Estimate, shown: Tensor, match: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    """Return [T] each: the probability that a box of `shown` [T, 4] is right, and its `leap`."""
    expected = centers(step.boxes) + base.velocities * step.dt[:, None]
    kept = own["leap"] * (ramp(match, *_RECOGNISED) * step.dt / -_RECOVERY).exp()
    leap = kept.maximum(verification.leap(shown, expected, step))
    score = base.scores.clamp(_UNSURE, 1 - _UNSURE)
    odds = _ODDS + (score / (1 - score)).log() * _BASE + match * own["first_logit"] * _NETWORK
    odds = odds + verification.at_border(shown, step) * _BORDER + leap * _LEAP
    return base.scores.lerp(logistic(odds), own["network_trust"]), leap


def _velocity(own: Lead, box: Tensor, expected: Tensor, dt: Tensor) -> Tensor:
    """Return [T, 2]: the network's velocity after a move to `box` [T, 4]. A leap does not count."""
    velocity, moved = own["network_velocity"], centers(box) - centers(own["network_box"])
    return smoothed(velocity, moved, dt).where((iou(box, expected) > 0.1)[:, None], velocity)


def _towards(start: Tensor, end: Tensor, of_center: Tensor, of_size: Tensor) -> Tensor:
    """Move boxes [T, 4] by shares [T] of the way in their centre and in their log size."""
    center, size = centers(start), sizes(start)
    growth = ((sizes(end) / size).log() * of_size[:, None]).exp()
    return around(center + (centers(end) - center) * of_center[:, None], size * growth)

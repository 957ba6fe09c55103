"""How far `Fusion` believes its network over its base filter."""

import math
from typing import NamedTuple

from torch import Tensor

from gputrack.cues.base import Cue
from gputrack.cues.correlation import Correlation
from gputrack.cues.ratio import log_ratio
from gputrack.cues.surroundings import Surroundings
from gputrack.filters.base import Estimate, Evidence, Step
from gputrack.filters.network_track import DISPUTE, Lead, Measurement
from gputrack.filters.soft import ramp
from gputrack.ops.boxes import iou

PAR = 0.6
"""The network's match for an ordinary later view."""

# Against a sure base filter, the network needs this many times the match at that filter's box to
# move to another object, but only this match to change the outline.
_MARGIN, _OUTLINE = 1.7, 0.5
# The base filter's scores between which it begins to have a hold on its target.
_SOME_HOLD = 0.1, 0.3
# After this many seconds out of view, a match must be at par to bring a target back.
_STALE = 1.0
# A match stands alone if the base filter's box and every other object get under this share of it.
_ALONE = 0.5
# Such a match keeps the network's box in place from this share of a sure one.
_FAINT = 0.8
# A window holds no other object of the target's kind if the rest of it matches worse than this.
_EMPTY = -0.1
# The network's lead in match counts for at most this times the log-odds that overruling pays.
_WARRANT = 0.2
# The log-odds that overruling pays over the next six seconds: a logistic regression on real
# footage, on which the base filter was never overruled. Its terms are the correlation filter's
# match at the base filter's box, the colours' match at the network's, the network's best match on
# another object, and the logarithm of the target's side in pixels.
_ODDS, _TEMPLATE, _COLORS, _DISTRACTOR, _SIDE = -3.45, -2.05, 1.75, -2.4, 0.6
# A cue's match counts up to this many times its usual one.
_BEST = 1.3
# Another target has a hold on the network's box from this IoU, and in full from that one.
_HELD = 0.2, 0.5
# The network's log-odds in the reported box fall by this slope with its bias in log size, from the
# usual one. They rise by `_SIDE` with the log side, from the usual one up to the largest.
_BIASED, _USUAL_BIAS = 8.0, 0.07
_USUAL_SIDE, _LARGEST_SIDE = 50.0, 80.0


class Rules(NamedTuple):
    """The settings of `Fusion` that bear on a dispute."""

    sure_above: float
    patience: float


class Verdict(NamedTuple):
    """How the network stands against the base filter after a step: [T] each."""

    found: Tensor  # bool: its match is enough to say that the target is in view
    leads: Tensor  # bool: it is ahead and on another object, and its box is reported
    won: Tensor  # bool: the base filter moves to its box
    beaten: Tensor  # bool: it moves to the base filter's
    advantage: Tensor  # its lead in match, summed over a dispute that goes on
    odds: Tensor  # the log-odds that overruling pays


def settle(
    rules: Rules,
    own: Lead,
    network: Measurement,
    base: Estimate,
    others: Tensor,
    cheap: Evidence,
    step: Step,
) -> Verdict:
    """Sum the network's lead while the two disagree, until one has won.

    `others` [T, K] are each target's neighbours, and `cheap` is as for `overrule_odds`.
    """
    together, trust = network.together, own["network_trust"]
    # The network accepts most things of its target's kind, so it proves less after a gap.
    bar = rules.sure_above + ramp(step.hidden, 0, _STALE) * max(PAR - rules.sure_above, 0)
    # And it needs par to leave a base filter that still has some hold.
    bar = bar.maximum(ramp(base.scores, *_SOME_HOLD) * ~together * PAR)
    yielded = _yielded(network.boxes, base, others, own["belief"] * base.seen)
    claim = network.match * trust * (own["since_call"] + step.dt > 0) * (1 - yielded)
    # The base filter's score counts as far as the network accepts its place too.
    worth = (network.at_base * _MARGIN).where(~together, network.at_base.clamp(max=_OUTLINE))
    rival = (base.scores * base.seen * worth).maximum(bar)
    odds = overrule_odds(cheap, base, network.boxes, network.distractor, step.side)
    # Bad odds bring the network back from another object, but leave it its outline of this one.
    warrant = odds.clamp(min=0).where(together, odds) * _WARRANT
    disputed = (network.overlap < DISPUTE) | ~base.seen
    gain = (claim - rival).minimum(warrant) * step.dt
    # Too weak to overrule is not wrong: a lone match outlasts a base filter that sees nothing.
    alone = network.at_base.maximum(network.distractor) < claim * _ALONE
    holds = ~base.seen & alone & (claim > rules.sure_above * _FAINT)
    held = own["advantage"].clamp(min=0) + gain.clamp(min=0)
    advantage = held.where(holds, own["advantage"] + gain) * disputed
    won = network.called & (advantage > rules.patience)
    beaten = (advantage < -rules.patience) | (trust == 0)
    # In a crowd, a match under par is more often a stranger than the coasting box is wrong.
    reported = won | (claim > PAR) | (network.distractor < _EMPTY)
    leads = ~together & (holds | (advantage > 0)) & reported
    return Verdict(claim > bar, leads, won, beaten, advantage * ~(won | beaten), odds)


def share(lead: float, bias: Tensor, side: Tensor) -> Tensor:
    """Return [T]: the network's share in the reported box, which is `lead` for a usual target.

    It is less where the factors `bias` [T, 2] show that the network outlines something other than
    the user's box, and for a `side` [T] of few pixels, which its window magnifies to a blur.
    """
    sharp = (side.clamp(max=_LARGEST_SIDE).log() - math.log(_USUAL_SIDE)) * _SIDE
    weight = lead * (sharp - (bias.log().abs().sum(1) - _USUAL_BIAS) * _BIASED).exp()
    return weight / (weight + (1 - lead))


def overrule_odds(
    cheap: Evidence, base: Estimate, boxes: Tensor, distractor: Tensor, side: Tensor
) -> Tensor:
    """Return [T]: the log-odds that the base filter does better if it moves to the network's box.

    Args:
        cheap: Cues that have observed this step. Without a `Correlation`, the base filter's score
            stands in for its match, and without `Surroundings` the colours count as usual.
        base: The base filter's estimate.
        boxes: [T, 4]: the network's.
        distractor: [T]: the network's best match on another object in the same window.
        side: [T]: the targets' mean sides in pixels.
    """
    template = _match(cheap, Correlation, base.boxes, base.scores)
    colors = _match(cheap, Surroundings, boxes, side.new_ones(()))
    odds = _ODDS + template * _TEMPLATE + colors * _COLORS
    return odds + distractor * _DISTRACTOR + side.log() * _SIDE


def _yielded(boxes: Tensor, base: Estimate, others: Tensor, held: Tensor) -> Tensor:
    """Return [T] in 0..1: how far one of the `others` [T, K] is surer of the network's `boxes`.

    `held` [T] is the probability that each target's own box is on it.
    """
    surer = ramp(held[others] - held[:, None], 0)
    return ramp((iou(boxes[:, None], base.boxes[others]) * surer).amax(1), *_HELD)


def _match(cheap: Evidence, kind: type[Cue], boxes: Tensor, otherwise: Tensor) -> Tensor:
    """Boxes [T, 4] -> [T]: their match by the first cue of a `kind`, as a share of the usual."""
    for cue, model in cheap:
        if isinstance(cue, kind):
            score = cue.score(model, cheap.frames, boxes[:, None])[:, 0]
            return log_ratio(score, cue.sharpness).exp().clamp(max=_BEST)
    return otherwise

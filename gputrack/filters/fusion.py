"""A filter that joins a Siamese network with another filter and its cues.

Each keeps a box of its own, so that neither teaches the other its mistakes. The base filter
supplies the motion between the network's calls, and tells a target from a distractor. The network
supplies the outline, and holds on through changes of pose.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import cast

from torch import Tensor

from gputrack.base import limits
from gputrack.base.errors import InputError, check_count
from gputrack.base.parts import State, number
from gputrack.cues.siamese import Siamese, SiameseModel
from gputrack.filters import arbitration, exclusion, network_track, queries, verification
from gputrack.filters.arbitration import PAR, Verdict
from gputrack.filters.base import Estimate, Evidence, Filter, Step
from gputrack.filters.hypotheses import Hypotheses
from gputrack.filters.network_track import Lead, Measurement
from gputrack.filters.soft import log_odds, logistic, ramp
from gputrack.ops.boxes import centers

# Under this share of par, the network denies that the base filter's box shows the target.
_DENIED = 0.2
# An overruled base filter's cues learn this many views' worth, in full from these log-odds on.
# What they learn from a stranger keeps them from finding their own target again.
_RELEARN, _PLAIN = 10.0, 2.0
# The log-odds that the box is on its target: a logistic regression on real footage, of the base
# filter's log-odds, the network's, the nearness of the frame's edge, and the greatest leap.
_ODDS, _BASE, _NETWORK, _BORDER, _LEAP = 0.55, 0.28, 0.29, -3.2, -5.1
# Between these matches the network begins to tell its own target from others of its kind, and
# over so many seconds of that, a leap is forgiven.
_RECOGNISED, _RECOVERY = (0.7, 1.0), 1.0
# Under this probability that it is on its target, a box is not visible.
_BELIEVED = 0.55


@dataclass(frozen=True, kw_only=True)
class Fusion(Filter[State, State]):
    """Runs `base` on the cheap cues, and the recipe's `Siamese` cue within a budget.

    Args:
        base: Any other filter. It runs as it would alone, until the network overrules it.
        calls: The most windows that the network searches in one step of one stream. By default
            22 on a CPU and 256 on a GPU. Doubtful targets go first, and the rest take turns.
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
        own = network_track.at_start(cue, model, evidence.frames, boxes)
        return self.base.start(evidence.cheap(), boxes) | own

    def step(self, state: State, evidence: Evidence, step: Step) -> tuple[State, Estimate]:
        """Let the base filter measure, ask the network, and settle between the two."""
        own, state = _split(state)
        # A detector on every frame does the network's job better, so the base filter goes alone.
        trust = own["network_trust"]
        own = own | {"network_trust": trust * ~step.detector_led}
        with _cheap(evidence) as cheap:
            state, base = self.base.step(state, cheap, _as_base_sees(step, own))
        expected = network_track.carried(own, base, step)
        others = exclusion.nearest(centers(expected), step.frames.slots)
        requests = queries.priorities(own, base, expected, self.sure_above, step)
        cue, model = _network(evidence)
        reading = queries.ask(cue, model, requests, self.calls, own, base, expected, others, step)
        network = network_track.updated(own, reading, expected, base, self.sure_above, step)

        # Only `Hypotheses` is sure to have let its cues observe.
        asked = cheap if isinstance(self.base, Hypotheses) else Evidence((), (), step.frames)
        rules = arbitration.Rules(self.sure_above, self.patience)
        verdict = arbitration.settle(rules, own, network, base, others, asked, step)
        network = network._replace(boxes=base.boxes.where(verdict.beaten[:, None], network.boxes))
        new, estimate = self._concluded(own, network, verdict, base, expected, step)

        corrected = self.base.correct(state, network.boxes, new["network_velocity"], verdict.won)
        if isinstance(self.base, Hypotheses):
            # The network finds most things of this kind, and vouches only for one it recognises.
            vouched = ramp(network.match, *_RECOGNISED)
            corrected |= {n: state[n].lerp(corrected[n], vouched) for n in verification.LASTING}
        return corrected | cast(State, new) | {"network_trust": trust}, estimate

    def correct(self, state: State, boxes: Tensor, velocities: Tensor, rows: Tensor) -> State:
        own, base = _split(state)
        places = {"base_box": boxes, "network_box": boxes, "network_velocity": velocities}
        fresh = {"base_hidden": 0.0, "advantage": 0.0, "since_call": -queries.REST}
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

    def _concluded(
        self,
        own: Lead,
        network: Measurement,
        verdict: Verdict,
        base: Estimate,
        expected: Tensor,
        step: Step,
    ) -> tuple[Lead, Estimate]:
        """Choose the box to report, and rate it. The network's was `expected` [T, 4]."""
        trust, together, leads = own["network_trust"], network.together, verdict.leads
        share = arbitration.share(self.lead, own["network_bias"], step.side)
        share = (share * trust).where(together, leads.float())
        shown = network_track.towards(base.boxes, network.boxes, share, share)
        match = network.match.where(together | leads, network.at_base)
        accepted = 1 - trust * (1 - ramp(match, 0, PAR))
        belief, leap = _belief(own, base, shown, match, step)
        in_view = ramp(base.scores * accepted, 0).maximum(ramp(match * trust, 0, PAR))
        seen = (base.seen & (accepted > _DENIED)) | (verdict.found & (together | leads))
        velocity = network_track.velocity(own, network.boxes, expected, step.dt)
        new = own | {
            "base_box": network.boxes.where(verdict.won[:, None], base.boxes),
            "base_hidden": (own["base_hidden"] + step.dt) * ~(base.seen | verdict.won),
            "base_match": network.match.where(verdict.won, network.at_base),
            "network_box": network.boxes,
            "network_velocity": velocity,
            "network_match": network.at_base.where(verdict.beaten, network.match),
            "network_distractor": network.distractor,
            "leap": leap,
            "belief": belief,
            "since_call": (own["since_call"] + step.dt) * ~network.called,
            "advantage": verdict.advantage,
        }
        heard = trust > 0
        return new, Estimate(
            shown.where(heard[:, None], base.boxes),
            velocity.where(leads[:, None], base.velocities),
            base.covariances,
            (belief * in_view).where(heard, base.scores),
            (seen & (belief > _BELIEVED)).where(heard, base.seen),
            (ramp(verdict.odds, 0, _PLAIN) * _RELEARN).where(verdict.won, base.learn.float()),
        )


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


def _belief(
    own: Lead, base: Estimate, shown: Tensor, match: Tensor, step: Step
) -> tuple[Tensor, Tensor]:
    """Return [T] each: the probability that a box of `shown` [T, 4] is right, and its `leap`."""
    expected = centers(step.boxes) + base.velocities * step.dt[:, None]
    kept = own["leap"] * (ramp(match, *_RECOGNISED) * step.dt / -_RECOVERY).exp()
    leap = kept.maximum(verification.leap(shown, expected, step))
    odds = _ODDS + log_odds(base.scores) * _BASE + match * own["first_logit"] * _NETWORK
    odds = odds + verification.at_border(shown, step) * _BORDER + leap * _LEAP
    return base.scores.lerp(logistic(odds), own["network_trust"]), leap

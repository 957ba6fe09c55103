"""One time step of all targets: predict, measure, associate, update, learn."""

from typing import NamedTuple

from torch import Tensor

from gputrack.association.matching import Matches, all_unmatched, associate
from gputrack.base.records import replace
from gputrack.cues.base import NOMINAL_FPS
from gputrack.cues.guard import guarded
from gputrack.filters.base import Evidence, Step
from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle import ends, identities, members, status
from gputrack.lifecycle.checks import check_columns
from gputrack.lifecycle.matches import apply_matches
from gputrack.lifecycle.members import Member
from gputrack.methods.recipe import Recipe
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.state.detections import DetectorRun
from gputrack.state.table import Table
from gputrack.state.targets import Targets

# After a long gap, one view still counts for no more than this many.
_MOST_LEARNING = 4.0


class Found(NamedTuple):
    """What one tracker has made of a step."""

    member: Member
    step: Step
    evidence: Evidence  # its cues, with what they have observed
    amount: Tensor  # [T]: how much they may learn from this view


def advance(
    recipe: Recipe, table: Table, batch: FrameBatch, run: DetectorRun | None, seed: int
) -> Table:
    """Step the targets whose streams have a new frame; the others stay as they are."""
    rules, rows = recipe.lifecycle, batch.holds(table.streams)
    if run is not None:
        table = replace(table, galleries=identities.current(rules, table, run.embeddings))
    if not rows.any():
        if run is None:
            return table
        outcome = all_unmatched(rules, table.galleries, batch, run)
        return identities.admit(recipe, table, batch, run, outcome, seed)
    live, matches = table.keep(rows), None
    targets = Targets.of(live.columns, len(recipe.cues))
    dt = batch.elapsed(frames := batch.frames(targets.streams))

    found = [measure(member, frames, dt) for member in members.split(recipe, targets)]
    targets = members.voted(recipe, [each.member for each in found], targets, found[0].step)
    if run is not None:
        expiring = ends.expiring(rules, targets.bare(), frames.sizes)
        matches = associate(rules, targets, live, found[0].evidence, batch, run, expiring)
        targets, found = update(recipe, targets, found, matches)
    targets = replace(targets, status=status.of(rules, targets))
    # While the detector misses a target, its box may well be on whatever hides it.
    columns = members.joined([learn(each, targets.credible) for each in found], targets).columns()

    if not recipe.built_in:
        check_columns(recipe, columns, live.columns)
    table = table.put(rows, columns)
    if run is None or matches is None:
        return table
    table = ends.retire(table, rows, matches)
    return identities.admit(recipe, table, batch, run, matches.outcome, seed)


def measure(member: Member, frames: Frames, dt: Tensor) -> Found:
    """Let one tracker predict its targets `dt` [T] seconds on, and find them by its cues."""
    parts, targets = member
    step = Step.of(targets, frames, dt)
    evidence = Evidence(guarded(parts.cues), targets.models, frames)
    state, estimate = parts.filter.step(targets.filter, evidence, step)
    hidden, since_match, amount = _timed(
        step.dt, step.hidden, targets.since_match, estimate.seen, estimate.learn
    )
    targets = replace(
        targets,
        filter=state,
        ages=step.noise.age,
        boxes=estimate.boxes,
        velocities=estimate.velocities,
        covariances=estimate.covariances,
        scores=estimate.scores,
        hidden=hidden,
        since_match=since_match,
    )
    return Found(Member(parts, targets), step, evidence, amount)


@fused
def _timed(
    dt: Tensor, hidden: Tensor, since_match: Tensor, seen: Tensor, learn: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    views = (dt * NOMINAL_FPS).clamp(max=_MOST_LEARNING)
    return (hidden + dt).masked_fill(seen, 0.0), since_match + dt, views * learn


def update(
    recipe: Recipe, targets: Targets, found: list[Found], matches: Matches
) -> tuple[Targets, list[Found]]:
    """Correct the reported targets, and each tracker's own, by their matched detections."""
    rules, matched = recipe.lifecycle, matches.matched
    # A match vouches for the frames since the last one, up to a second of them.
    refresh = targets.since_match.clamp(max=1) * (NOMINAL_FPS * rules.refresh)
    targets = apply_matches(rules, targets, matches)
    targets, placed = members.at_matches(recipe, [each.member for each in found], targets, matched)
    corrected = []
    for each, (parts, own) in zip(found, placed, strict=True):
        state = parts.filter.correct(own.filter, own.boxes, targets.velocities, matched)
        member = Member(parts, replace(own, filter=state))
        corrected.append(each._replace(member=member, amount=refresh.where(matched, each.amount)))
    return targets, corrected


def learn(found: Found, credible: Tensor) -> Member:
    """Adapt one tracker's cues to its final boxes, where bool `credible` [T] is true."""
    (parts, targets), evidence, amount = found.member, found.evidence, found.amount * credible
    boxes = parts.filter.training_boxes(targets.filter, targets.boxes)
    models = [cue.adapt(model, evidence.frames, boxes, amount) for cue, model in evidence]
    return Member(parts, replace(targets, models=models))

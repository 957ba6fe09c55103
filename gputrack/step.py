"""One time step of all targets: predict, measure, associate, update, learn."""

from typing import Any

from torch import Tensor

from gputrack.association.matching import Matches, all_unmatched, associate
from gputrack.base.records import replace
from gputrack.cues.base import NOMINAL_FPS
from gputrack.cues.guard import guarded
from gputrack.filters.base import Evidence, Step
from gputrack.inputs.batch import FrameBatch
from gputrack.lifecycle import ends, identities, status
from gputrack.lifecycle.checks import check_columns
from gputrack.lifecycle.matches import apply_matches
from gputrack.methods.recipe import Recipe
from gputrack.ops.fusing import fused
from gputrack.state.detections import DetectorRun
from gputrack.state.table import Table
from gputrack.state.targets import Targets

# After a long gap, one view still counts for no more than this many.
_MOST_LEARNING = 4.0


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
    step = Step.of(targets, frames := batch.frames(targets.streams), batch.elapsed(frames))
    evidence = Evidence(guarded(recipe.cues), targets.models, frames)

    prediction = predict(recipe, targets, evidence, step)
    targets, amount = measure(recipe, targets, prediction, evidence, step)
    if run is not None:
        expiring = ends.expiring(rules, targets.bare(), frames.sizes)
        matches = associate(rules, targets, live, evidence, batch, run, expiring)
    targets, amount = update(recipe, targets, matches, amount)
    columns = learn(recipe, targets, evidence, amount).columns()

    if not recipe.built_in:
        check_columns(recipe, columns, live.columns)
    table = table.put(rows, columns)
    if run is None or matches is None:
        return table
    table = ends.retire(table, rows, matches)
    return identities.admit(recipe, table, batch, run, matches.outcome, seed)


def predict(recipe: Recipe, targets: Targets, evidence: Evidence, step: Step) -> Any:
    """Let the motion model carry the filter's state to the time of the new frame."""
    if not recipe.filter.phased:
        return targets.filter
    return recipe.filter.predict(targets.filter, evidence, step)


def measure(
    recipe: Recipe, targets: Targets, prediction: Any, evidence: Evidence, step: Step
) -> tuple[Targets, Tensor]:
    """Find the targets by their cues. Also return [T]: how much the cues may learn from that."""
    find = recipe.filter.measure if recipe.filter.phased else recipe.filter.step
    state, estimate = find(prediction, evidence, step)
    hidden, since_match, amount = _timed(
        step.dt, step.hidden, targets.since_match, estimate.seen, estimate.learn
    )
    return replace(
        targets,
        filter=state,
        ages=step.noise.age,
        boxes=estimate.boxes,
        velocities=estimate.velocities,
        covariances=estimate.covariances,
        scores=estimate.scores,
        hidden=hidden,
        since_match=since_match,
    ), amount


@fused
def _timed(
    dt: Tensor, hidden: Tensor, since_match: Tensor, seen: Tensor, learn: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    views = (dt * NOMINAL_FPS).clamp(max=_MOST_LEARNING)
    return (hidden + dt).masked_fill(seen, 0.0), since_match + dt, views * learn


def update(
    recipe: Recipe, targets: Targets, matches: Matches | None, amount: Tensor
) -> tuple[Targets, Tensor]:
    """Correct the targets by their matched detections, if any, and set their status."""
    rules = recipe.lifecycle
    if matches is not None:
        # A match vouches for the frames since the last one, up to a second of them.
        refresh = targets.since_match.clamp(max=1) * (NOMINAL_FPS * rules.refresh)
        targets, matched = apply_matches(rules, targets, matches), matches.matched
        state = recipe.filter.correct(targets.filter, targets.boxes, targets.velocities, matched)
        targets, amount = replace(targets, filter=state), refresh.where(matched, amount)
    # While the detector misses a target, its box may well be on whatever hides it.
    return replace(targets, status=status.of(rules, targets)), amount * targets.credible


def learn(recipe: Recipe, targets: Targets, evidence: Evidence, amount: Tensor) -> Targets:
    """Adapt each cue's model to the final boxes, by `amount` [T]."""
    boxes = recipe.filter.training_boxes(targets.filter, targets.boxes)
    models = [cue.adapt(model, evidence.frames, boxes, amount) for cue, model in evidence]
    return replace(targets, models=models)

"""The trackers of a recipe, the main one and its backups, each with its own view of the targets.

With an ensemble, `Targets.members` holds the vote's `History`, and for member k, of which the main
tracker is 0, "<k>.boxes" and "<k>.hidden". A backup's "<k>.filter.*" and "<k>.cue<i>.*" are there
too. Without one it is empty, and the main tracker's view is the reported one.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from gputrack.base.parts import State
from gputrack.base.records import replace
from gputrack.cues.guard import guarded
from gputrack.filters.base import Evidence, Step
from gputrack.filters.ensemble import Backup, Ensemble, History, Report, resized
from gputrack.lifecycle import status
from gputrack.ops.frames import Frames
from gputrack.ops.fusing import fused
from gputrack.ops.tensors import per_target
from gputrack.state.table import prefixed, section
from gputrack.state.targets import Targets, part_columns

if TYPE_CHECKING:
    from gputrack.methods.recipe import Recipe


class Member(NamedTuple):
    """One tracker: a filter and cues, and the targets as they would be if it ran alone."""

    parts: "Recipe | Backup"
    targets: Targets


def start(ensemble: Ensemble | None, frames: Frames, boxes: Tensor) -> State:
    """Return `Targets.members` for new targets in `boxes` [T, 4]."""
    if ensemble is None:
        return {}
    zero = torch.zeros_like(boxes[:, 0])
    state = ensemble.at_start(boxes)._asdict() | {"0.boxes": boxes, "0.hidden": zero}
    for k, backup in enumerate(ensemble.backups, 1):
        own, cues = resized(boxes, backup.scale), guarded(backup.cues)
        models = [cue.start(frames, own) for cue in cues]
        columns = part_columns(backup.filter.start(Evidence(cues, models, frames), own), models)
        state |= prefixed(columns | {"boxes": own, "hidden": zero}, str(k))
    return state


def split(recipe: "Recipe", targets: Targets) -> list[Member]:
    """Return the main tracker, and then each backup."""
    if recipe.ensemble is None:
        return [Member(recipe, targets)]
    state, members = targets.members, []
    trackers: tuple[Recipe | Backup, ...] = recipe, *recipe.backups
    for k, parts in enumerate(trackers):
        own = replace(targets, boxes=state[f"{k}.boxes"], hidden=state[f"{k}.hidden"])
        if k:
            models = [section(state, f"{k}.cue{i}") for i in range(len(parts.cues))]
            own = replace(own, filter=section(state, f"{k}.filter"), models=models)
        members.append(Member(parts, replace(own, status=status.of(recipe.lifecycle, own))))
    return members


def voted(recipe: "Recipe", members: Sequence[Member], before: Targets, step: Step) -> Targets:
    """Return the targets as they are reported, once the members have measured them in `step`."""
    main = members[0].targets
    if recipe.ensemble is None:
        return main
    reports = [Report._make(getattr(own, name) for name in Report._fields) for _, own in members]
    old = History._make(before.members[name] for name in History._fields)
    report, history = recipe.ensemble.vote(reports, old, before.hidden, step)
    return replace(main, **report._asdict(), members=history._asdict())


def at_matches(
    recipe: "Recipe", members: Sequence[Member], targets: Targets, matched: Tensor
) -> tuple[Targets, list[Member]]:
    """Give every member the reported box of `targets`, where bool `matched` [T] is true."""
    if recipe.ensemble is None:
        return targets, [Member(recipe, targets)]
    moved = []
    for parts, own in members:
        scale = parts.scale if isinstance(parts, Backup) else 1.0
        boxes, hidden = _at_match(own.boxes, own.hidden, targets.boxes, matched, scale)
        moved.append(Member(parts, replace(own, boxes=boxes, hidden=hidden)))
    history = {k: v.masked_fill(per_target(matched, v), 1.0) for k, v in targets.members.items()}
    return replace(targets, members=history), moved


def joined(members: Sequence[Member], targets: Targets) -> Targets:
    """Undo `split`: put what each member knows back into the reported `targets`."""
    main, state = members[0].targets, dict(targets.members)
    if len(members) > 1:
        for k, (_, own) in enumerate(members):
            columns = part_columns(own.filter, own.models) if k else {}
            state |= prefixed(columns | {"boxes": own.boxes, "hidden": own.hidden}, str(k))
    return replace(targets, filter=main.filter, models=main.models, members=state)


@fused
def _at_match(
    boxes: Tensor, hidden: Tensor, found: Tensor, matched: Tensor, scale: float
) -> tuple[Tensor, Tensor]:
    # Scaling by 1 would round the box.
    found = found if scale == 1 else resized(found, scale)
    return found.where(matched[:, None], boxes), hidden.masked_fill(matched, 0.0)

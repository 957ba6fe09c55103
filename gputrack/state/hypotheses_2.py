"""The columns that `Hypotheses` and the cues of `hybrid` and `fast` have gained since version 1."""

from gputrack.base.parts import State

_BELIEF = ("recent", "risk", "identity", "mask_odds")
_FILTER = ("margins", "least_cover", "truncated", "overhang", *_BELIEF)
_FOREGROUND = ("background", "pan", "odds", "vividness", "coverage", "presence", "distractor")


def completed(columns: State, pattern: State) -> State:
    """Add those of them that `pattern`, the columns of one new target, has and `columns` lacks.

    The first view is not to be had any more. The colours and the descriptor as they were saved
    stand in for it. The pattern's first view was blank, so a target that takes its measures from
    there is never outlined by its mask, nor searched for by colour.
    """
    if not {"filter.weak_for", "boxes", "hidden", "descriptors"} <= columns.keys():
        return columns
    boxes, descriptors = columns["boxes"], columns["descriptors"]
    names = [f"filter.{n}" for n in _FILTER] + [f"cue1.{n}" for n in _FOREGROUND] + ["cue3.usual"]
    new = {n: pattern[n].expand(len(boxes), *pattern[n].shape[1:]) for n in names if n in pattern}
    new |= {"filter.box": boxes, "filter.hidden_for": columns["hidden"], "cue1.window": boxes}
    new |= {"cue3.first": descriptors, "cue3.gallery": descriptors}
    if "cue1.background" in new and "cue1.colors" in columns:
        new |= {"cue1.background": new["cue1.background"] * 0}
        new |= {"cue1.first": columns["cue1.colors"][:, 0]}
    return {name: value.contiguous() for name, value in new.items() if name in pattern} | columns

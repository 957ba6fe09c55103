"""Timestamps in any of the accepted forms -> each stream's time step."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from numbers import Real
from typing import Any

from gputrack.base.errors import InputError
from gputrack.base.records import replace
from gputrack.state.streams import Cadence
from gputrack.state.table import Table

# A camera may sleep for a day, and no motion model is asked to extrapolate over that.
_SHORTEST, _LONGEST = 1e-6, 60.0
# A step under this share of the period is within a bunch. Twice the expected rate is believed.
_BUNCHED = 0.45
# Short steps that go on for this many periods, or this many frames, are a faster camera.
_PATIENCE, _LARGEST_BUNCH = 4, 256
# The steps over which the period is averaged, and the share of the lead that outlasts an even one.
_MEMORY, _FADE = 30, 0.95


def tick(
    timestamp: Any, count: int, present: Sequence[int], table: Table, fps: float
) -> tuple[tuple[float, ...], Table]:
    """Return the time step of each `present` stream, and `table` with the new clocks.

    `timestamp` is None, one time for all `count` streams, or one time or None for each.
    """
    if hasattr(timestamp, "tolist") and getattr(timestamp.dtype, "kind", "") not in ("m", "M"):
        timestamp = timestamp.tolist()
    several = isinstance(timestamp, list | tuple)
    if several and len(timestamp) != count:
        raise InputError(
            f"timestamp has {len(timestamp)} entries for {count} streams; "
            "give one for each, or one number for all"
        )
    steps, clocks, cadences = [], dict(table.clocks), dict(table.cadences)
    for stream in present:
        given, last = timestamp[stream] if several else timestamp, clocks.get(stream)
        cadence = cadences.get(stream) or Cadence(1 / fps)
        step = 1 / (cadence.fps or fps)
        if given is None:
            clocks[stream] = 0.0 if last is None else last + step
            steps.append(step)
            continue
        now = clocks[stream] = _seconds(given)
        if last is not None and now < last:
            raise InputError(
                f"timestamp={now!r} runs backwards: stream {stream} is at {last!r} s; give frames "
                f"in order, or call remove_stream({stream}) before a new video"
            )
        if last is not None:
            step, cadences[stream] = even_out(min(now - last, _LONGEST), cadence, step)
        steps.append(step)
    table = replace(table, clocks=clocks, cadences=cadences)
    return tuple(min(max(step, _SHORTEST), _LONGEST) for step in steps), table


def even_out(advance: float, cadence: Cadence, stated: float) -> tuple[float, Cadence]:
    """Turn a timestamp's advance into a time step, as a jitter buffer does but with no delay.

    Frames that are stamped on arrival, or by a coarse clock, come in bunches with gaps between.
    Each frame of a bunch counts as one period, and the time so lent is taken out of later gaps.
    Where there are no bunches, the step is the advance itself.

    Args:
        advance: Seconds since the stream's last stamp.
        cadence: What its earlier stamps showed.
        stated: The period by the stated rate. A step near it is always believed.

    Returns:
        The step in seconds, and the new cadence.
    """
    period, frames, gap, bunched, spent, lead, fps = cadence
    expected = min(period, stated)
    if advance < _BUNCHED * expected:
        bunched, spent = bunched + 1, spent + advance
        # After a stall, the frames that were held up may take a while to come through.
        lasting = spent > max(_PATIENCE * expected, gap / 2) or bunched > _LARGEST_BUNCH
        if lasting and spent >= bunched * _SHORTEST:
            period = spent / bunched
            return period, Cadence(period, min(bunched, _MEMORY), advance, fps=fps)
        return period, cadence._replace(bunched=bunched, spent=spent)

    # A bunch was taken in the gap before it or in the one after it, and either gap may also hide a
    # pause. Of the two periods that follow, the one nearer to the known period is trusted.
    before, after = ((side + spent) / (bunched + 1) for side in (gap, advance))
    measured = sorted((before, after, period))[1] if frames else after
    period += (measured - period) * (bunched + 1) / (frames + bunched + 1)
    lead = min(max(lead + bunched * period - spent, 0.0), _LONGEST)
    repaid = min(lead, max(advance - period, 0.0))
    lead = (lead - repaid) * (1.0 if bunched else _FADE)
    frames, lead = min(frames + bunched + 1, _MEMORY), lead * (lead > _SHORTEST)
    return advance - repaid, Cadence(period, frames, advance, lead=lead, fps=fps)


def _seconds(value: Any) -> float:
    if isinstance(value, datetime):
        return value.timestamp()
    if isinstance(value, timedelta):
        return value.total_seconds()
    # NumPy's times turn into whole numbers of a unit that is then unknown.
    dated = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")
    if getattr(value, "ndim", None) == 0 and not dated:
        value = value.item()
    if dated or isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"timestamp={value!r:.80} is no time; give a finite number of seconds")
    return float(value)

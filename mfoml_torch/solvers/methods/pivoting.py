"""The equilibrium of K choices between two actions whose leads are linear, by Lemke's method."""

import numpy as np

# The path may be very long, and is given up after this many pivots for each choice.
_PIVOTS = 2


def mixed_choices(leads: np.ndarray, effects: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return x `[K]` in [0, 1] that is 1 where `leads` + x `effects` is above 0, and 0 where it is below.

    A bonus t for the pure choices `start` `[K]` makes those the solution. The path of solutions is followed down to
    t = 0, and may turn back on the way. With x = clip(z, 0, 1), it is where z − x = lead + bonus, and so it is linear
    until some z passes 0 or 1. Return `start` if the path is too long, or branches.
    """
    count, sign, leads = len(leads), np.where(start, 1.0, -1.0), leads + start @ effects
    bonus = 2 * abs(leads).max()
    point, sides = np.append(start + leads + bonus * sign, bonus), sign.copy()  # a side is 0 where x is mixed
    unit, turning, way = np.eye(count + 1), count, -1.0
    for _ in range(_PIVOTS * count):
        slopes = np.where(sides == 0, -effects.T, unit[:-1, :-1])
        try:
            tangent = np.linalg.solve(np.vstack([np.column_stack([slopes, -sign]), unit[turning]]), way * unit[-1])
        except np.linalg.LinAlgError:
            break
        rising = np.where(sides == 0, 1, np.where(sides < 0, 0, np.inf))
        falling = np.where(sides == 0, 0, np.where(sides > 0, 1, -np.inf))
        edges = np.where(tangent > 0, np.append(rising, np.inf), np.append(falling, 0))
        lengths = np.divide(edges - point, tangent, out=np.full(count + 1, np.inf), where=tangent != 0)
        turning = int(lengths.argmin())
        if not np.isfinite(lengths[turning]):
            break
        point, way = point + lengths[turning] * tangent, np.sign(tangent[turning])
        if turning == count:
            return point[:-1].clip(0, 1)
        sides[turning] += way
    return start

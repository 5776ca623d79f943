"""A few numbers that stand for a receiver's work on a first block, to tell later whether its code changed."""

import numpy as np

# Each row has a sum for each group of vectors.
Sketch = dict[str, list[float]]
GROUPS = 64
INPUTS = ("channel", "samples")
TOLERANCE = 1e-3  # of a row's typical size


def agree(first: Sketch, second: Sketch) -> bool:
    """Within rounding, which on another processor may tip a quantiser, and rarely a decision."""

    def close(name: str) -> np.ndarray:
        ours, theirs = np.array(first[name]), np.array(second[name])
        if ours.shape != theirs.shape:
            return np.zeros(1, bool)
        return abs(ours - theirs) <= TOLERANCE * np.sqrt(np.mean(ours**2))

    has_same_inputs = close("channel") & close("samples")
    outputs = (close(name) for name in first.keys() & second.keys() - set(INPUTS))
    return has_same_inputs.mean() >= 0.25 and all(
        (has_same_inputs & ~row).mean() <= 1 / 32 for row in outputs
    )

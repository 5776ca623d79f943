"""Whether the entries along an axis are independent, or slices of one drop, such as subcarriers."""

import numpy as np

ALIKE = 0.98  # the correlation of neighbours that no independent entries have
SMOOTH = 0.6  # likewise, once their mean is taken out. A line of sight gives independent entries a mean
_MOST_ELEMENTS = 2**22


def _correlation(values: np.ndarray) -> float:
    """Of neighbours along the first axis of [entries, sequences, N]. Each sequence may turn by itself."""
    energy = np.sqrt((abs(values[1:]) ** 2).sum((0, 2)) * (abs(values[:-1]) ** 2).sum((0, 2))).sum()
    return float(abs((values[1:] * values[:-1].conj()).sum((0, 2))).sum() / max(energy, 1e-300))


def are_alike(values: np.ndarray) -> bool:
    """Judges the first axis of [entries, sequences, N]."""
    values = values[:256]
    values = np.nan_to_num(
        values[:, : max(_MOST_ELEMENTS // values[:, :1].size, 1)].astype(complex), posinf=0, neginf=0
    )
    if (pairs := (len(values) - 1) * values.shape[1]) < 4:  # too few to rule chance out
        return False
    is_smooth = len(values) >= 8 and _correlation(values - values.mean(0)) > SMOOTH + 1.5 / pairs**0.5
    return is_smooth or (len(values) > 2 and _correlation(values) > ALIKE)


def slices_of_a_drop(matrices: np.ndarray) -> int | None:
    """Returns how many of these [B, N, K] in a row belong together, or None if that differs."""
    if not are_alike(matrices.transpose(0, 2, 1)):
        return 1
    flat = matrices.reshape(len(matrices), -1)
    norms = np.linalg.norm(flat.astype(complex), axis=1).clip(1e-300)
    likeness = abs(np.einsum("bi,bi->b", flat[1:], flat[:-1].conj(), dtype=complex)) / (
        norms[1:] * norms[:-1]
    )
    # Where a new drop begins, neighbours differ many times as much as usual.
    starts = np.flatnonzero(1 - likeness > max(5 * np.median(1 - likeness), 0.2)) + 1
    lengths = set(np.diff([0, *starts, len(flat)]).tolist())
    return lengths.pop() if len(lengths) == 1 else None

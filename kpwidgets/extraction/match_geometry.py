"""Recognise one pupil's baselines or triangles at another sky angle, and in another order."""

from dataclasses import dataclass

import numpy as np

# The six ways to list a triangle ABC: its corners, and which of AB, BC and CA its sides then are.
_CORNERS = ((0, 1, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0), (0, 2, 1), (1, 0, 2))
_SIDES = np.array([(0, 1, 2), (1, 2, 0), (2, 0, 1), (1, 0, 2), (2, 1, 0), (0, 2, 1)])


@dataclass(frozen=True, eq=False)
class Match:
    """Row i, turned anticlockwise by `rotation_deg`, is the reference's row ``rows[i]``.

    It runs the other way where ``signs[i]`` is −1. A row that the reference lacks has −1.
    `forms` says in which of its ways a triangle is listed.
    """

    rotation_deg: float
    rows: np.ndarray
    signs: np.ndarray
    forms: np.ndarray

    def side_places(self) -> np.ndarray:
        """Return where each triangle's sides lie in the list of the reference's AB, BC and CA."""
        return 3 * self.rows[:, None] + _SIDES[self.forms]

    def reorder(self, operator: np.ndarray, n_columns: int) -> np.ndarray:
        """Return an operator on the matched baselines as one on the reference's."""
        reordered = np.zeros((len(operator), n_columns))
        np.add.at(reordered.T, self.rows, (operator * self.signs).T)
        return reordered


def _matches(
    forms: np.ndarray, own: np.ndarray, tolerance: float, turning: bool, share: float = 1.0
) -> list[Match]:
    """Match a share of the complex rows `own` to `forms`, (n_forms, n_rows, n).

    The second half of the forms runs backwards.
    """
    from scipy.spatial import KDTree

    n_forms, n_rows, _ = forms.shape
    known = np.ascontiguousarray(forms.reshape(n_forms * n_rows, -1))
    tolerance_m, tree = tolerance * np.abs(known).max(), KDTree(known.view(float))
    turns = [] if turning else [1 + 0j]
    # Several anchors, since the reference may lack any one of them.
    anchors = own[np.argsort(-np.abs(own).sum(axis=1))[: turning * (1 if share == 1 else 4)]]
    for anchor in anchors:
        trials = np.exp(1j * np.angle(known @ anchor.conj()))
        turns += list(
            trials[np.linalg.norm(trials[:, None] * anchor - known, axis=1) < tolerance_m]
        )
    found = {}
    for turn in turns:
        misses_m, index = tree.query(np.ascontiguousarray(own * turn).view(float))
        near = misses_m < tolerance_m
        if near.mean() >= share:
            rotation_deg = float(np.angle(np.vdot(own[near], known[index[near]]), deg=True))
            signs = np.where(index < len(known) // 2, 1.0, -1.0)
            found[np.where(near, index, -1).tobytes()] = Match(
                rotation_deg, np.where(near, index % n_rows, -1), signs, index // n_rows
            )
    distinct: list[Match] = []
    for match in sorted(found.values(), key=lambda each: np.sum(each.rows < 0)):
        if all(abs((match.rotation_deg - m.rotation_deg + 180) % 360 - 180) > 2 for m in distinct):
            distinct.append(match)
    return distinct


def match_uv(
    reference_m: np.ndarray, uv_m: np.ndarray, tolerance: float, turning: bool = True
) -> list[Match]:
    """Return each way in which `uv_m` are among the reference's baselines, plainest first.

    `tolerance` is a fraction of the longest baseline.
    """
    known, own = (part @ [[1], [1j]] for part in (reference_m, uv_m))
    found = _matches(np.stack([known, -known]), own, tolerance, turning)
    return sorted(found, key=lambda m: -np.sum((m.rows == np.arange(len(own))) & (m.signs > 0)))


def match_triangles(reference_m: np.ndarray, sides_m: np.ndarray, tolerance: float) -> list[Match]:
    """Do the same for triangles, each given by its sides AB and BC as an array (2, 2).

    Baselines alone cannot tell a half turn, which would negate every closure phase. The order of
    a triangle's sides can.
    """
    ab, bc = (reference_m @ [1, 1j]).T
    ca = -ab - bc
    forms = np.array([[ab, bc], [bc, ca], [ca, ab], [-bc, -ab], [-ca, -bc], [-ab, -ca]])
    return _matches(forms.transpose(0, 2, 1), sides_m @ [1, 1j], tolerance, True, 0.7)


def match_stations(reference: np.ndarray | None, stations: np.ndarray | None) -> Match | None:
    """Match triangles by their station numbers, (n, 3), if those tell every one apart."""
    if reference is None or stations is None:
        return None
    places = {
        tuple(row[list(corners)]): (number, form)
        for number, row in enumerate(reference)
        for form, corners in enumerate(_CORNERS)
    }
    if len(places) < len(_CORNERS) * len(reference):
        return None
    for offset in (0, 1, -1):  # some writers count from 0, others from 1
        rows, forms = np.array([places.get(tuple(row), (-1, 0)) for row in stations + offset]).T
        if set((stations + offset).flat) <= set(reference.flat) and np.mean(rows >= 0) > 0.5:
            return Match(np.nan, rows, np.where(forms < 3, 1.0, -1.0), forms)
    return None


def express(wanted: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return M with ``wanted = M @ given``, and for which rows of `wanted` that holds."""
    change = wanted @ np.linalg.pinv(given, 1e-8)
    misses = np.linalg.norm(change @ given - wanted, axis=1)
    return change, misses <= 1e-4 * np.linalg.norm(wanted, axis=1)

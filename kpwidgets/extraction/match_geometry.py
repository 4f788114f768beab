"""Recognise one pupil's baselines or triangles at another sky angle, and in another order.

Inside this module a baseline is a complex number, u + iv, so that a rotation is a multiplication.
"""

from dataclasses import dataclass

import numpy as np

# The six forms in which a triangle ABC can be listed: its corners, and which of AB, BC and CA its
# sides then are. The last three forms run the other way, which negates the closure phase.
_CORNERS = ((0, 1, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0), (0, 2, 1), (1, 0, 2))
_SIDES = np.array([(0, 1, 2), (1, 2, 0), (2, 0, 1), (1, 0, 2), (2, 1, 0), (0, 2, 1)])

# The rest are rules of thumb.
# Files may each lack some triangles. At least this share of a file's must be in the reference, or
# over this share if they are matched by their station numbers.
_LEAST_SHARE_OF_TRIANGLES = 0.7
_LEAST_SHARE_BY_STATIONS = 0.5
# Trial rotations then come from this many rows, since the reference may lack any one of them.
_N_ANCHORS = 4
# Matches whose rotations differ by no more than this count as one.
_SAME_ROTATION_DEG = 2
# A row is a combination of others if what remains of it is under this share of its length.
_COMBINATION_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Match:
    """One way in which some rows, of baselines or of triangles, correspond to a reference's.

    Attributes
    ----------
    rotation_deg : float
        The anticlockwise rotation that brings the rows onto the reference's. NaN for a match by
        station numbers.
    rows : ndarray of int, shape (n,)
        Row i is the reference's row ``rows[i]``. A row that the reference lacks has −1.
    signs : ndarray, shape (n,)
        −1 where a row runs the other way, and otherwise +1.
    forms : ndarray of int, shape (n,)
        In which of its six forms each triangle is listed.
    """

    rotation_deg: float
    rows: np.ndarray
    signs: np.ndarray
    forms: np.ndarray

    def side_indices(self) -> np.ndarray:
        """Return where each triangle's sides, (n, 3), lie in the reference's list of AB, BC, CA."""
        return 3 * self.rows[:, None] + _SIDES[self.forms]

    def reorder(self, operator: np.ndarray, n_columns: int) -> np.ndarray:
        """Return an operator on the matched baselines as one on the reference's.

        Parameters
        ----------
        operator : ndarray, shape (n_observables, n)
            A matrix with a column for each matched baseline.
        n_columns : int
            The number of the reference's baselines.

        Returns
        -------
        ndarray, shape (n_observables, n_columns)
            The same observables, from the phases of the reference's baselines.
        """
        reordered = np.zeros((len(operator), n_columns))
        np.add.at(reordered.T, self.rows, (operator * self.signs).T)
        return reordered


def _trial_rotations(
    known: np.ndarray, own: np.ndarray, tolerance_m: float, n_anchors: int
) -> list[complex]:
    """Return the rotations, as exp(iθ), that bring one of the longest rows onto a known row."""
    longest_first = np.argsort(-np.abs(own).sum(axis=1))
    rotations: list[complex] = []
    for anchor in own[longest_first[:n_anchors]]:
        trials = np.exp(1j * np.angle(known @ anchor.conj()))
        misses_m = np.linalg.norm(trials[:, None] * anchor - known, axis=1)
        rotations.extend(trials[misses_m < tolerance_m])
    return rotations


def _distinct(matches: list[Match]) -> list[Match]:
    """Keep, of the matches at about the same rotation, the one that leaves out fewest rows."""

    def apart_deg(first: Match, second: Match) -> float:
        return abs((first.rotation_deg - second.rotation_deg + 180) % 360 - 180)

    distinct: list[Match] = []
    for match in sorted(matches, key=lambda each: np.sum(each.rows < 0)):
        if all(apart_deg(match, other) > _SAME_ROTATION_DEG for other in distinct):
            distinct.append(match)
    return distinct


def _matches(
    forms: np.ndarray, own: np.ndarray, tolerance: float, may_rotate: bool, share: float = 1.0
) -> list[Match]:
    """Return each match of at least `share` of the rows `own`, (n_own, n), to a reference.

    `forms`, (n_forms, n_rows, n), holds the reference's rows in every form in which they can be
    listed. The second half of the forms runs backwards.
    """
    from scipy.spatial import KDTree  # here, since only files of phases need it

    n_forms, n_rows, _ = forms.shape
    known = np.ascontiguousarray(forms.reshape(n_forms * n_rows, -1))
    tolerance_m = tolerance * np.abs(known).max()
    tree = KDTree(known.view(float))
    rotations = [1 + 0j]
    if may_rotate:
        n_anchors = 1 if share == 1 else _N_ANCHORS
        rotations = _trial_rotations(known, own, tolerance_m, n_anchors)

    found = {}  # by their pairing of the rows, so that each is kept once
    for rotation in rotations:
        misses_m, nearest = tree.query(np.ascontiguousarray(own * rotation).view(float))
        is_near = misses_m < tolerance_m
        if is_near.mean() >= share:
            pairing = np.where(is_near, nearest, -1).tobytes()
            overlap = np.vdot(own[is_near], known[nearest[is_near]])
            found[pairing] = Match(
                rotation_deg=float(np.angle(overlap, deg=True)),
                rows=np.where(is_near, nearest % n_rows, -1),
                signs=np.where(nearest < len(known) // 2, 1.0, -1.0),
                forms=nearest // n_rows,
            )
    return _distinct(list(found.values()))


def match_uv(
    reference_m: np.ndarray, uv_m: np.ndarray, tolerance: float, may_rotate: bool = True
) -> list[Match]:
    """Return each way in which some baselines are all among those of a reference.

    Parameters
    ----------
    reference_m : ndarray, shape (n_reference, 2)
        The reference's baselines.
    uv_m : ndarray, shape (n, 2)
        The baselines to find, in any order and with either sign.
    tolerance : float
        How far apart two equal baselines may be, as a fraction of the reference's longest.
    may_rotate : bool, default True
        Whether the baselines may be rotated.

    Returns
    -------
    list of Match
        The matches, if any. The one that leaves most rows in their order and sign comes first.
    """
    known = reference_m @ [[1], [1j]]
    own = uv_m @ [[1], [1j]]

    def n_unchanged(match: Match) -> int:
        return int(np.sum((match.rows == np.arange(len(own))) & (match.signs > 0)))

    matches = _matches(np.stack([known, -known]), own, tolerance, may_rotate=may_rotate)
    return sorted(matches, key=n_unchanged, reverse=True)


def match_triangles(reference_m: np.ndarray, sides_m: np.ndarray, tolerance: float) -> list[Match]:
    """Return each way in which most of some triangles are among a reference's, at any rotation.

    Baselines alone cannot reveal a rotation by 180°, which would negate every closure phase. The
    order of a triangle's sides can.

    Parameters
    ----------
    reference_m, sides_m : ndarray, shape (n_reference, 2, 2) and (n, 2, 2)
        The sides AB and BC of each triangle: the reference's, and those to find.
    tolerance : float
        As for `match_uv`.

    Returns
    -------
    list of Match
        The matches, if any. A symmetric mask has several.
    """
    ab, bc = (reference_m @ [1, 1j]).T
    ca = -ab - bc
    forms = np.array([[ab, bc], [bc, ca], [ca, ab], [-bc, -ab], [-ca, -bc], [-ab, -ca]])
    own = sides_m @ [1, 1j]
    return _matches(
        forms.transpose(0, 2, 1), own, tolerance, may_rotate=True, share=_LEAST_SHARE_OF_TRIANGLES
    )


def match_stations(reference: np.ndarray | None, stations: np.ndarray | None) -> Match | None:
    """Match triangles by their station numbers, (n, 3). Return None if the numbers cannot tell."""
    if reference is None or stations is None:
        return None
    row_and_form = {}
    for row, triangle in enumerate(reference):
        for form, corners in enumerate(_CORNERS):
            row_and_form[tuple(triangle[list(corners)])] = row, form
    if len(row_and_form) < len(_CORNERS) * len(reference):
        return None  # the numbers do not tell every triangle apart

    for offset in (0, 1, -1):  # some writers count from 0, others from 1
        renumbered = stations + offset
        found = [row_and_form.get(tuple(triangle), (-1, 0)) for triangle in renumbered]
        rows, forms = np.array(found).T
        knows_every_station = set(renumbered.flat) <= set(reference.flat)
        if knows_every_station and np.mean(rows >= 0) > _LEAST_SHARE_BY_STATIONS:
            return Match(np.nan, rows, np.where(forms < 3, 1.0, -1.0), forms)
    return None


def express(wanted: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Express the rows of one operator as combinations of the rows of another.

    Parameters
    ----------
    wanted, given : ndarray, shape (n_wanted, n_uv) and (n_given, n_uv)
        Two operators on the same baselines.

    Returns
    -------
    change : ndarray, shape (n_wanted, n_given)
        The least-squares solution of ``wanted = change @ given``.
    holds : ndarray of bool, shape (n_wanted,)
        The rows of `wanted` for which that equation holds.
    """
    change = wanted @ np.linalg.pinv(given, 1e-8)
    misses = np.linalg.norm(change @ given - wanted, axis=1)
    return change, misses <= _COMBINATION_TOLERANCE * np.linalg.norm(wanted, axis=1)

"""Progress for long work, on standard error."""

from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress_bar(items: Iterable[Item], what: str, total: int | None, show: bool) -> Iterable[Item]:
    """Wrap `items` in a bar that appears only if the work takes more than a second."""
    if not show:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=what, total=total, delay=1, leave=False)

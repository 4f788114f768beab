"""An old import path, kept for users' widgets. The code is in `base/recipe.py`."""

from kpwidgets.base.recipe import *  # noqa: F403

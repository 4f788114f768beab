"""Choose the weights of the fit that is reported, once the search has found its sources."""

import numpy as np

from kpwidgets.fitting.errors.map_scatter import scale_from_map
from kpwidgets.fitting.errors.scaling import Residuals, ScaledErrors
from kpwidgets.fitting.least_squares import refine
from kpwidgets.fitting.search import distinct
from kpwidgets.fitting.search_range import SearchRange
from kpwidgets.phases.whitening import Whitened


def final_model_and_errors(
    searched: Whitened, field: SearchRange, model: np.ndarray
) -> tuple[np.ndarray, ScaledErrors]:
    """Return the model that a search found, refitted with the stated weights if they will do.

    Also return the errors that its residuals show.
    """
    fitted = Residuals.of_sources(searched, model)
    keeps_stated_weights = fitted.prefers_stated_weights()
    if keeps_stated_weights and searched.variances is not None:
        refitted, chi2 = refine(searched.reweighted(None), model[None], field)
        both = distinct(np.array([model, refitted[0]]), np.repeat(chi2, 2), field)
        keeps_stated_weights = len(both.models) == 1  # or else the shared error has pulled it away
        if keeps_stated_weights:
            model = refitted[0]

    if keeps_stated_weights:
        scaled = fitted.errors_with_stated_weights()
    else:
        scaled = fitted.errors_with_best_weights()
    from_map = scale_from_map(scaled, model, model[:, 0]).max(initial=1)
    return model, ScaledErrors(scaled.white, scaled.error_scale * float(from_map))

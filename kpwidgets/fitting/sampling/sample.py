"""`sample`: run a `Sampler` to its end."""

from kpwidgets.base.errors import warn
from kpwidgets.base.jobs import progress_bar
from kpwidgets.fitting.sampling.free_parameters import Fit
from kpwidgets.fitting.sampling.mcmc import Sampler
from kpwidgets.fitting.sampling.posterior import Posterior
from kpwidgets.fitting.sampling.priors import Priors
from kpwidgets.phases.kernel_phases import KernelPhases


def sample(
    data: KernelPhases,
    fit: Fit | None = None,
    *,
    n_steps: int | None = None,
    priors: Priors | None = None,
    sample_error_scale: bool = False,
    n_walkers: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of any fit by Markov chain Monte Carlo.

    An interrupt returns the chain so far. `Sampler` is the form that can also be continued.

    Parameters
    ----------
    data : KernelPhases
        Calibrated closure or kernel phases.
    fit : CompanionFit or ModelFit, optional
        Where the walkers start. By default it is a blind fit of one companion.
    n_steps : int, optional
        The length of the chain. By default it runs until it has converged, or has 20,000 steps.
    priors : Priors, optional
        The bounds of the companions, by default ``Priors()``. All else keeps the fit's bounds.
    sample_error_scale : bool, default False
        Whether the factor on the errors is a parameter, instead of being fixed at the fit's.
    n_walkers : int, optional
        The size of the ensemble. By default it is from 32 to 192, and smaller for more data.
    seed : int, optional
        Give one for a chain that can be repeated.
    progress : bool, default True
        Whether to show a progress bar when the run takes more than a second.

    Returns
    -------
    Posterior
        The chain, with the medians and errors. A warning says if it has not converged.

    Examples
    --------
    >>> import kpwidgets as kp
    >>> data = kp.datasets.simulated_binary(sep_mas=120, pa_deg=65, dmag=3)  # simulated
    >>> (found,) = kp.sample(data, seed=0, progress=False).companions
    >>> round(found.sep_mas), round(found.pa_deg), round(found.dmag, 1)
    (120, 65, 3.0)
    """
    sampler = Sampler(
        data,
        fit,
        priors=priors,
        sample_error_scale=sample_error_scale,
        n_walkers=n_walkers,
        seed=seed,
    )
    try:
        for _ in progress_bar(sampler.run(n_steps), "Sampling", n_steps, progress):
            pass
    except KeyboardInterrupt:
        if sampler.n_steps < 2:
            raise
        warn(f"Sampling was interrupted after {sampler.n_steps} steps.")
    posterior = sampler.posterior()
    warn(*posterior.notes)
    return posterior

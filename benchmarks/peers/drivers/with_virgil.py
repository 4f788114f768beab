"""virgil-astro's side, at its defaults: float32 grids, no smearing.

It gets closure phases alone, except in the two bare grids, which have squared visibilities too.
"""

import jax
import numpy as np
import numpyro.distributions as distributions
import virgil
from harness import companion, serve, timed

MODEL = virgil.BinaryModelCartesian


def _read(path):
    return virgil.OIData(path).select(observables="phi")


def _grid(max_sep_mas, n_steps):
    axis_mas = np.linspace(-max_sep_mas, max_sep_mas, n_steps)
    return {"dra": axis_mas, "ddec": axis_mas, "flux": np.geomspace(1e-4, 0.5, 20)}


def _priors(max_sep_mas):
    offset = distributions.Uniform(-max_sep_mas, max_sep_mas)
    return {"dra": offset, "ddec": offset, "flux": distributions.LogUniform(1e-8, 1.0)}


def _search(data, grid, priors):
    start = virgil.best_grid_point(virgil.likelihood_grid(MODEL, data=data, grid=grid), grid)
    values = virgil.fit(MODEL(**start), priors, data).values
    return [float(values[name]) for name in grid]


def search_once(path, max_sep_mas, n_steps):
    best = _search(_read(path), _grid(max_sep_mas, n_steps), _priors(max_sep_mas))
    return {"companion": companion(*best)}


def search(path, max_sep_mas, n_steps):
    data, grid, priors = _read(path), _grid(max_sep_mas, n_steps), _priors(max_sep_mas)
    times, best = timed(lambda: _search(data, grid, priors))
    return times | {"companion": companion(*best)}


def _disc_and_companion(diameter_mas, max_sep_mas, n_steps):
    """Return a model whose star is given its diameter, and a grid over its companion."""
    model = virgil.System(star=virgil.UniformDisk(diameter_mas), comp=virgil.PointSource(flux=0.01))
    grid = {f"comp.{name}": axis for name, axis in _grid(max_sep_mas, n_steps).items()}
    return model, grid


def likelihood_grid(path, max_sep_mas, n_steps, diameter_mas):
    """Time the exact likelihood over positions and fluxes, with no fit afterwards."""
    data = virgil.OIData(path)
    model, grid = _disc_and_companion(diameter_mas, max_sep_mas, n_steps)
    times, found = timed(lambda: np.asarray(virgil.likelihood_grid(model, data=data, grid=grid)))
    best = virgil.best_grid_point(found, grid)
    return times | {"companion": companion(*(float(best[name]) for name in grid))}


def linear_flux_grid(path, max_sep_mas, n_steps, diameter_mas):
    """Time its quick first pass, which solves for a faint companion's flux at each position."""
    data = virgil.OIData(path)
    model, grid = _disc_and_companion(diameter_mas, max_sep_mas, n_steps)
    times, found = timed(lambda: jax.block_until_ready(virgil.linear_flux_grid(model, data, grid)))
    east, north = np.unravel_index(np.nanargmax(found.snr), found.snr.shape)
    best = grid["comp.dra"][east], grid["comp.ddec"][north], float(found.flux[east, north])
    return times | {"companion": companion(*best)}


def limits(path, max_sep_mas, n_steps, sigma):
    data, grid = _read(path), _grid(max_sep_mas, n_steps)
    times, flux_ratios = timed(lambda: np.asarray(virgil.absil_limits(MODEL, data, grid, sigma)))
    return times | {"flux_ratios": flux_ratios.ravel()}


def posterior(path, max_sep_mas, start, compiled):
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_value

    start = dict(zip(("dra", "ddec", "flux"), start, strict=True))
    model = virgil.numpyro_model(MODEL(**start), _priors(max_sep_mas), _read(path))
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    chain = MCMC(kernel, num_warmup=500, num_samples=2000, progress_bar=False)

    def draw(key):
        chain.run(key)
        return [chain.get_samples()[name] for name in start]

    # numpyro compiles its loop again at each run, unless the whole run is under jit.
    job, key = jax.jit(draw) if compiled else draw, jax.random.PRNGKey(0)
    times, draws = timed(lambda: np.asarray(job(key), dtype=float), at_least=1)
    samples = np.array([companion(*row) for row in zip(*draws, strict=True)])
    return times | {
        "count": effective_sample_size(samples[None]).min(),
        "companion": np.median(samples, axis=0),
        "errors": samples.std(axis=0),
    }


if __name__ == "__main__":
    serve(search, search_once, likelihood_grid, linear_flux_grid, limits, posterior)

"""The part of `CompanionFitter`'s state that samples the posterior of a fit in a thread."""

from typing import Any

import traitlets

from kpwidgets.base.errors import InputError
from kpwidgets.fitting.companions import CompanionFit
from kpwidgets.fitting.sampling.mcmc import MAX_STEPS, Sampler
from kpwidgets.fitting.sampling.posterior import Posterior, Priors
from kpwidgets.phases.kernel_phases import KernelPhases
from kpwidgets.widgets.background import Job
from kpwidgets.widgets.recipes import Builder
from kpwidgets.widgets.state import State

# These settings are arguments of `Sampler`, so a change to any of them discards the chain.
CHAIN_SETTINGS = ("priors", "sample_error_scale", "seed")


class ChainState(State):
    """A fit, and a Markov chain that starts from it. `CompanionFitter` describes the traits."""

    data: Any = traitlets.Instance(KernelPhases, allow_none=True).tag(setting=True)
    priors: Any = traitlets.Instance(Priors, args=()).tag(setting=True)
    sample_error_scale = traitlets.Bool(False).tag(setting=True)
    seed = traitlets.Int(0).tag(setting=True)
    n_steps = traitlets.Int(0, help="Steps per run; 0 runs until converged.").tag(setting=True)

    fit: Any = traitlets.Instance(CompanionFit, allow_none=True, read_only=True)
    posterior: Any = traitlets.Instance(Posterior, allow_none=True, read_only=True)
    running = traitlets.Bool(False, read_only=True)
    steps_taken = traitlets.Int(0, read_only=True)

    _sampler: Sampler | None = None
    _job: Job | None = None

    def resume(self, *, wait: bool = False) -> None:
        """Continue the chain that `run` started, as the Continue button does.

        The chain takes `n_steps` more steps. If that is 0, it runs until it has converged, or
        doubles its length if it has converged already.

        Parameters
        ----------
        wait : bool, default False
            Whether to return only when the chain has ended, and `posterior` is ready.

        Raises
        ------
        InputError
            If there is no chain, or a change of the fit, priors or seed has discarded it.
        """
        if self._sampler is None:
            raise InputError("There is no chain to continue. Run one first.")
        if not self.running:
            self._launch(self._steps_to_add())
        if wait:
            self.wait()

    def _steps_to_add(self) -> int | None:
        """Return how many more steps to take, or None to go on until converged."""
        if self.n_steps:
            return self.n_steps
        if self.posterior is not None and self.posterior.converged:
            return min(self.steps_taken, MAX_STEPS)
        return None

    def stop(self) -> None:
        """Stop the chain, and summarise its steps so far in `posterior`."""
        if self._job:
            self._job.stop()

    def wait(self) -> None:
        """Wait until the chain ends, and raise any error that it met."""
        if self._job:
            self._job.wait()

    def _chain_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in CHAIN_SETTINGS}

    def _discard_chain(self) -> None:
        self._sampler = None  # first, so that the job does not summarise the chain as it stops
        self.stop()

    def _new_chain(self) -> None:
        """Replace the chain by one with no steps. Priors that are refused leave the old one."""
        sampler = Sampler(self.data, self.fit, **self._chain_options())
        self._discard_chain()
        self._sampler = sampler
        self._announce(posterior=None, steps_taken=0)

    def _launch(self, n_steps: int | None) -> None:
        """Advance the chain in the background, by `n_steps` or else until it has converged."""
        sampler = self._sampler
        assert sampler is not None

        def report(steps_taken: int) -> None:
            self._announce(steps_taken=steps_taken)

        def finish(error: Exception | None) -> None:
            try:
                if error is None and sampler is self._sampler:
                    self._announce(steps_taken=sampler.n_steps, posterior=sampler.posterior())
            finally:
                self._announce(running=False)
                self._report(error)

        self._job = Job(sampler.run(n_steps), report, finish)
        self._announce(running=True)
        self._job.start()

    def to_dict(self) -> dict[str, Any]:
        """Return the state as plain values. Data is recorded by how it was read or made.

        The chain itself is not recorded. `from_dict` runs it again from its seed.

        Returns
        -------
        dict
            The settings, ready for JSON. ``"steps_taken"`` is the length of `posterior`'s chain.

        Raises
        ------
        InputError
            If the data was made in memory, so that a saved state could not find it again.
        """
        return {**super().to_dict(), "steps_taken": self._posterior_steps()}

    def _posterior_steps(self) -> int:
        """Return the steps that `posterior` holds. A running chain may have taken more."""
        return 0 if self.posterior is None else len(self.posterior.chain)

    def _take(self, state: dict[str, Any], build: Builder) -> None:
        super()._take(state, build)
        self._take_results(state)

    def _take_results(self, state: dict[str, Any]) -> None:
        if state.get("steps_taken"):  # the seed gives the same chain again
            self._new_chain()
            self._launch(state["steps_taken"])
            self.wait()

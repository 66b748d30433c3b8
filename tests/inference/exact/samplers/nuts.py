"""NUTS on a density that covers the posterior and every leave-one-out posterior.

After Silva and Zanella's mixture estimator, but with a root of summed squares, the target is

    p(x | y) √(N + Σ_i (c_i / p(y_i | x))²),

where pilot chains set c_i near p(y_i | y_−i). Weights back to the posterior, and to the posterior
without any one row, are then bounded. The values of c_i affect only the error.
"""

import logging

import jax
import numpy as np
from jax import numpy as jnp
from numpyro.infer.hmc import hmc
from scipy import special

from samplers.summary import Draws

WARM_UP = 1000
CHUNK = 500
PILOTS = 3
CHAINS = 4

logger = logging.getLogger(__name__)


def log_widening(log_likelihoods, log_constants):
    squares = jnp.append(2 * (log_constants - log_likelihoods), np.log(len(log_constants)))
    return jax.nn.logsumexp(squares) / 2


class Sampler:
    """Runs chains on a `JointDensity`, each from its own random start."""

    def __init__(self, density, seed):
        self.density = density
        self.rng = np.random.default_rng(seed)
        self._initial, self._transition = hmc(potential_fn_gen=self._potential)
        self._advance = jax.jit(self._chunk)

    def chain(self, size, log_constants):
        start = self.density.start(self.rng)
        state = self._initial(
            start,
            WARM_UP,
            step_size=0.05,
            dense_mass=[tuple(name for name in sorted(start) if name != "field")],
            target_accept_prob=0.85,
            max_tree_depth=(7, 9),
            model_args=(log_constants,),
            rng_key=jax.random.PRNGKey(self.rng.integers(2**31)),
        )
        chunks = []
        for _ in range((WARM_UP + size) // CHUNK):
            state, chunk = self._advance(state, log_constants)
            chunks.append(chunk)
        kept = map(np.concatenate, zip(*chunks[WARM_UP // CHUNK :], strict=True))
        log_weight, logs, eta, hyperparameters, coefficients, steps, diverged = kept
        logger.info(
            "%d draws of %.0f steps, %d divergent. Log likelihood %.2f, hyperparameters %s",
            size,
            steps.mean(),
            diverged.sum(),
            special.softmax(log_weight) @ logs.sum(axis=1),
            np.median(hyperparameters, axis=0),
        )
        return Draws(
            log_weight,
            left_out=logs,
            mean=logs,
            variance=np.zeros_like(logs),
            predictive=logs,
            eta_mean=eta,
            eta_variance=np.zeros_like(eta),
            hyperparameters=hyperparameters,
            coefficients=coefficients,
        )

    def _potential(self, log_constants):
        def potential(position):
            log_prior, logs, _ = self.density.evaluate(position)
            return -(log_prior + logs.sum() + log_widening(logs, log_constants))

        return potential

    def _chunk(self, state, log_constants):
        def step(state, _):
            state = self._transition(state, model_args=(log_constants,))
            logs = self.density.evaluate(state.z)[1]
            report = self.density.report(state.z, jax.random.fold_in(state.rng_key, 99))
            log_weight = -log_widening(logs, log_constants)
            return state, (log_weight, logs, *report, state.num_steps, state.diverging)

        return jax.lax.scan(step, state, length=CHUNK)


def sample(density, size, seed):
    """Weighted draws from the posterior."""
    sampler = Sampler(density, seed)
    log_constants = np.full(len(density.values), -1e6)
    for _ in range(PILOTS):
        pilot = sampler.chain(2000, log_constants)
        log_weights = special.log_softmax(pilot.log_weight)
        log_constants = -special.logsumexp(log_weights[:, None] - pilot.left_out, axis=0)
    return Draws.joined([sampler.chain(size // CHAINS, log_constants) for _ in range(CHAINS)])

"""The gains of any kernel or sum of kernels, so that no solver has to ask which kind it has."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..parameters.parts import Scalar
from .broad_kernels import AbstractWrappedKernel, Wavevectors, modulus
from .domains import AbstractDomain
from .function_kernel import FunctionKernel
from .kernels import AbstractKernel, LocalKernel, UniformKernel, terms_of
from .modes import Modes, in_order, largest, wavevectors


def local_gain(kernel: AbstractKernel) -> Scalar | None:
    """The gain that is left at infinitely short waves, if the kernel has a local part."""
    weights = [weight for weight, term in terms_of(kernel) if isinstance(term, LocalKernel)]
    return sum(weights[1:], weights[0]) if weights else None


def decaying_terms(kernel: AbstractKernel) -> list[tuple[Scalar, AbstractWrappedKernel]]:
    """The terms that pass every wave, with a gain that falls to zero, and their weights."""
    terms = terms_of(kernel)
    return [(weight, term) for weight, term in terms if isinstance(term, AbstractWrappedKernel)]


def check_short_waves(kernel: AbstractKernel, domain: AbstractDomain) -> None:
    """Raise if a term passes every wave, but the functions here cannot tell its gains.

    They would count its short waves as having no gain, and stability would be wrong.
    """
    for _, term in terms_of(kernel):
        if isinstance(term, AbstractWrappedKernel | LocalKernel) or term.conducts:
            continue
        fixed = term.modes(domain, 1)
        # This grid has one wave more than a finite Fourier series with those modes.
        finer = 2 * largest(fixed) + 3
        if set(term.modes(domain, finer)) != set(fixed):
            raise TypeError(
                f"{type(term).__name__} passes more waves on a finer grid, so it must be a "
                "subclass of AbstractWrappedKernel."
            )


def wave_gains(
    kernel: AbstractKernel, domain: AbstractDomain, modes: Modes
) -> Complex[Array, " waves"]:
    """The factor by which a kernel on a ring or a torus multiplies each exp(ik·x), from k = 0."""
    # No kernel mixes waves, so one signal that holds the mean and every cosine shows all gains.
    cosines = np.maximum(np.arange(-1, 2 * len(modes), 2), 0)
    signal = jnp.zeros(domain.size(modes)).at[cosines].set(1.0)
    passed = kernel.apply(domain, modes, signal)
    return passed[cosines] - 1j * jnp.append(0.0, passed[2::2])


def gains_at(
    kernel: AbstractKernel, domain: AbstractDomain, k: Wavevectors
) -> Complex[Array, " waves"]:
    """The gain of each wave exp(ik·x). Unlike `wave_gains`, it compiles once for any `k`.

    The gain of a kernel that conducts depends on the frequency too, and counts here as 1.
    """
    total = jnp.zeros(len(k), complex)
    for weight, term in terms_of(kernel):
        if isinstance(term, LocalKernel) or term.conducts:
            total += weight
        elif isinstance(term, AbstractWrappedKernel):
            even, odd = term.transform(domain, k)
            total += weight * (even if odd is None else even + 1j * odd)
        else:
            modes = in_order(term.modes(domain, 1))
            matches = (k[:, None] == wavevectors(modes, domain.dim)).all(axis=2)
            gains = wave_gains(term, domain, modes)[matches.argmax(axis=1)]
            total += weight * gains * matches.any(axis=1)
    return total


def gain_beyond(
    kernel: AbstractKernel, domain: AbstractDomain, mode: Int[Array | np.ndarray, ""]
) -> Scalar:
    """A bound on the gain of every wave with a component beyond `mode`, less the local gain.

    `mode` must be beyond those of any finite Fourier series. A kernel that conducts counts as
    zero, since its `Spread` has the bound.
    """
    bounds = (
        abs(weight) * term.gain_beyond(domain, mode)
        for weight, term in decaying_terms(kernel)
        if not term.conducts
    )
    return sum(bounds, jnp.zeros(()))


def largest_gain(kernel: AbstractKernel, domain: AbstractDomain, modes: Modes) -> Scalar:
    """A bound on what the kernel makes of a signal of size 1."""
    if domain.translations:
        return abs(wave_gains(kernel, domain, modes)).max()

    def largest_row_sum(term: AbstractKernel) -> Scalar | float:
        # These two need no matrix, which would be large on a large network.
        if isinstance(term, UniformKernel | LocalKernel):
            return 1.0
        return abs(term.matrix(domain, modes)).sum(axis=1).max()

    bounds = (abs(weight) * largest_row_sum(term) for weight, term in terms_of(kernel))
    return sum(bounds, jnp.zeros(()))


def relative_gains_from(
    kernel: AbstractWrappedKernel, domain: AbstractDomain, orders: Int[np.ndarray, " orders"]
) -> Float[Array, " orders"]:
    """Estimates of how much the kernel passes from each wavenumber on, over its largest gain."""
    zero = np.zeros((1, domain.dim), int)
    if isinstance(kernel, FunctionKernel):
        # With a speed it has no `gain_beyond`, so the waves along the axes stand for the rest.
        on_axes = np.kron(orders[:, None], np.eye(domain.dim, dtype=int))
        gains = modulus(*kernel.transform(domain, np.vstack([zero, on_axes])))
        return gains[1:].reshape(-1, domain.dim).max(axis=1) / gains.max()
    gains = jax.vmap(lambda mode: kernel.gain_beyond(domain, mode))(jnp.asarray(orders - 1))
    mean_gain = modulus(*kernel.transform(domain, zero))[0]
    return gains / jnp.maximum(mean_gain, gains.max())

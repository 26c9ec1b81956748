"""Find the slowest modes of  K φ = λ M φ,  in a form that is the same on every machine."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from codesign.errors import InputError, require

MOST_DENSE = 2000
EQUAL = 1e-7
"""Eigenvalues that differ by less than this share are taken as one, whose modes may be mixed in any way."""
MASSLESS = 1e-13
"""The share of the slowest mode's 1 / λ below which a mode has no mass."""


class Eigenmodes(NamedTuple):
    """Rising eigenvalues, and their (unknowns, count) modes with φᵀ M φ = 1."""

    values: np.ndarray
    vectors: np.ndarray
    is_whole: bool
    """Whether there are no others."""


def slowest_modes(stiffness: sparse.csr_array, mass: sparse.csr_array, count: int) -> Eigenmodes:
    """Return at least `count` modes of symmetric matrices, or all. Rigid modes and massless unknowns are allowed."""
    size, has_mass = mass.shape[0], mass.diagonal() > 0
    typical = np.median(abs(stiffness.diagonal()[has_mass]) / mass.diagonal()[has_mass]) or 1.0
    try:
        if size <= max(MOST_DENSE, 3 * count):
            values, vectors = _all_modes(stiffness.toarray(), mass.toarray(), 1e-4 * typical)
        else:
            values, vectors = _lanczos(stiffness, mass, count, 1e-8 * typical)
    except (linalg.LinAlgError, ArpackError, RuntimeError):
        raise InputError("is not positive definite, or some motion has neither mass nor stiffness.", "mass") from None
    masses = (vectors * (mass @ vectors)).sum(0)
    require(masses.min() > 0, "mass", "is not positive definite. Check that it is the right file.")
    values = np.where(abs(values) > 1e-13 * typical, values, 0)
    return Eigenmodes(values, _canonical(values, vectors / np.sqrt(masses)), size <= max(MOST_DENSE, 3 * count))


def _all_modes(stiffness: np.ndarray, mass: np.ndarray, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Solve for 1 / (λ + shift), which resolves the slow modes best and allows a singular mass."""
    try:
        inverses, vectors = linalg.eigh(mass, stiffness + shift * mass)
    except linalg.LinAlgError:  # some modes grow
        return linalg.eigh(stiffness, mass)
    if inverses[0] < -1e-9 * inverses[-1]:
        raise linalg.LinAlgError
    has_mass = inverses > MASSLESS * inverses[-1]
    return (1 / inverses[has_mass] - shift)[::-1], vectors[:, has_mass][:, ::-1]


def _lanczos(stiffness: sparse.csr_array, mass: sparse.csr_array, count: int, shift: float) -> tuple[np.ndarray, ...]:
    """Run ARPACK in shift-invert mode, with one factorisation that is ordered for a symmetric matrix."""
    shifted, options = sparse.csc_array(stiffness + shift * mass), {"SymmetricMode": True}
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    inverse, first = LinearOperator(mass.shape, factors.solve), np.random.default_rng(0).normal(size=mass.shape[0])
    _, basis = eigsh(stiffness, count, mass, sigma=-shift, OPinv=inverse, v0=first, tol=1e-10)
    # Rigid modes make the factors nearly singular, and the values inexact. Rayleigh-Ritz squares that error.
    values, mixtures = linalg.eigh(basis.T @ (stiffness @ basis), basis.T @ (mass @ basis))
    return values, basis @ mixtures


def _canonical(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Fix the modes' signs, and how equal ones are mixed. A stored controller of the whole state depends on that."""
    starts = np.flatnonzero(np.diff(values) > EQUAL * abs(values[1:])) + 1
    groups = np.split(vectors, starts, axis=1)
    rows = np.arange(1, len(vectors) + 1)[:, None]
    references = np.sin(rows * rows * np.sqrt(2 + np.arange(max(group.shape[1] for group in groups)) * np.pi))
    turned = []
    for group in groups:
        turn, triangle = np.linalg.qr(group.T @ references[:, : group.shape[1]])
        turned.append(group @ turn * np.where(triangle.diagonal() < 0, -1, 1))
    return np.hstack(turned)

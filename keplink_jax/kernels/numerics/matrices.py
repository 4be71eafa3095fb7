"""Small linear systems without LAPACK, so that they vectorise and run on any device."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.numerics.arrays import Lanes, Scalar
from keplink_jax.kernels.numerics.sums import inner

# Rows of elements, each an array of lanes. Of a symmetric matrix only the lower triangle is read.
Matrix: TypeAlias = Sequence[Sequence[Scalar]]


class Cholesky(NamedTuple):
    """L, where a symmetric matrix M is L L'. Each row ends in the reciprocal of its diagonal."""

    rows: list[list[Lanes]]

    @classmethod
    def of(cls, matrix: Matrix) -> "Cholesky":
        """NaN in the lanes where the matrix is not positive definite."""
        rows: list[list[Lanes]] = []
        for i, given in enumerate(matrix):
            row: list[Lanes] = []
            for j, above in enumerate(rows):
                row.append((given[j] - inner(row, above[:j]) if j else given[j]) * above[j])
            rows.append([*row, jax.lax.rsqrt(given[i] - inner(row, row) if i else given[i])])
        return cls(rows)

    @property
    def inverse_diagonal(self) -> list[Lanes]:
        """Its product is det(M)^(-1/2)."""
        return [row[-1] for row in self.rows]

    def whiten(self, vector: Sequence[Scalar]) -> list[Lanes]:
        """L^-1 vector."""
        white: list[Lanes] = []
        for i, row in enumerate(self.rows):
            white.append((vector[i] - inner(row[:i], white) if i else vector[i]) * row[i])
        return white

    def solve(self, vector: Sequence[Scalar]) -> list[Lanes]:
        """M^-1 vector."""
        x = self.whiten(vector)
        for i in reversed(range(len(x))):
            x[i] = x[i] * self.rows[i][i]
            x[:i] = [x[j] - self.rows[i][j] * x[i] for j in range(i)]
        return x

    def mahalanobis(self, vector: Sequence[Scalar]) -> Lanes:
        """vector' M^-1 vector."""
        white = self.whiten(vector)
        return inner(white, white)

    def inverse_factor(self) -> list[list[Lanes]]:
        """The columns of F, where M^-1 is F F'."""
        size, zero = len(self.rows), jnp.zeros_like(self.rows[0][0])
        rows = []
        for i in range(size):
            corner = Cholesky([row[i:] for row in self.rows[i:]])
            rows.append([zero] * i + corner.whiten([zero + 1] + [zero] * (size - 1 - i)))
        return [list(column) for column in zip(*rows, strict=True)]


def solve_dense(matrix: Float[Array, "n n"], vector: Float[Array, "n"]) -> Float[Array, "n"]:
    """Gauss-Jordan elimination with row pivoting, for one lane."""
    size = matrix.shape[-1]
    rows = jnp.arange(size)
    scale = 1 / jax.lax.stop_gradient(jnp.abs(matrix).max(axis=-1))

    def eliminate(k: Array, table: Array) -> Array:
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(table[:, k]), -1.0))
        table = table[jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))]
        unit = table[k] / table[k, k]
        return jnp.where((rows == k)[:, None], unit, table - table[:, k, None] * unit)

    table = jnp.hstack([matrix * scale[:, None], jnp.diag(scale)])
    inverse = jax.lax.fori_loop(0, size, eliminate, table)[:, size:]
    return inverse @ vector


def triangle_of(
    rows: Float[np.ndarray, "... rows columns"],
) -> Float[np.ndarray, "... columns columns"]:
    """R, where R'R is the same as for these rows; on the host."""
    spare = np.zeros((*rows.shape[:-2], rows.shape[-1], rows.shape[-1]))
    return np.asarray(np.linalg.qr(np.concatenate([rows, spare], axis=-2), mode="r"))


class LinearSolution(NamedTuple):
    step: Float[Array, "lanes n"]  # minimises |J step + r|
    gain: Float[Array, "lanes"]  # by how much |r|^2 falls: the step's squared length in sigmas
    factor: Float[Array, "lanes n n"]  # F, where (J'J)^-1 is F F'


def solve_least_squares(system: Float[Array, "lanes rows n+1"]) -> LinearSolution:
    """Modified Gram-Schmidt on [J | r]. Short arcs are too ill-conditioned for normal equations."""
    lanes, rows, width = system.shape
    unknowns, columns = width - 1, jnp.arange(width)

    def orthogonalize(k: Array, table: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(table, k, axis=2)
        products = jnp.einsum("br,brm->bm", column[:, :rows].squeeze(2), table[:, :rows])[:, None]
        inverse = jax.lax.rsqrt(jax.lax.dynamic_index_in_dim(products, k, axis=2))
        later = jnp.where(columns > k, products * inverse**2, 0.0)
        return jnp.where(columns == k, column * inverse, table - column * later)

    # The identity rides along and records the column operations.
    identity = jnp.broadcast_to(jnp.eye(unknowns, width), (lanes, unknowns, width))
    table = jnp.concatenate([system, identity], axis=1)
    table = jax.lax.fori_loop(0, unknowns, orthogonalize, table)
    removed, recorded = system[..., unknowns] - table[:, :rows, unknowns], table[:, rows:]
    return LinearSolution(
        step=recorded[..., unknowns], gain=(removed**2).sum(axis=1), factor=recorded[..., :unknowns]
    )

"""Keplerian elements, and the ecliptic of J2000 to which they refer."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from keplink_jax.kernels.constants import MU, OBLIQUITY, TWO_PI
from keplink_jax.kernels.dynamics.kepler import kepler_flow
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.numerics.arrays import AnyArray, Lanes, Scalar
from keplink_jax.kernels.numerics.shapes import as_array
from keplink_jax.kernels.numerics.vectors import Vec


class Elements(NamedTuple):
    """In au and rad."""

    a: Lanes
    e: Lanes
    inclination: Lanes
    node: Lanes
    perihelion: Lanes  # its argument
    mean_anomaly: Lanes

    @classmethod
    def of(cls, stacked: Float[Array, "*lanes 6"]) -> "Elements":
        return cls._make(jnp.moveaxis(stacked, -1, 0))

    @property
    def perihelion_distance(self) -> Lanes:
        return self.a * (1 - self.e)


class Conic(NamedTuple):
    """Of any eccentricity, in the ecliptic of J2000."""

    q: AnyArray  # au
    e: AnyArray
    inclination: AnyArray
    node: AnyArray
    perihelion: AnyArray  # its argument


def _turn_about_x(vector: Vec, angle: Scalar) -> Vec:
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return Vec(vector.x, cos * vector.y - sin * vector.z, sin * vector.y + cos * vector.z)


def _in_plane(angle: Lanes) -> Vec:
    return Vec(jnp.cos(angle), jnp.sin(angle), jnp.zeros_like(angle))


def state_on(conic: Conic, days: Lanes) -> State:
    """So long after perihelion."""
    q, e, inclination, node, perihelion = map(jnp.asarray, conic)
    cos, sin = jnp.cos(node), jnp.sin(node)

    def direction(from_node: Lanes) -> Vec:
        x, y, z = _turn_about_x(_in_plane(from_node), inclination)
        return _turn_about_x(Vec(cos * x - sin * y, sin * x + cos * y, z), OBLIQUITY)

    speed = jnp.sqrt(MU * (1 + e) / q)
    start = State(r=direction(perihelion) * q, v=direction(perihelion + math.pi / 2) * speed)
    return kepler_flow(start, days)


def elements_of(state: State) -> Elements:
    ecliptic = State._make(_turn_about_x(part, -OBLIQUITY) for part in state)
    (r, v), c = ecliptic, ecliptic.angular_momentum()
    a, e = 1 / (2 / r.norm() - v.dot(v) / MU), ecliptic.laplace_lenz().norm()
    node = jnp.arctan2(c.x, -c.y)
    ascending = _in_plane(node)
    latitude = jnp.arctan2(c.cross(ascending).dot(r) / c.norm(), ascending.dot(r))

    # Both anomalies come from the same two numbers, so that their sum with the perihelion holds on
    # a circle too. On a hyperbola these are e cosh H and e sinh H.
    e_cos, e_sin = 1 - r.norm() / a, r.dot(v) / jnp.sqrt(MU * jnp.abs(a))
    flattening = c.norm() / jnp.sqrt(MU * jnp.abs(a))  # sqrt(|1 - e^2|)
    eccentric = jnp.arctan2(e_sin, e_cos)
    true_on_ellipse = eccentric + 2 * jnp.arctan2(e_sin, 1 + flattening - e_cos)
    true_on_hyperbola = jnp.arctan2(flattening * e_sin, e * e - e_cos)
    # The floor only keeps an ellipse's unused branch finite.
    mean_on_hyperbola = e_sin - jnp.arcsinh(e_sin / jnp.maximum(e, 0.5))
    return Elements(
        a=a,
        e=e,
        inclination=jnp.arctan2(jnp.hypot(c.x, c.y), c.z),
        node=node % TWO_PI,
        perihelion=(latitude - jnp.where(a > 0, true_on_ellipse, true_on_hyperbola)) % TWO_PI,
        mean_anomaly=jnp.where(a > 0, (eccentric - e_sin) % TWO_PI, mean_on_hyperbola),
    )


@jax.jit
def to_elements(state: Float[ArrayLike, "... 6"]) -> Float[Array, "... 6"]:
    """The osculating elements of a state, in the ecliptic of J2000.

    Args:
        state: (..., 6) heliocentric ICRF position (au) and velocity (au/day).

    Returns:
        (..., 6): a (au), e, then inclination, node, argument of perihelion and mean anomaly (rad).
        A hyperbola has a < 0 and the mean anomaly e sinh H - H.

    >>> a, e, *_ = to_elements(jnp.array([1.0, 0, 0, 0, 0.02, 0]))
    >>> print(f"{a:.3f} {e:.3f}")
    1.543 0.352
    """
    return jnp.stack(elements_of(State.of(as_array("state", state, 6))), axis=-1)


@jax.jit
def from_elements(elements: Float[ArrayLike, "... 6"]) -> Float[Array, "... 6"]:
    """The inverse of `to_elements`.

    Args:
        elements: (..., 6) a (au), e, then inclination, node, argument of perihelion and mean
            anomaly (rad), in the ecliptic of J2000.

    Returns:
        (..., 6) heliocentric ICRF position (au) and velocity (au/day).

    >>> at_perihelion = from_elements(jnp.array([2.5, 0.1, 0.2, 1.0, 2.0, 0.0]))
    >>> print(f"{jnp.linalg.norm(at_perihelion[:3]):.3f}")
    2.250
    """
    given = Elements.of(as_array("elements", elements, 6))
    conic = Conic(
        given.perihelion_distance, given.e, given.inclination, given.node, given.perihelion
    )
    return state_on(conic, given.mean_anomaly * jnp.sqrt(jnp.abs(given.a) ** 3 / MU)).stack()


def ecliptic_state(
    state: Float[AnyArray, "... 6"], *, inverse: bool = False
) -> Float[np.ndarray, "... 6"]:
    """From ICRF to the ecliptic of J2000, or back, on the host."""
    cos, sin = math.cos(OBLIQUITY), math.sin(OBLIQUITY) * (-1 if inverse else 1)
    turn = np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])
    return np.asarray(state) @ np.kron(np.eye(2), turn)

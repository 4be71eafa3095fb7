"""N-body motion and light time against REBOUND, which moves the planets itself.

It starts from DE440's states at one date. The masses are in the published ratios, and the frame is
barycentric, so the product's table of planets and its heliocentric terms are not taken on trust.
"""

from functools import partial

import jax
import numpy as np
import pytest
from oracle import ARCSEC, AU_KM, LIGHT, ellipse, separation
from rebound_system import EPOCH, add_small_forces, position, solar_system

import keplink_jax as kl
from keplink_jax.kernels.dynamics.detections import complete_detections
from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.mapping import mapped
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.corrections import Controls, OrbitProblem

DAYS = np.array([-700.0, -90.0, 35.0, 1000.0])
THRUST = 3e-11  # au/day^2 along the velocity, as a weak comet has
ARC_DAYS = np.linspace(-600, 600, 24)
ELEMENTS = {
    "main belt": [2.7, 0.15, 0.2, 1.0, 2.0, 3.0],
    "0.2 au from Jupiter": [3.97, 0.25, 0.05, 0.3, 3.3, 2.8],
    "near-Earth": [1.4, 0.35, 0.1, 4.0, 1.0, 0.5],
    "distant": [43.0, 0.1, 0.3, 2.0, 5.0, 1.0],
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_places_in_space_and_on_the_sky(name, figure):
    state = ellipse(ELEMENTS[name])
    simulation, asteroid, earth = solar_system(state), -1, 3
    places, observers, sights = [], [], []
    for day in DAYS:
        simulation.integrate(day)
        places.append(position(simulation, asteroid))
        observers.append(position(simulation, earth))
        arrival = np.array(simulation.particles[earth].xyz)
        for _ in range(4):
            sight = simulation.particles[asteroid].xyz - arrival
            simulation.integrate(day - np.linalg.norm(sight) / LIGHT)
        sights.append(sight)

    orbit, mjd, planets = kl.Orbit(state, EPOCH), EPOCH + DAYS, kl.planets(59_000, 61_100)
    miss, conic_miss = (
        np.linalg.norm(kl.propagate(orbit, mjd, table)[:, :3] - np.array(places), axis=1) * AU_KM
        for table in (planets, None)
    )
    # The longest steps sample Mercury's pull on the Sun coarsely, which costs tens of km in years,
    # and a close pass magnifies the few km by which the two Jupiters differ.
    # The near-Earth orbit takes short steps, and would miss by 200 km without relativity.
    assert miss.max() < (3 if name == "near-Earth" else 100)
    assert conic_miss.max() > 50_000
    x, y, z = np.transpose(sights)
    ra, dec = kl.predict(orbit, mjd, np.array(observers), planets).T
    angle = separation(ra, dec, np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))).max()
    figure(f"against REBOUND, {name}", f"within {miss.max():.1f} km and {angle:.3f} arcsec")
    # The Sun's own motion during the light time, which is left out, is 0.01 arcsec.
    assert angle < 0.05


@pytest.mark.parametrize("name", ["main belt", "distant"])
def test_the_quick_map_has_most_of_the_planets_pull(name):
    """What it misses is mostly the inner planets' mass, which a fit takes up in the period."""
    state = ellipse(ELEMENTS[name])
    simulation, places = solar_system(state), []
    for day in DAYS:
        simulation.integrate(day)
        places.append(position(simulation, -1))
    # A second lane starts at another date, so that the first must wait for its turn both ways.
    start, epoch = State.of(np.tile(state, (2, 1))), EPOCH + np.array([0.0, 300.0])
    times = np.tile(EPOCH + DAYS, (2, 1)).T
    quick_map = jax.jit(partial(mapped, span_days=2100))
    found = quick_map(start, epoch, times, kl.planets(59_000, 61_100)).stack()[:, 0]
    conic = kl.propagate(kl.Orbit(state, EPOCH), EPOCH + DAYS, None)
    miss, conic_miss = (np.linalg.norm(x[:, :3] - np.array(places), axis=1) for x in (found, conic))
    assert miss.max() < 0.05 * conic_miss.max()


def pushed(pointer):
    add_small_forces(pointer, None)
    sun, body = pointer.contents.particles[0], pointer.contents.particles[-1]
    velocity = np.subtract(body.vxyz, sun.vxyz)
    x, y, z = THRUST * velocity / np.linalg.norm(velocity)
    body.ax, body.ay, body.az = body.ax + x, body.ay + y, body.az + z


def observed(state):
    """By REBOUND, from the Earth's centre."""
    simulation, observers, sights = solar_system(state), [], []
    simulation.additional_forces = pushed
    for day in ARC_DAYS:
        simulation.integrate(day)
        observers.append(position(simulation, 3))
        for _ in range(3):
            sight = position(simulation, -1) - observers[-1]
            simulation.integrate(day - np.linalg.norm(sight) / LIGHT)
        sights.append(sight)
    x, y, z = np.transpose(sights)
    angles = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    sigma = np.full((len(ARC_DAYS), 2), 0.01 * ARCSEC)
    return kl.Detections(EPOCH + ARC_DAYS, *angles, np.array(observers), sigma)


def test_a_seventh_unknown_recovers_a_thrust():
    state = ellipse([1.9, 0.3, 0.2, 1.0, 2.0, 3.0])
    seen = jax.tree.map(lambda leaf: leaf[None], complete_detections(observed(state), "", {}))
    along_the_path = Forces(
        kl.planets(59_300, 60_700), other=lambda _, at, more: at.v * (more[0] / at.v.norm())
    )
    how = Controls(tolerance=1e-4, leniency=0.0, prior_weight=0.0)
    problem = OrbitProblem(along_the_path, how, np.array([EPOCH]), seen)
    guess, none = np.append(state, 0.0)[None], np.zeros((1, len(ARC_DAYS)), bool)
    fit = jax.jit(lambda: problem.fit(guess, none, iterations=10))()
    assert fit.status[0] == kl.Status.OK
    assert np.linalg.norm(fit.factor[0, 6]) < 0.05 * THRUST
    np.testing.assert_allclose(fit.unknowns[0, 6], THRUST, rtol=0.05)

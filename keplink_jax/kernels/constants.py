"""Physical constants in au, days and radians."""

import math

MU = 2.9591220828411956e-4  # GM of the Sun in DE440
AU_KM = 149_597_870.7
DAY_S = 86_400.0
LIGHT_SPEED = 299_792.458 * DAY_S / AU_KM
EARTH_RADIUS = 6378.137 / AU_KM
EARTH_SPIN = 6.300387  # rad/day
ARCSEC = math.pi / 648_000
TWO_PI = 2 * math.pi
NEAR_EARTH_AU = 1.3  # the perihelion distance within which a body is a near-Earth object
OBLIQUITY = 84_381.448 * ARCSEC  # defines the ecliptic of J2000, as at JPL and the MPC

# Mercury, Venus, Earth, Moon, then the systems of Mars to Neptune, from DE440.
PLANET_MU = (
    4.9125001948893182e-11,
    7.2434523326441187e-10,
    8.8876924467071033e-10,
    1.0931894624024351e-11,
    9.5495488297258119e-11,
    2.8253458252257917e-07,
    8.4597059933762903e-08,
    1.2920265649682399e-08,
    1.5243573478851939e-08,
)
EARTH = 2  # its place there
PLANET_NAMES = (
    *("Mercury", "Venus", "Earth", "Moon", "Mars"),
    *("Jupiter", "Saturn", "Uranus", "Neptune"),
)

# The 16 asteroids that JPL's orbits feel (SB441-N16), in masses of the Sun.
ASTEROID_MASSES = {
    **{"Ceres": 4.71914e-10, "Pallas": 1.02974e-10, "Juno": 1.44717e-11, "Vesta": 1.30268e-10},
    **{"Iris": 8.58904e-12, "Hygiea": 4.23860e-11, "Eunomia": 1.52436e-11, "Psyche": 1.19782e-11},
    **{"Euphrosyne": 8.13316e-12, "Europa": 2.02169e-11, "Cybele": 7.06871e-12},
    **{"Sylvia": 1.63378e-11, "Thisbe": 8.96531e-12, "Camilla": 1.08787e-11},
    **{"Davida": 2.93453e-11, "Interamnia": 2.13274e-11},
}
EARTH_J2 = 1.08262539e-3  # DE440's
J2000_MJD = 51_544.5
POLE_DRIFT = 2004.19 * ARCSEC / 36_525  # rad/day: precession carries the Earth's pole towards x

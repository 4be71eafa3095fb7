"""Final fits of the objects in `precise`, against JPL's and OrbFit's solutions.

    python benchmarks/precise.py FOLDER

Each is fitted twice by the command, and the second run is timed. *Sigmas off* is the Mahalanobis
distance of JPL's state from ours at JPL's epoch, by our covariance: about 2.3 if all is well.
"""


from common import DATA

PRECISE = DATA / "precise"
FILES = {
    "apophis": ["apophis.obs.gz", "apophis_radar.txt"],
    "bennu": ["bennu.obs", "bennu_radar.txt"],
    "2009BD": ["2009BD.rwo"],
    "eros": ["eros.rwo.gz"],
    "3I": ["../formats/3I_ATLAS_ades.csv"],
}

"""What the letters of an 80-column record stand for, in the names of ADES."""

# By note 2. Any other letter is a CCD's.
MODES = {
    **{"P": "PHO", " ": "UNK", "A": "UNK", "N": "UNK", "Z": "PHO", "B": "CMO", "n": "VID"},
    **{"e": "ENC", "T": "MER", "M": "MIC", "E": "OCC", "H": "PMT"},
}
_CATALOG_NAMES = (
    "USNOA1 USNOSA1 USNOA2 USNOSA2 UCAC1 Tyc1 Tyc2 GSC1.0 GSC1.1 GSC1.2 GSC2.2 ACT GSCACT "
    "SDSS8 USNOB1 PPM UCAC4 UCAC2 USNOB2 PPMXL UCAC3 NOMAD CMC14 Hip2 Hip1 GSC "
    "AC SAO1984 SAO AGK3 FK4 ACRS LickGas Ida93 Perth70 COSMOS Yale 2MASS GSC2.3 "
    "SDSS7 SSTRC1 MPOSC3 CMC15 SSTRC4 URAT1 URAT2 Gaia1 Gaia2 Gaia3 Gaia3E UCAC5 ATLAS2 "
    "IHW PS1_DR1 PS1_DR2 Gaia_Int GZ UBSC Gaia_2016"
)
_CATALOG_LETTERS = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456"
CATALOGS = dict(zip(_CATALOG_LETTERS, _CATALOG_NAMES.split(), strict=True))

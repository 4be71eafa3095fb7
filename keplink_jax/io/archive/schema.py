"""The tables of an archive's database. A change here needs a new VERSION, and a migration.

A detection is named by its lasting `id` (see `data/identity.py`), as a signed number, and is found
by its `night`, the MJD of the evening. The columns after a blank line are those of a result.
"""

VERSION = 2
# What takes an archive to each later version, when it is next written to. Reading needs none.
MIGRATIONS = {
    2: (
        "ALTER TABLE residuals ADD COLUMN tracklet_log_odds REAL",
        "ALTER TABLE residuals ADD COLUMN gap_log_odds REAL",
    ),
}

SCHEMA = f"""
PRAGMA user_version = {VERSION};

-- One for each `add`. It is `reported` once the user has been given its changes.
CREATE TABLE additions (addition INTEGER PRIMARY KEY, date TEXT, record TEXT, reported INTEGER);
CREATE TABLE files (file INTEGER PRIMARY KEY, name TEXT, sha256 TEXT, unit TEXT, addition INTEGER);
CREATE INDEX files_by_content ON files (sha256);
-- As JSON: the user's own stations, and the errors that were learned.
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT);

-- The Parquet files. One that is not listed was left by an addition that failed.
CREATE TABLE parts (night INTEGER, addition INTEGER, size INTEGER, PRIMARY KEY (night, addition));
-- The ids of its detections that are in tracklets, and the last catalogue that has seen it.
CREATE TABLE nights (night INTEGER PRIMARY KEY, paired BLOB DEFAULT x'', catalogue TEXT DEFAULT '');
-- Every tracklet's name, so that none is used twice.
CREATE TABLE tracklets (name TEXT PRIMARY KEY, station TEXT, night INTEGER) WITHOUT ROWID;
-- Detections that are kept, but never linked.
CREATE TABLE set_aside (
    night INTEGER, id INTEGER, why TEXT, addition INTEGER, PRIMARY KEY (night, id)
) WITHOUT ROWID;

-- A linkage that changes gets a new `key`, and keeps its name. `speed` (rad/day) is the mean of its
-- `paired` tracklets of two detections or more.
CREATE TABLE linkages (
    key INTEGER PRIMARY KEY AUTOINCREMENT, first_night INTEGER, last_night INTEGER,
    paired INTEGER, speed REAL,

    linkage TEXT, status TEXT, n_tracklets INTEGER, n_nights INTEGER, n_observations INTEGER,
    arc_days REAL, rms_arcsec REAL, epoch_mjd_tt REAL,
    a_au REAL, e REAL, i_deg REAL, node_deg REAL, peri_deg REAL, mean_anomaly_deg REAL,
    x_au REAL, y_au REAL, z_au REAL, vx_au_day REAL, vy_au_day REAL, vz_au_day REAL, q_au REAL,
    sigma_a_au REAL, sigma_e REAL, sigma_i_deg REAL, sigma_q_au REAL,
    cov_x_x REAL, cov_x_y REAL, cov_x_z REAL, cov_x_vx REAL, cov_x_vy REAL, cov_x_vz REAL,
    cov_y_y REAL, cov_y_z REAL, cov_y_vx REAL, cov_y_vy REAL, cov_y_vz REAL,
    cov_z_z REAL, cov_z_vx REAL, cov_z_vy REAL, cov_z_vz REAL,
    cov_vx_vx REAL, cov_vx_vy REAL, cov_vx_vz REAL, cov_vy_vy REAL, cov_vy_vz REAL, cov_vz_vz REAL,
    n_rejected INTEGER, log_odds REAL, note TEXT, mpc_acceptable INTEGER, mpc_rule TEXT,
    format_version INTEGER, probability REAL, h_mag REAL, designations TEXT, known_object TEXT,
    sigma_node_deg REAL, sigma_peri_deg REAL, sigma_mean_anomaly_deg REAL, centre TEXT
);
CREATE INDEX linkages_by_night ON linkages (last_night);
CREATE INDEX linkages_by_name ON linkages (linkage);

CREATE TABLE residuals (
    key INTEGER, id INTEGER, night INTEGER,

    tracklet TEXT, station TEXT, mjd_utc REAL, ra_deg REAL, dec_deg REAL,
    residual_ra_arcsec REAL, residual_dec_arcsec REAL, rejected INTEGER,
    sigma_ra_arcsec REAL, sigma_dec_arcsec REAL, mjd_tt REAL,
    observer_x_au REAL, observer_y_au REAL, observer_z_au REAL,
    trkSub TEXT, rmsRA REAL, rmsDec REAL, rmsCorr REAL, precDec REAL, mag REAL, band TEXT,
    mode TEXT, astCat TEXT, sys TEXT, ctr TEXT, pos1 REAL, pos2 REAL, pos3 REAL,
    format_version INTEGER, detection_id TEXT, rmsTime REAL, designation TEXT,
    note1 TEXT, note2 TEXT, expected_magnitude REAL, tracklet_log_odds REAL, gap_log_odds REAL
);
CREATE INDEX residuals_by_linkage ON residuals (key);
CREATE INDEX residuals_by_night ON residuals (night, key, id);

-- Each tracklet goes by its first detection.
CREATE TABLE known (
    night INTEGER, id INTEGER, addition INTEGER,

    tracklet TEXT, object TEXT, separation_arcsec REAL, chi2 REAL, status TEXT, probability REAL,
    candidates TEXT, expected_magnitude REAL, trkSub TEXT, station TEXT, mjd_utc REAL,
    ra_deg REAL, dec_deg REAL, mpc_acceptable INTEGER, mpc_rule TEXT, format_version INTEGER,
    PRIMARY KEY (night, id)
);
CREATE INDEX known_by_addition ON known (addition);

CREATE TABLE history (
    linkage TEXT, change TEXT, "into" TEXT, gained INTEGER, lost INTEGER, note TEXT,
    addition INTEGER
);
CREATE INDEX history_by_addition ON history (addition);

-- What the MPC has: detections, with the name of their tracklet, and those of each link.
CREATE TABLE sent_detections (id INTEGER PRIMARY KEY, tracklet TEXT, date TEXT);
CREATE TABLE sent_links (id INTEGER PRIMARY KEY, link INTEGER, date TEXT);
"""

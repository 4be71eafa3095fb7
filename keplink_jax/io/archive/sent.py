"""What of an archive the user has marked as sent to the MPC. Detections go by their ids."""

import numpy as np
from jaxtyping import Bool

from keplink_jax.io.archive.database import AMONG, Database, now
from keplink_jax.runtime.groups import Ragged


def tracklets_sent(database: Database, ids: np.ndarray) -> dict[int, str]:
    """For each of these that was sent, the name that it went under."""
    query = f"SELECT id, tracklet FROM sent_detections WHERE id {AMONG}"
    return dict(database.run(query, ids).fetchall())


def has_detections(database: Database, ids: np.ndarray) -> Bool[np.ndarray, "ids"]:
    return np.isin(ids, list(tracklets_sent(database, ids)))


def mark_detections(database: Database, ids: np.ndarray, tracklets: np.ndarray) -> None:
    date = np.full(len(ids), now())
    database.insert("sent_detections", {"id": ids, "tracklet": tracklets, "date": date})


def has_links(database: Database, links: Ragged) -> Bool[np.ndarray, "links"]:
    """Whether all of each one's detections went in one link. So a grown one is news again."""
    query = f"SELECT id, link FROM sent_links WHERE id {AMONG}"
    link_of = dict(database.run(query, links.values).fetchall())
    found = ({link_of.get(detection) for detection in own} for own in links.lists())
    return np.array([len(own) == 1 and None not in own for own in found], bool)


def mark_links(database: Database, links: Ragged) -> None:
    link, date = links.fold(np.add)[links.owner], np.full(len(links.values), now())
    database.insert("sent_links", {"id": links.values, "link": link, "date": date})

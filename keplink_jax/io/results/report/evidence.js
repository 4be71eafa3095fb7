// How well each tracklet belongs to its linkage, and why a linkage is in doubt.
const firstOfEach = seen => [...groupsOf(seen, "tracklet").values()].map(own => ({...own[0], size: own.length}));
const leastOf = (tracklets, key) => tracklets.filter(t => Number.isFinite(t[key])).sort((a, b) => a[key] - b[key])[0];

function listEvidence(seen) {
  const table = $("tracklets"), tracklets = firstOfEach(seen), weakest = leastOf(tracklets, "odds");
  fillTable(table, tracklets.map(t => [
    t.tracklet, t.station, dateOf(t.mjd), `${t.size}\u00d7`, fixed(t.odds, 1), fixed(t.gapOdds, 1), t === weakest ? "weakest" : "",
  ]), [0, 1, 6]);
  table.rows[tracklets.indexOf(weakest)]?.classList.add("weakest");
  const head = add(table.createTHead(), "tr");
  for (const text of ["name", "station"]) add(head, "th", {class: "text"}, text);
  for (const text of ["date", "seen"]) add(head, "th", {}, text);
  add(head, "th", {title: "Log odds that it belongs with the others"}, "log odds");
  add(head, "th", {title: "Log odds that the tracklets up to this one belong with those after it"}, "to the next");
}

function rivalry(l) {
  const own = new Set(trackletsOf(l)), shared = other => trackletsOf(other).find(name => own.has(name));
  const rivals = linkages.filter(other => other !== l && shared(other)).slice(0, 3);
  const what = rivals.map(other => `${shared(other)} with ${other.linkage}`).join(" and ") || "detections with another linkage";
  return `It shares ${what}, and a detection is of one object only. One more night of either linkage would settle whose it is.`;
}

// Of the ways to part a linkage in two, the one with the least odds.
function weakestSplit(l, tracklets) {
  const tracklet = leastOf(tracklets, "odds"), before = leastOf(tracklets, "gapOdds");
  if (!tracklet) return "Its tracklets could agree by chance. One more night would settle it.";
  const least = Math.min(tracklet.odds, before?.gapOdds ?? Infinity), rounding = 0.1 + Math.abs(least) / 500;
  if (l.log_odds < least - rounding)
    return `Each apparition could be another object's (log odds ${fixed(l.log_odds, 1)}). A tracklet of a further apparition would settle it.`;
  const after = tracklets[tracklets.indexOf(before) + 1];
  const alone = least > tracklet.odds - rounding ? tracklet : [before, after].find(t => t === tracklets[0] || t === tracklets.at(-1));
  if (alone)
    return `The tracklet ${alone.tracklet} could be another object's (log odds ${fixed(least, 1)}). ` +
      `Another on the predicted path, within some nights of ${dateOf(alone.mjd)}, would settle it.`;
  return `The tracklets up to ${dateOf(before.mjd)} and those from ${dateOf(after.mjd)} could be of two objects (log odds ${fixed(least, 1)}). ` +
    "One between those dates, or of a further apparition, would settle it.";
}

function doubtOf(l, seen) {
  if (l.note === data.notes.rival) return rivalry(l);
  if (l.note === data.notes.three_nights) return "Three nights leave little to check an orbit by, so they could agree by chance. A fourth night would settle it.";
  return l.note && seen.length ? weakestSplit(l, firstOfEach(seen)) : "";
}

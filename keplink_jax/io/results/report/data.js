// The result, as render.py packed it.
const $ = id => document.getElementById(id);
const data = JSON.parse($("data").textContent);
const DETECTION_BYTES = 33, DETECTION_LETTERS = 44;

const linkages = (() => {
  const columns = Object.entries(data.linkages);
  let detection = 0, tracklet = 0;
  return data.linkages.linkage.map((_, k) => {
    if (k % data.linkages_per_piece === 0) detection = 0;
    const l = {index: k, firstDetection: detection, firstTracklet: tracklet};
    for (const [name, cells] of columns) l[name] = cells[k];
    l.nearEarth = l.orbits_sun && l.q_au < data.near_earth_au && l.e < 1;
    detection += data.sizes.detections[k];
    tracklet += data.sizes.tracklets[k];
    return l;
  });
})();

const ofTracklets = (column, l) => column.slice(l.firstTracklet, l.firstTracklet + data.sizes.tracklets[l.index]);
const trackletsOf = l => ofTracklets(data.tracklets, l);

// What the search box looks in. It is made on first use, to keep it out of the opening.
const wordsOf = l => l.words ??= folded([
  "", l.linkage, l.status, ...l.designations.split("; "), l.known_object, ...trackletsOf(l), ...new Set(ofTracklets(data.stations, l)), "",
].join("\n"));
const folded = text => text.normalize().toLowerCase();

function float16(bits) {
  const sign = bits >> 15 ? -1 : 1, power = bits >> 10 & 31, fraction = (bits & 1023) / 1024;
  if (power === 31) return NaN;
  return sign * (power ? 2 ** (power - 15) * (1 + fraction) : 2 ** -14 * fraction);
}

// In order of time, each with the number of its night. None while the browser has yet to read them.
function detectionsOf(l) {
  const length = data.sizes.detections[l.index] * DETECTION_LETTERS, seen = [];
  const piece = $(`piece-${Math.floor(l.index / data.linkages_per_piece)}`)?.textContent ?? "";
  const letters = piece.substr(l.firstDetection * DETECTION_LETTERS, length);
  if (letters.length < length) return [];
  const view = new DataView(Uint8Array.from(atob(letters), letter => letter.charCodeAt(0)).buffer);
  let tracklet = l.firstTracklet - 1;
  for (let at = 0; at < view.byteLength; at += DETECTION_BYTES) {
    const [east, north, eastSigma, northSigma, visual, expected, odds, gapOdds] =
      [16, 18, 20, 22, 24, 26, 28, 30].map(k => float16(view.getUint16(at + k, true)));
    const mjd = view.getFloat64(at, true), flags = view.getUint8(at + 32);
    tracklet += flags >> 1 & 1;
    seen.push({
      mjd, evening: Math.floor(mjd) - (flags >> 2), ra: view.getFloat32(at + 8, true), dec: view.getFloat32(at + 12, true),
      east, north, eastSigma, northSigma, visual, expected, odds, gapOdds, rejected: Boolean(flags & 1),
      tracklet: data.tracklets[tracklet], station: data.stations[tracklet],
    });
  }
  seen.sort((a, b) => a.mjd - b.mjd);
  [...groupsOf(seen, "evening").values()].forEach((own, night) => own.forEach(d => { d.night = night; }));
  return seen;
}

function groupsOf(items, key) {
  const groups = new Map();
  for (const item of items) (groups.get(item[key]) ?? groups.set(item[key], []).get(item[key])).push(item);
  return groups;
}

const dateOf = (mjd, letters = 10) => new Date((mjd - 40587) * 864e5).toISOString().slice(0, letters).replace("T", " ");
const fixed = (value, decimals) => Number.isFinite(value) ? value.toFixed(decimals) : "";
const counted = count => count.toLocaleString("en");

// Conics, to draw with. Every number that the page prints comes from the n-body fit instead.
const RAD = Math.PI / 180, GAUSS = 0.01720209895, OBLIQUITY = 23.43928 * RAD;
const EARTH = {a_au: 1, e: 0.0167, i_deg: 0, node_deg: 0, peri_deg: 102.94, mean_anomaly_deg: 357.53, epoch_mjd_tt: 51544.5};
const PLANETS = [["Earth", 1], ["Mars", 1.52], ["Jupiter", 5.2], ["Saturn", 9.58], ["Uranus", 19.2], ["Neptune", 30.1]];
const PATH_POINTS = 600;

// From the orbit's plane, with x toward the perihelion, to the ecliptic.
function inEcliptic(orbit, x, y) {
  const turned = (u, v, degrees) => {
    const cos = Math.cos(degrees * RAD), sin = Math.sin(degrees * RAD);
    return [u * cos - v * sin, u * sin + v * cos];
  };
  const [along, across] = turned(x, y, orbit.peri_deg), [level, up] = turned(across, 0, orbit.i_deg);
  return [...turned(along, level, orbit.node_deg), up];
}

function positionAt(orbit, mjd) {
  const {a_au: a, e} = orbit, bound = e < 1, sign = bound ? 1 : -1;
  const [sin, cos] = bound ? [Math.sin, Math.cos] : [Math.sinh, Math.cosh];
  let mean = orbit.mean_anomaly_deg * RAD + GAUSS * (mjd - orbit.epoch_mjd_tt) / Math.abs(a) ** 1.5;
  if (bound) mean -= 2 * Math.PI * Math.round(mean / (2 * Math.PI));
  let anomaly = Math.sign(mean) * (bound ? Math.PI : Math.log(2 * Math.abs(mean) / e + 1.8));
  for (let k = 0; k < 40; k++) anomaly -= (sign * (anomaly - e * sin(anomaly)) - mean) / (sign * (1 - e * cos(anomaly)));
  return inEcliptic(orbit, a * (cos(anomaly) - e), Math.abs(a) * Math.sqrt(Math.abs(1 - e * e)) * sin(anomaly));
}

// From the Earth's centre, as right ascension and declination in degrees.
function skyAt(orbit, mjd) {
  const earth = positionAt(EARTH, mjd), [x, y, z] = positionAt(orbit, mjd).map((part, k) => part - earth[k]);
  const cos = Math.cos(OBLIQUITY), sin = Math.sin(OBLIQUITY), [v, w] = [y * cos - z * sin, y * sin + z * cos];
  return [Math.atan2(v, x) / RAD, Math.atan2(w, Math.hypot(x, v)) / RAD];
}

const wrapped = degrees => degrees - 360 * Math.round(degrees / 360);

// The conic's path, bent so that it passes through each night's first detection and the last of all.
function skyPath(l, seen) {
  const anchors = [...[...groupsOf(seen, "night").values()].map(night => night[0]), seen.at(-1)];
  const span = seen.at(-1).mjd - seen[0].mjd || 1, path = [];
  const misses = anchors.map(d => { const [ra, dec] = skyAt(l, d.mjd); return [wrapped(d.ra - ra), d.dec - dec]; });
  anchors.slice(1).forEach((end, k) => {
    const start = anchors[k].mjd, steps = Math.ceil(PATH_POINTS * (end.mjd - start) / span) || 1;
    for (let step = 0; step <= steps; step++) {
      const share = step / steps, place = skyAt(l, start + share * (end.mjd - start));
      path.push(place.map((angle, axis) => angle + (1 - share) * misses[k][axis] + share * misses[k + 1][axis]));
    }
  });
  return path.filter(place => place.every(Number.isFinite));
}

function drawSky(l, seen) {
  const frame = frameOf($("sky")), path = skyPath(l, seen), centre = seen[seen.length >> 1].ra;
  const unwrapped = ra => centre + wrapped(ra - centre), places = [...path, ...seen.map(d => [d.ra, d.dec])];
  const [west, east] = padded(extent(places.map(([ra]) => unwrapped(ra))), 0.01);
  const y = verticalAxis(frame, padded(extent(places.map(([, dec]) => dec)), 0.01), "Dec (degrees)");
  const x = horizontalAxis(frame, [east, west], "RA (degrees)", ra => +((ra + 720) % 360).toFixed(4));
  const pieces = [];
  path.forEach(([ra, dec], k) => {
    if (!k || Math.abs(unwrapped(ra) - unwrapped(path[k - 1][0])) > 180) pieces.push([]);
    pieces.at(-1).push([x(unwrapped(ra)), y(dec)]);
  });
  for (const piece of pieces) line(frame.svg, piece, "planet");
  for (const d of seen) mark(frame.svg, x(unwrapped(d.ra)), y(d.dec), d, "east", `${d.ra.toFixed(4)}, ${d.dec.toFixed(4)}`);
  // The upper one is labelled above and the other below, so that the two never overprint.
  const ends = [[seen[0], "first"], [seen.at(-1), "last"]].sort(([a], [b]) => b.dec - a.dec);
  ends.forEach(([d, text], k) => add(frame.svg, "text", {x: x(unwrapped(d.ra)), y: y(d.dec) + (k ? 13 : -6), "text-anchor": "middle"}, text));
}

function drawOrbit(l, seen) {
  const {svg} = frameOf($("orbit")), {width, height} = svg.viewBox.baseVal;
  const observed = [...groupsOf(seen, "night").values()].map(night => positionAt(l, night[0].mjd));
  const far = Math.max(8, 3 * extent(observed.map(place => Math.hypot(...place)))[1]), points = [];
  for (let anomaly = -180; anomaly <= 180; anomaly++) {
    const r = l.q_au * (1 + l.e) / (1 + l.e * Math.cos(anomaly * RAD));
    if (r > 0 && r < far) points.push(inEcliptic(l, r * Math.cos(anomaly * RAD), r * Math.sin(anomaly * RAD)));
  }
  const reach = extent(points.map(([x, y]) => Math.hypot(x, y)), [0, 1.6])[1], unit = (height / 2 - 12) / reach;
  const drawn = ([x, y]) => [width / 2 + x * unit, height / 2 - y * unit];
  for (const [planet, a] of PLANETS.filter(([, a]) => a < 1.05 * reach && a * unit > 12)) {
    add(svg, "circle", {cx: width / 2, cy: height / 2, r: a * unit, class: "planet"});
    add(svg, "text", {x: width / 2, y: height / 2 - a * unit - 2, "text-anchor": "middle"}, planet);
  }
  add(svg, "circle", {cx: width / 2, cy: height / 2, r: 3, fill: "#e6b400"});
  line(svg, points.map(drawn), "predicted");
  for (const [cx, cy] of observed.map(drawn)) if (Number.isFinite(cx)) add(svg, "circle", {cx, cy, r: 2.4, class: "mark east"});
}

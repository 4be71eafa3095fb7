// Elements and axes. Text only ever goes in as text, since names come from the user's files.
function add(parent, tag, attributes = {}, text = "") {
  const node = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const MARGIN = {left: 48, right: 10, top: 8, bottom: 32};

function extent(values, [low, high] = [Infinity, -Infinity]) {
  for (const value of values) if (Number.isFinite(value)) { low = Math.min(low, value); high = Math.max(high, value); }
  return [low, high];
}

function padded([low, high], least) {
  const half = 0.55 * Math.max(high - low, least), middle = (low + high) / 2;
  return [middle - half, middle + half];
}

function ticks(range, count = 5) {
  const [low, high] = extent(range), rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(multiple => multiple * power >= rough), found = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) found.push(+(k * step).toPrecision(9));
  return found;
}

const scale = ([from, to], [start, end]) => value => start + (end - start) * (value - from) / (to - from);

// Clears a picture, and gives the bounds of its plotting area.
function frameOf(svg) {
  const {width, height} = svg.viewBox.baseVal;
  svg.replaceChildren();
  return {svg, left: MARGIN.left, right: width - MARGIN.right, top: MARGIN.top, bottom: height - MARGIN.bottom};
}

function verticalAxis({svg, left, right, top, bottom}, range, label) {
  const y = scale(range, [bottom, top]);
  for (const tick of ticks(range)) {
    add(svg, "path", {d: `M${left} ${y(tick)}H${right}`, class: tick ? "grid" : "zero"});
    add(svg, "text", {x: left - 4, y: y(tick) + 4, "text-anchor": "end"}, tick);
  }
  add(svg, "text", {transform: `translate(9 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle"}, label);
  return y;
}

function horizontalAxis({svg, left, right, top, bottom}, range, label, textOf, count = 5) {
  const x = scale(range, [left, right]);
  for (const tick of ticks(range, count)) {
    add(svg, "path", {d: `M${x(tick)} ${top}V${bottom}`, class: "grid"});
    add(svg, "text", {x: x(tick), y: bottom + 13, "text-anchor": "middle"}, textOf(tick));
  }
  add(svg, "text", {x: (left + right) / 2, y: bottom + 27, "text-anchor": "middle"}, label);
  return x;
}

// Gives each detection's place along the dates. Nights years apart would each be one point, so
// unless `toScale` every night gets the same width.
function dateAxis(frame, seen, toScale) {
  const {svg, left, right, top, bottom} = frame, nights = [...groupsOf(seen, "night").values()];
  if (toScale) {
    const range = padded(extent(seen.map(d => d.mjd)), 0.1);
    const x = horizontalAxis(frame, range, "UTC", mjd => dateOf(mjd, range[1] - range[0] < 6 ? 16 : 10));
    return d => x(d.mjd);
  }
  const width = (right - left) / nights.length, labelEvery = Math.ceil(68 / width);
  const places = nights.map((night, k) => {
    const start = left + k * width, middle = {x: start + width / 2, "text-anchor": "middle"};
    if (k % 2) add(svg, "rect", {x: start, y: top, width, height: bottom - top, class: "night"});
    if (k % labelEvery === 0) {
      add(svg, "text", {...middle, y: bottom + 13}, dateOf(night[0].mjd));
      add(svg, "text", {...middle, y: bottom + 26}, k ? `+${Math.round(night[0].mjd - seen[0].mjd)} d` : "first night");
    }
    return scale(padded(extent(night.map(d => d.mjd)), 1e-4), [start + 0.15 * width, start + 0.85 * width]);
  });
  return d => places[d.night](d.mjd);
}

// `beyond` is 1 for a value above the scale, and -1 for one below it.
function mark(svg, x, y, detection, kind, text, beyond = 0) {
  const style = {class: `mark ${kind}${detection.rejected ? " rejected" : ""}${beyond ? " beyond" : ""}`};
  const node = beyond ? add(svg, "path", {d: `M${x} ${y - 5 * beyond}l4.5 ${9 * beyond}h-9z`, ...style})
    : kind === "north" ? add(svg, "rect", {x: x - 2.2, y: y - 2.2, width: 4.4, height: 4.4, ...style})
    : add(svg, "circle", {cx: x, cy: y, r: 2.4, ...style});
  add(node, "title", {}, `${detection.tracklet}, ${detection.station}, ${dateOf(detection.mjd, 19)}: ${text}${beyond ? ", off the scale" : ""}`);
}

function line(svg, points, kind) {
  add(svg, "polyline", {points: points.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" "), class: kind});
}

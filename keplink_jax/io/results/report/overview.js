// The run as a whole.
const COLOURS = {confirmed: "#2166ac", candidate: "#c2650a", near: "#c01c4b"};
const AXIS_MARKS = {narrow: [0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 7, 10], wide: [0.5, 1, 2, 5, 10, 20, 50, 100, 1000, 10000]};
const PICK_PIXELS = 12;

// On a canvas, since so many elements would make the page slow.
function drawScatter(canvas, shown, field, label, onPick) {
  const {clientWidth: width, clientHeight: height} = canvas, pen = canvas.getContext("2d");
  Object.assign(canvas, {width: width * devicePixelRatio, height: height * devicePixelRatio});
  pen.scale(devicePixelRatio, devicePixelRatio);
  const bound = shown.filter(l => l.a_au > 0), [low, high] = extent(bound.map(l => l.a_au), [2, 3]);
  const range = extent(bound.map(l => 1.05 * l[field]), [0, 0.1]), bottom = height - MARGIN.bottom, right = width - MARGIN.right;
  const byLog = scale([Math.log(low / 1.1), Math.log(high * 1.1)], [MARGIN.left, right]);
  const x = a => byLog(Math.log(a)), y = scale(range, [bottom, MARGIN.top]);
  const rule = (...box) => { pen.fillStyle = "#dfe3e9"; pen.fillRect(...box); };
  const write = (text, align, ...place) => {
    Object.assign(pen, {fillStyle: "#5d6878", textAlign: align, font: "11px system-ui, sans-serif"}).fillText(text, ...place);
  };
  for (const a of AXIS_MARKS[high / low > 8 ? "wide" : "narrow"].filter(a => a > low / 1.1 && a < high * 1.1)) {
    rule(x(a), MARGIN.top, 1, bottom - MARGIN.top);
    write(a, "center", x(a), bottom + 13);
  }
  for (const tick of ticks(range)) {
    rule(MARGIN.left, y(tick), right - MARGIN.left, 1);
    write(tick, "right", MARGIN.left - 4, y(tick) + 4);
  }
  write(`${label} against a (au)`, "center", (MARGIN.left + right) / 2, height - 4);
  pen.globalAlpha = 0.75;
  for (const [kind, colour] of Object.entries(COLOURS)) {
    const size = (bound.length > 1000 ? 2 : 4) + (kind === "near");
    pen.fillStyle = colour;
    for (const l of bound)
      if ((l.nearEarth ? "near" : l.status) === kind) pen.fillRect(x(l.a_au) - size / 2, y(l[field]) - size / 2, size, size);
  }
  canvas.onclick = event => {
    const away = l => Math.hypot(x(l.a_au) - event.offsetX, y(l[field]) - event.offsetY);
    const [nearest] = bound.filter(l => away(l) < PICK_PIXELS).sort((a, b) => away(a) - away(b));
    if (nearest) onPick(nearest);
  };
}

function describeRun() {
  const count = test => counted(linkages.filter(test).length);
  $("inputs").textContent = data.inputs.map(input => input.name).join(", ");
  $("summary").textContent =
    `${count(l => l.status === "confirmed")} confirmed linkages and ${count(l => l.status !== "confirmed")} candidates. ` +
    `Near-Earth: ${count(l => l.nearEarth)}. Within the MPC's rules: ${count(l => !l.mpc_rule)}.` +
    (data.false && data.counts.confirmed ? ` Expected to be false among the confirmed: ${fixed(data.false, 1)}, most likely those of the lowest probability.` : "");
  data.news.length ? $("news").textContent = `In the last addition: ${data.news.join("; ")}.` : $("news").remove();
  const unfinished = data.finished ? [] : ["The search was still running: this is what it had found so far."];
  for (const text of [...unfinished, ...data.warnings]) add($("warnings"), "li", {}, text);
  const largest = Math.log1p(Math.max(1, ...Object.values(data.counts)));
  for (const [stage, number] of Object.entries(data.counts)) {
    const row = add($("funnel"), "tr");
    add(row, "td", {}, stage);
    add(row, "td", {}, counted(number));
    add(add(row, "td"), "div", {style: `width:${100 * Math.log1p(number) / largest}%`});
  }
}

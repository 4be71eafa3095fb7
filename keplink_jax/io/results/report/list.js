// The table of linkages: filters, order, ticks, and the list that is saved.
const PAGE = 20;
const number = (title, decimals) => ({title, text: value => fixed(value, decimals)});
const words = (title, empty = "") => ({title, empty, isText: true, text: value => value || empty});
const OF_ARCHIVE = linkages.some(l => l.change) ? {change: words("change")} : {};
const COLUMNS = {
  linkage: words("linkage"), ...OF_ARCHIVE, status: words("status"), probability: {title: "prob.", text: probabilityText},
  log_odds: number("log odds", 1), n_nights: number("nights", 0), arc_days: number("arc (d)", 0),
  rms_arcsec: number("rms", 2), orbit_class: words("class"), q_au: number("q", 2), a_au: number("a", 2),
  e: number("e", 2), i_deg: number("i", 1), h_mag: number("H", 1), note: words("note"), mpc_rule: words("MPC rule", "met"),
};
const MENUS = [...Object.keys(OF_ARCHIVE), "status", "note", "mpc_rule", "orbit_class"], ANY = "*";
// Ticks outlive a reload, but are no other run's.
const STORE = `keplink ${location.pathname} ${JSON.stringify([data.inputs, data.counts])}`;

const view = {shown: linkages, page: 0, chosen: undefined, sortedBy: "linkage", sign: 1};
const ticked = new Set(stored().map(k => linkages[k]).filter(Boolean));

// A browser may forbid storage, and the page works without it.
function stored() {
  try { return JSON.parse(localStorage.getItem(STORE)) ?? []; } catch { return []; }
}

function setTicks(some, on) {
  for (const l of some) on ? ticked.add(l) : ticked.delete(l);
  try { localStorage.setItem(STORE, JSON.stringify([...ticked].map(l => l.index))); } catch {}
  $("only-ticked").checked ? applyFilters({keepPage: true}) : drawList();
}

function tests() {
  const found = [], sought = $("filter").value.trim().toLowerCase();
  for (const name of MENUS) {
    const wanted = $(name).value;
    if (wanted !== ANY) found.push(l => l[name] === wanted);
  }
  for (const input of document.querySelectorAll("#filters input[type=number]")) {
    const [name, side] = input.id.split("-"), limit = input.valueAsNumber;
    if (Number.isFinite(limit)) found.push(l => l[name] !== null && (side === "min" ? l[name] >= limit : l[name] <= limit));
  }
  if ($("near-earth").checked) found.push(l => l.nearEarth);
  if ($("only-ticked").checked) found.push(l => ticked.has(l));
  if (sought) found.push(l => wordsOf(l).includes(sought));
  return found;
}

function applyFilters({keepPage = false} = {}) {
  const active = tests(), {sortedBy: name, sign} = view;
  const order = (a, b) => (a[name] === null) - (b[name] === null) || sign * ((a[name] > b[name]) - (a[name] < b[name]));
  view.shown = linkages.filter(l => active.every(test => test(l))).sort(order);
  if (!keepPage) view.page = 0;
  view.shown.includes(view.chosen) ? drawList() : choose(view.shown[view.page * PAGE] ?? view.shown.at(-1));
  drawOverview();  // last, since the linkage beside it sets its width
}

function drawOverview() {
  drawScatter($("ae"), view.shown, "e", "e", choose);
  drawScatter($("ai"), view.shown, "i_deg", "i (degrees)", choose);
}

function choose(l) {
  view.chosen = l;
  view.page = Math.floor(Math.max(0, view.shown.indexOf(l)) / PAGE);
  showLinkage(l);
  drawList();
}

function drawRow(body, l) {
  const row = add(body, "tr", {class: `${l === view.chosen ? "chosen" : ""} ${l.nearEarth ? "near-earth" : ""}`});
  const box = add(add(row, "td"), "input", {type: "checkbox", "aria-label": `Tick ${l.linkage}`});
  box.checked = ticked.has(l);
  box.onclick = event => { event.stopPropagation(); setTicks([l], box.checked); };
  for (const [name, column] of Object.entries(COLUMNS)) {
    const text = column.text(l[name]);
    add(row, "td", column.isText ? {class: `text ${name}`, title: text} : {class: name}, text);
  }
  row.onclick = () => choose(l);
}

function drawList() {
  const {shown} = view, body = $("list").tBodies[0], lastPage = Math.max(0, Math.ceil(shown.length / PAGE) - 1);
  view.page = Math.min(view.page, lastPage);
  const start = view.page * PAGE, rows = shown.slice(start, start + PAGE);
  body.replaceChildren();
  for (const l of rows) drawRow(body, l);
  $("page").textContent = rows.length ? `${counted(start + 1)}\u2013${counted(start + rows.length)} of ${counted(shown.length)}` : "none";
  $("back").disabled = view.page === 0;
  $("on").disabled = view.page === lastPage;
  $("tick").checked = ticked.has(view.chosen);
  $("tick-shown").textContent = `Tick these ${counted(shown.length)}`;
  $("save").textContent = `Save the list (${counted(ticked.size)})`;
  $("save").disabled = $("untick").disabled = !ticked.size;
  const refused = [...ticked].filter(l => l.mpc_rule && !remedyOf(l)).length;
  $("refused").textContent = refused ? `Ticked, but against the MPC's rules for identifications: ${counted(refused)}.` : "";
}

// A tracklet of each goes along, by which the commands know a list of another run.
function saveList() {
  const cell = text => `"${text.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  const rows = linkages.filter(l => ticked.has(l)).map(l => `${l.linkage},${cell(trackletsOf(l)[0])}\n`);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["linkage,tracklet\n", ...rows], {type: "text/csv"}));
  link.download = "chosen.csv";
  link.click();
}

function buildHeadings() {
  const head = add($("list").tHead, "tr");
  add(head, "th");
  for (const [name, column] of Object.entries(COLUMNS)) {
    const heading = add(head, "th", {title: "Sort", class: column.isText ? `text ${name}` : name}, column.title);
    heading.onclick = () => {
      Object.assign(view, {sortedBy: name, sign: view.sortedBy === name ? -view.sign : 1, chosen: undefined});
      for (const other of head.cells) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", view.sign > 0 ? "ascending" : "descending");
      applyFilters();
    };
  }
}

function buildMenus() {
  if (!OF_ARCHIVE.change) $("change").parentNode.remove();
  for (const name of MENUS) {
    add($(name), "option", {value: ANY}, "any");
    for (const [value, own] of [...groupsOf(linkages, name)].sort((a, b) => b[1].length - a[1].length))
      add($(name), "option", {value}, `${COLUMNS[name].text(value) || "none"} (${counted(own.length)})`);
  }
}

function onKey(event) {
  const step = {ArrowDown: 1, ArrowUp: -1}[event.key], isTyping = event.target.matches("select, input:not([type=checkbox])");
  if (isTyping || !view.chosen) return;
  if (step) {
    event.target.blur();
    choose(view.shown[view.shown.indexOf(view.chosen) + step] ?? view.chosen);
  } else if (event.key === " " && event.target === document.body) setTicks([view.chosen], !ticked.has(view.chosen));
  else return;
  event.preventDefault();
}

describeRun();
buildHeadings();
buildMenus();
$("filters").oninput = () => applyFilters();
$("filters").onsubmit = event => event.preventDefault();
$("clear").onclick = () => { $("filters").reset(); applyFilters(); };
$("back").onclick = () => { view.page--; drawList(); };
$("on").onclick = () => { view.page++; drawList(); };
$("tick").onchange = () => setTicks([view.chosen], $("tick").checked);
$("tick-shown").onclick = () => setTicks(view.shown, true);
$("untick").onclick = () => setTicks([...ticked], false);
$("save").onclick = saveList;
$("to-scale").onchange = () => showLinkage(view.chosen);
document.onkeydown = onKey;
window.onresize = drawOverview;
document.addEventListener("DOMContentLoaded", () => showLinkage(view.chosen));
applyFilters();

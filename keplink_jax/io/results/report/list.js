// The list of linkages. Its page is always that of the chosen one, which the panel shows.
const PAGE = 20;
const view = {shown: linkages, chosen: undefined, sortedBy: "linkage", sign: 1};
const placeOfChosen = () => Math.max(0, view.shown.indexOf(view.chosen));

// If the chosen one drops out, the one now at this place is chosen.
function applyFilters(place = 0) {
  const {sortedBy: name, sign, chosen} = view;
  const order = (a, b) => (a[name] === null) - (b[name] === null) || sign * ((a[name] > b[name]) - (a[name] < b[name]));
  view.shown = filtered().sort(order);
  choose(view.shown.includes(chosen) ? chosen : view.shown[place] ?? view.shown.at(-1));
  drawOverview();
}

function drawOverview() {
  drawScatter($("ae"), view.shown, "e", "e", goTo);
  drawScatter($("ai"), view.shown, "i_deg", "i (degrees)", goTo);
}

function choose(l) {
  view.chosen = l;
  showLinkage(l);
  drawList();
}

// In a narrow window the panel is under the list.
function reveal() {
  if (!view.chosen) return;
  const {top, bottom} = $("name").getBoundingClientRect();
  if ($("to-list").offsetParent) $("linkage").scrollIntoView();
  else if (top < 0 || bottom > innerHeight) $("name").scrollIntoView();
  else $("list").querySelector(".chosen").scrollIntoView({block: "nearest"});
}

function goTo(l) {
  choose(l);
  writeAddress(view);
  reveal();
}

function goToAddress() {
  Object.assign(view, readAddress());
  // A colleague has other ticks, and the linkage matters more than the filters.
  for (const loosen of [() => { $("only-ticked").checked = false; }, () => $("filters").reset()])
    if (view.chosen && !filtered().includes(view.chosen)) loosen();
  const isNamed = view.chosen;
  applyFilters();
  if (isNamed) reveal();
}

function turnPage(step) {
  choose(view.shown[(Math.floor(placeOfChosen() / PAGE) + step) * PAGE]);
  writeAddress(view);
}

function showTicks() {
  const before = view.chosen;
  $("only-ticked").checked ? applyFilters(placeOfChosen()) : drawList();
  if (view.chosen !== before) writeAddress(view, "ticks");
}

function setTicks(some, on) {
  changeTicks(some, on);
  showTicks();
}

function drawRow(body, l) {
  const row = add(body, "tr", {class: `${l === view.chosen ? "chosen" : ""} ${l.nearEarth ? "near-earth" : ""}`, "aria-current": l === view.chosen});
  const box = add(add(row, "td"), "input", {type: "checkbox", "aria-label": `Tick ${l.linkage}`});
  box.checked = ticked.has(l);
  box.onclick = event => {
    event.stopPropagation();
    choose(l);
    writeAddress(view, "ticks");
    setTicks([l], box.checked);
  };
  for (const [name, column] of Object.entries(COLUMNS)) add(row, "td", {class: column.isText ? `text ${name}` : name}, column.text(l[name]));
  row.onclick = () => goTo(l);
}

function drawList() {
  const {shown} = view, body = $("list").tBodies[0], start = placeOfChosen() - placeOfChosen() % PAGE, rows = shown.slice(start, start + PAGE);
  body.replaceChildren();
  for (const l of rows) drawRow(body, l);
  for (const heading of $("list").tHead.rows[0].cells) heading.removeAttribute("aria-sort");
  $("list").querySelector(`th.${view.sortedBy}`).setAttribute("aria-sort", view.sign > 0 ? "ascending" : "descending");
  $("page").textContent = rows.length ? `${counted(start + 1)}\u2013${counted(start + rows.length)} of ${counted(shown.length)}` : "none";
  $("empty").textContent = rows.length ? "" : whyEmpty();
  $("back").disabled = start === 0;
  $("on").disabled = start + PAGE >= shown.length;
  drawTickButtons();
}

function drawTickButtons() {
  const among = view.shown.filter(l => ticked.has(l)).length, refused = [...ticked].filter(l => l.mpc_rule && !remedyOf(l)).length;
  $("tick").checked = ticked.has(view.chosen);
  $("tick-shown").textContent = `Tick these ${counted(view.shown.length)}`;
  $("untick").textContent = `Untick these ${counted(among)}`;
  $("save").textContent = `Save the list (${counted(ticked.size)})`;
  $("tick-shown").disabled = among === view.shown.length;
  $("untick").disabled = !among;
  $("undo").disabled = !changes.length;
  $("save").disabled = !ticked.size;
  $("refused").textContent = refused ? `Ticked, but against the MPC's rules for identifications: ${counted(refused)}.` : "";
}

function buildHeadings() {
  const head = add($("list").tHead, "tr");
  add(head, "th");
  for (const [name, column] of Object.entries(COLUMNS)) {
    const heading = add(head, "th", {title: "Sort", tabindex: 0, class: column.isText ? `text ${name}` : name}, column.title);
    heading.onclick = () => {
      Object.assign(view, {sortedBy: name, sign: view.sortedBy === name ? -view.sign : 1, chosen: undefined});
      applyFilters();
      writeAddress(view);
    };
  }
}

// The linkage of just that name, or with just that tracklet, comes before those that contain the word.
function goToResult() {
  if (!view.shown.length) return;
  $("filter").blur();
  goTo(sought() && view.shown.find(l => wordsOf(l).includes(`\n${sought()}\n`)) || view.shown[0]);
}

function onKey(event) {
  const {key, target} = event, step = {ArrowDown: 1, ArrowUp: -1}[key];
  if (event.altKey || event.ctrlKey || event.metaKey) return;
  if (key === "Enter" && target === $("filter")) goToResult();
  else if ((key === "Enter" || key === " ") && target.matches("#list th")) target.click();
  else if (!view.chosen || target.matches("select, input:not([type=checkbox])")) return;
  else if (step) {
    target.blur();
    choose(view.shown[placeOfChosen() + step] ?? view.chosen);
    if (!event.repeat) writeAddress(view, "keys");  // a browser limits how often it may change
    reveal();
  } else if (key === " " && target === document.body) {
    if (!event.repeat) setTicks([view.chosen], !ticked.has(view.chosen));
    reveal();
  } else return;
  event.preventDefault();
}

describeRun();
buildHeadings();
buildMenus();
readTicks();
$("filters").oninput = ({target}) => { applyFilters(); writeAddress(view, target.matches("[type=search], [type=number]") && target.id); };
$("filters").onsubmit = event => event.preventDefault();
$("clear").onclick = () => { $("filters").reset(); applyFilters(); writeAddress(view); };
$("back").onclick = () => turnPage(-1);
$("on").onclick = () => turnPage(1);
$("to-list").onclick = () => $("listing").scrollIntoView();
$("tick").onchange = () => setTicks([view.chosen], $("tick").checked);
$("tick-shown").onclick = () => setTicks(view.shown, true);
$("untick").onclick = () => setTicks(view.shown, false);
$("undo").onclick = () => { undoTicks(); showTicks(); };
$("save").onclick = saveList;
$("load").onclick = () => $("list-file").click();
$("list-file").onchange = async ({target}) => {
  if (!target.files.length) return;
  $("notice").textContent = await loadList(target.files[0]);
  target.value = "";
  showTicks();
};
$("to-scale").onchange = () => { showLinkage(view.chosen); writeAddress(view, "scale"); };
// After the mouse has pressed a button, the space bar ticks, and does not press it again.
document.onclick = ({detail, target}) => { if (detail && target.matches("button, th, [type=checkbox]")) target.blur(); };
document.onkeydown = onKey;
document.onkeyup = ({key}) => { if (/^Arrow(Up|Down)/.test(key) && document.activeElement === document.body) writeAddress(view, "keys"); };
window.onstorage = ({key}) => { if (key === STORE) { readTicks(); showTicks(); } };
window.onpopstate = goToAddress;
window.onresize = drawOverview;
document.addEventListener("DOMContentLoaded", () => showLinkage(view.chosen));
goToAddress();

// The page's address holds the chosen linkage, the filters and the order.
const controls = () => [...$("filters").querySelectorAll("input, select"), $("to-scale")];
const isBox = control => control.type === "checkbox";
const unset = control => control.matches("select") ? ANY : "";
let lastStep;

// Steps of one kind in a row, such as the letters of a word, are one entry of the history.
function writeAddress({chosen, sortedBy, sign}, step) {
  const parts = new URLSearchParams(chosen ? {linkage: chosen.linkage, tracklet: trackletsOf(chosen)[0]} : {});
  for (const control of controls())
    if (isBox(control) ? control.checked : control.value !== unset(control)) parts.set(control.id, isBox(control) ? 1 : control.value);
  if (sortedBy !== "linkage" || sign < 0) parts.set("sort", (sign < 0 ? "-" : "") + sortedBy);
  if (`#${parts}` === location.hash) return;
  try { history[step && step === lastStep ? "replaceState" : "pushState"](null, "", `#${parts}`); } catch {}  // a frame may forbid it
  lastStep = step;
}

// Sets the controls, and gives the rest. Every run numbers its linkages alike, so the tracklet decides.
function readAddress() {
  const parts = new URLSearchParams(location.hash.slice(1)), [name, tracklet] = [parts.get("linkage"), parts.get("tracklet")];
  for (const control of controls()) {
    if (isBox(control)) control.checked = parts.has(control.id);
    else control.value = parts.get(control.id) ?? unset(control);
    if (control.selectedIndex < 0) control.value = ANY;
  }
  const [, minus, column] = (parts.get("sort") ?? "").match(/^(-?)(.*)/), holds = l => trackletsOf(l).includes(tracklet);
  const chosen = linkages.find(l => l.linkage === name && (!tracklet || holds(l))) ?? (tracklet ? linkages.find(holds) : undefined);
  const what = `${name}${tracklet ? ` with the tracklet ${tracklet}` : ""}`;
  $("notice").textContent = !name || chosen?.linkage === name ? ""
    : `This result has no ${what}, so the address is of another run.${chosen ? ` That tracklet is in ${chosen.linkage}.` : ""}`;
  lastStep = undefined;
  return {chosen, sortedBy: Object.hasOwn(COLUMNS, column) ? column : "linkage", sign: minus ? -1 : 1};
}

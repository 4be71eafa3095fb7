// The columns of the list, and the filters on them.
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

const sought = () => folded($("filter").value.trim());

// Each with what to say if it lets nothing through.
function activeFilters() {
  const found = [], word = sought(), use = (passes, reason) => found.push({passes, reason});
  if (word) use(l => wordsOf(l).includes(word), `No linkage, tracklet, object or station is called "${$("filter").value.trim()}".`);
  for (const name of MENUS) {
    const wanted = $(name).value;
    if (wanted !== ANY) use(l => l[name] === wanted, `No linkage has that ${COLUMNS[name].title}.`);
  }
  for (const input of document.querySelectorAll("#filters input[type=number]")) {
    const [name, side] = input.id.split("-"), limit = input.valueAsNumber, {title} = COLUMNS[name];
    if (!Number.isFinite(limit)) continue;
    const lacking = name === "h_mag" ? "This run has no magnitudes, so no linkage has an H." : `This run gives no ${title}.`;
    use(
      l => l[name] !== null && (side === "min" ? l[name] >= limit : l[name] <= limit),
      linkages.some(l => l[name] !== null) ? `No linkage has ${title} of ${limit} or ${side === "min" ? "more" : "less"}.` : lacking,
    );
  }
  if ($("near-earth").checked) use(l => l.nearEarth, "No linkage is near-Earth.");
  if ($("only-ticked").checked) use(l => ticked.has(l), "No linkage is ticked.");
  return found;
}

function filtered() {
  const active = activeFilters();
  return linkages.filter(l => active.every(({passes}) => passes(l)));
}

function whyEmpty() {
  if (!linkages.length) return "The run found no linkage.";
  const reasons = activeFilters().filter(({passes}) => !linkages.some(passes)).map(({reason}) => reason);
  return reasons.join(" ") || "Some linkages pass each of these filters, but none passes them all.";
}

function buildMenus() {
  if (!OF_ARCHIVE.change) $("change").parentNode.remove();
  for (const name of MENUS) {
    add($(name), "option", {value: ANY}, "any");
    for (const [value, own] of [...groupsOf(linkages, name)].sort((a, b) => b[1].length - a[1].length))
      add($(name), "option", {value}, `${COLUMNS[name].text(value) || "none"} (${counted(own.length)})`);
  }
}

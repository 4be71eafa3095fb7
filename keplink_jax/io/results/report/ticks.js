// The ticked linkages. The browser keeps them for all tabs of this result, wherever its report lies.
const STORE = `keplink ticks ${data.fingerprint}`;
const EARLIER_STORE = `keplink ${location.pathname} ${JSON.stringify([data.inputs, data.counts])}`;  // of an earlier release's report
const UNKEPT = "This browser does not keep the ticks. Save the list before you close the page.";

let ticked = new Set(), isKept = true;
const changes = [];  // for Undo

// A browser may forbid storage, and the page works without it.
function readTicks() {
  try {
    const stored = localStorage.getItem(STORE) ?? localStorage.getItem(EARLIER_STORE);
    if (isKept) ticked = new Set((JSON.parse(stored) ?? []).map(k => linkages[k]).filter(Boolean));
  } catch {}
}

// Gives those that changed. Another tab may have changed others since this one last looked.
function storeTicks(some, on) {
  readTicks();
  const changed = some.filter(l => ticked.has(l) !== on);
  for (const l of changed) on ? ticked.add(l) : ticked.delete(l);
  try { localStorage.setItem(STORE, JSON.stringify([...ticked].map(l => l.index))); } catch { isKept = false; }
  $("notice").textContent = isKept ? "" : UNKEPT;
  return changed;
}

function changeTicks(some, on) {
  const changed = storeTicks(some, on);
  if (changed.length) changes.push({changed, on});
}

function undoTicks() {
  const {changed, on} = changes.pop();
  storeTicks(changed, !on);
}

// A tracklet of each goes along, by which a list of another run is known.
function saveList() {
  readTicks();
  const cell = text => `"${text.replace(/^(?='*[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
  const rows = linkages.filter(l => ticked.has(l)).map(l => `${l.linkage},${cell(trackletsOf(l)[0])}\n`);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["linkage,tracklet\n", ...rows], {type: "text/csv"}));
  link.download = "chosen.csv";
  link.click();
}

// As `saveList` wrote it or a spreadsheet saved it again, or bare names.
function entriesOf(text) {
  const unquoted = cell => cell.trim().replace(/^"(.*)"$/, "$1").replaceAll('""', '"').replace(/^'(?='*[=+\-@])/, "");
  const cellsOf = line => [...`,${line}`.matchAll(/[,;\t]\s*?("(?:[^"]|"")*"|[^,;\t]*)/g)].map(found => unquoted(found[1]));
  const [header = [], ...rows] = text.split(/[\r\n]+/).filter(line => /\w/.test(line) && !/^(#|sep=)/.test(line)).map(cellsOf);
  const [name, check] = ["linkage", "tracklet"].map(title => header.map(folded).indexOf(title));
  if (name >= 0) return rows.map(cells => ({name: cells[name], tracklet: cells[check]}));
  return (text.replace(/#.*/g, "").match(/[^\s,;"']+/g) ?? []).map(name => ({name}));
}

// Adds to the ticks, or else says why not.
async function loadList(file) {
  const bytes = new Uint8Array(await file.arrayBuffer()), encoding = {255: "utf-16le", 254: "utf-16be"}[bytes[0]];
  const entries = entriesOf(new TextDecoder(encoding).decode(bytes)), byName = new Map(linkages.map(l => [l.linkage, l]));
  const foreign = entries.find(({name, tracklet}) => !byName.has(name) || tracklet && !trackletsOf(byName.get(name)).includes(tracklet));
  if (!entries.length) return `${file.name} names no linkage.`;
  if (foreign) return `Nothing was ticked: this result has no ${foreign.name}${foreign.tracklet ? ` with the tracklet ${foreign.tracklet}` : ""}. Is ${file.name} of another run?`;
  changeTicks(entries.map(({name}) => byName.get(name)), true);
  return `Ticked from ${file.name}: ${counted(entries.length)}. ${isKept ? "" : UNKEPT}`;
}

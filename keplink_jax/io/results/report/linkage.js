// All about one linkage.
const ELEMENTS = {
  a_au: "a (au)", q_au: "q (au)", e: "e", i_deg: "i (\u00b0)", node_deg: "node", peri_deg: "perihelion", mean_anomaly_deg: "anomaly",
};

function drawResiduals(seen, toScale) {
  const frame = frameOf($("residuals")), x = dateAxis(frame, seen, toScale);
  const reach = d => Math.max(Math.abs(d.east) + d.eastSigma, Math.abs(d.north) + d.northSigma);
  // A wild outlier is an arrowhead at the edge, so that it does not flatten the rest.
  const [, kept] = extent(seen.filter(d => !d.rejected).map(reach), [0, 0.05]);
  const top = 1.08 * Math.min(extent(seen.map(reach), [0, kept])[1], 3 * kept);
  const y = verticalAxis(frame, [-top, top], "observed \u2212 computed (\u2033)"), within = value => y(Math.max(-top, Math.min(top, value)));
  for (const d of seen) {
    for (const [kind, shift] of [["east", -1.5], ["north", 1.5]]) {
      const value = d[kind], sigma = d[kind + "Sigma"], at = x(d) + shift;
      if (!Number.isFinite(value + sigma)) continue;
      add(frame.svg, "path", {d: `M${at} ${within(value - sigma)}V${within(value + sigma)}`, class: `error ${kind}`});
      const beyond = Math.abs(value) > top ? Math.sign(value) : 0;
      mark(frame.svg, at, within(value), d, kind, `${value.toFixed(2)} \u00b1 ${sigma.toFixed(2)}\u2033`, beyond);
    }
  }
}

function drawBrightness(l, seen, toScale) {
  const frame = frameOf($("brightness")), measured = seen.filter(d => Number.isFinite(d.visual));
  frame.svg.style.display = measured.length ? "" : "none";
  const prediction = l.h_mag === null ? "" : `, and the line for H = ${fixed(l.h_mag, 1)}`;
  $("brightness-title").textContent = measured.length ? `Brightness${prediction}` : "No magnitudes were given";
  if (!measured.length) return;
  const x = dateAxis(frame, seen, toScale), [bright, faint] = padded(extent(seen.flatMap(d => [d.visual, d.expected])), 1);
  const y = verticalAxis(frame, [faint, bright], "V (mag)");
  line(frame.svg, seen.filter(d => Number.isFinite(d.expected)).map(d => [x(d), y(d.expected)]), "predicted");
  for (const d of measured) mark(frame.svg, x(d), y(d.visual), d, "east", `V ${fixed(d.visual, 2)}, predicted ${fixed(d.expected, 2)}`);
}

function fillTable(table, rows, textColumns) {
  table.replaceChildren();
  for (const cells of rows) {
    const row = add(table, "tr");
    cells.forEach((text, k) => add(row, "td", textColumns.includes(k) ? {class: "text", title: text} : {}, text));
  }
}

// Each to two digits of its sigma.
function listElements(l) {
  $("epoch").textContent = `Elements at MJD ${fixed(l.epoch_mjd_tt, 3)} TT`;
  fillTable($("elements"), Object.entries(ELEMENTS).map(([name, label]) => {
    const sigma = l[`sigma_${name}`], decimals = sigma > 0 ? Math.max(0, Math.min(7, 1 - Math.floor(Math.log10(sigma)))) : 4;
    return [label, fixed(l[name], decimals), sigma > 0 ? `\u00b1 ${sigma < 1e-6 ? sigma.toExponential(1) : fixed(sigma, decimals)}` : ""];
  }), [0, 2]);
}

// What an export of chosen linkages does about its rule. A doubt of keplink's own is the note too.
function remedyOf(l) {
  if (l.mpc_rule === data.mendable_rule) return "If you tick it, its link goes without its lone detections, if the rest meets the rules.";
  return l.mpc_rule === l.note ? "If you tick it, it is written all the same." : "";
}

function describe(l) {
  $("name").textContent = `${l.linkage}: ${l.status}${l.note ? ` (${l.note})` : ""}, `;
  add($("name"), "span", l.nearEarth ? {class: "near"} : {}, l.nearEarth ? `near-Earth (${l.orbit_class})` : l.orbit_class);
  $("facts").textContent = [
    `${l.n_observations} detections on ${l.n_nights} nights over ${fixed(l.arc_days, 1)} days`,
    `rms ${fixed(l.rms_arcsec, 2)}\u2033`,
    l.n_rejected && `${l.n_rejected} rejected`,
    l.probability !== null && `probability ${probabilityText(l.probability)}`,
    l.log_odds !== null && `log odds of the weakest split ${fixed(l.log_odds, 1)}`,
    l.designations && `holds ${l.designations}`,
    l.known_object && `its orbit is that of ${l.known_object}`,
  ].filter(Boolean).join("; ") + ".";
  $("verdict").className = l.mpc_rule ? "fails" : "";
  $("verdict").textContent = l.mpc_rule ? `Not in the MPC's files: ${l.mpc_rule}. ${remedyOf(l)}` : "Meets the MPC's rules.";
}

// Rounded down, so that only certainty reads as 1.
const probabilityText = probability => probability === null ? "" : (Math.floor(probability * 1000 + 1e-9) / 1000).toFixed(3);

function showLinkage(l) {
  $("linkage").hidden = !l;
  if (!l) return;
  const seen = detectionsOf(l), toScale = $("to-scale").checked;
  describe(l);
  $("doubt").textContent = doubtOf(l, seen);
  $("linkage").classList.toggle("unread", !seen.length);
  if (!seen.length) return;
  drawResiduals(seen, toScale);
  drawBrightness(l, seen, toScale);
  drawSky(l, seen);
  drawOrbit(l, seen);
  listElements(l);
  listEvidence(seen);
}

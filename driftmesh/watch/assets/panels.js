"use strict";
// Tables that change in place, so that a button keeps the keyboard's focus, and small plots of recent steps.

const MAX_TABLE_ROWS = 150;
const TREND_POINTS = 120;

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function addShape(parent, tag, attributes = {}) {
  const shape = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  return shape;
}

/**
 * Adds a table to `parent`, whose rows may end in a button. Returns show(headings, rows, textIfEmpty), where a row is
 * {key, cells, troubled, button: {text, label, enabled}}.
 */
function createTable(parent, { press, point }) {
  const table = add(add(parent, "div", "scroll"), "table");
  const [head, body, caption] = [table.createTHead().insertRow(), table.createTBody(), add(parent, "p", "caption")];
  const lines = new Map();

  function addLine(key, width) {
    const line = document.createElement("tr");
    for (let column = 0; column < width; column++) add(line, "td");
    const button = add(add(line, "td"), "button");
    button.addEventListener("click", () => press(key));
    for (const type of ["pointerenter", "focusin"]) line.addEventListener(type, () => point(key));
    for (const type of ["pointerleave", "focusout"]) line.addEventListener(type, () => point(null));
    lines.set(key, line);
    return line;
  }

  return function show(headings, rows, textIfEmpty) {
    if (head.textContent !== headings.join("")) {
      head.replaceChildren();
      for (const heading of [...headings, ""]) add(head, "th", "", heading).scope = "col";
      body.replaceChildren();
      lines.clear();
    }
    const shown = rows.slice(0, MAX_TABLE_ROWS);
    const keys = new Set(shown.map((row) => row.key));
    for (const [key, line] of lines) {
      if (keys.has(key)) continue;
      line.remove();
      lines.delete(key);
    }
    shown.forEach(({ key, cells, troubled, button }, index) => {
      const line = lines.get(key) ?? addLine(key, cells.length);
      if (body.children[index] !== line) body.insertBefore(line, body.children[index] ?? null);
      cells.forEach((text, column) => setText(line.cells[column], text));
      line.classList.toggle("troubled", Boolean(troubled));
      line.querySelector("button").hidden = !button;
      if (!button) return;
      const control = Object.assign(line.querySelector("button"), { disabled: !button.enabled, title: button.label });
      control.setAttribute("aria-label", button.label);
      setText(control, button.text);
    });
    table.hidden = rows.length === 0;
    const more = `Showing ${shown.length} of ${formatNumber(rows.length, 9)}. Find the others by name or state.`;
    setText(caption, rows.length === 0 ? textIfEmpty : rows.length > shown.length ? more : "");
  };
}

/** Adds a figure with its recent history to `parent`. Returns show(step, value, text); NaN leaves a gap. */
function createTrend(parent, title, least) {
  const card = add(parent, "section", "card trend");
  add(card, "h2", "", title);
  const figure = add(card, "p");
  const svg = addShape(card, "svg", { viewBox: `0 0 ${TREND_POINTS} 1`, preserveAspectRatio: "none", "aria-hidden": true });
  const path = addShape(svg, "path");
  let [values, lastStep] = [[], null];
  card.hidden = true;

  return function show(step, value, text) {
    if (step !== lastStep) values = [...values.slice(1 - TREND_POINTS), value];
    lastStep = step;
    if (Number.isFinite(value)) card.hidden = false;
    setText(figure, Number.isFinite(value) ? text : "–");
    const known = values.filter(Number.isFinite);
    const [low, high] = [Math.min(0, ...known), Math.max(least, ...known)];
    const stride = TREND_POINTS / Math.max(values.length - 1, 20);
    const place = (index) => `${index * stride},${1 - (values[index] - low) / (high - low || 1)}`;
    const runs = runsOf(values.length, (index) => Number.isFinite(values[index]), () => false);
    path.setAttribute("d", runs.map((run) => `M${run.map(place).join(" ")}h0`).join(""));
  };
}

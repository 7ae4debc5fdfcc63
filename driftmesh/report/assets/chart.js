"use strict";
// Line charts, as SVG. Those over time carry the cursor and the shaded events, and a click moves the slider.

const CHART_HEIGHT = 160;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

function addShape(parent, tag, attributes, text = "") {
  const shape = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) shape.setAttribute(name, value);
  shape.textContent = text;
  return shape;
}

/** A linear or logarithmic axis over `values`, from pixel `from` to pixel `to`. */
function numberAxis(values, from, to, count, { log, limits, padded, steps }) {
  const forward = log ? (value) => (value > 0 ? Math.log10(value) : NaN) : (value) => value;
  const known = (limits ?? values).map(forward).filter(Number.isFinite);
  let low = known.reduce((a, b) => Math.min(a, b), known[0] ?? 0);
  let high = known.reduce((a, b) => Math.max(a, b), known[0] ?? 1);
  if (high - low <= 1e-6 * Math.abs(high) && (padded || high === low)) {
    [low, high] = low === 0 && !log ? [0, 1] : [low - (Math.abs(low) / 10 || 1), high + (Math.abs(high) / 10 || 1)];
  }
  let step = steps?.find((size) => size >= (high - low) / count) ?? roundStep((high - low) / count);
  if (log) step = Math.max(1, Math.round(step));
  if (!limits && (padded || log)) [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
  return {
    low,
    high,
    at: (value) => from + ((to - from) * (forward(value) - low)) / (high - low),
    ticks: multiples(low, high, step).map((value) => (log ? 10 ** value : value)),
    label: (value) => formatNumber(value, 7),
  };
}

/** A place for each name, of which about `count` are written. */
function nameAxis(names, from, to, count) {
  const stride = Math.ceil(names.length / count);
  const letters = Math.max(4, Math.floor(((to - from) * stride) / names.length / 7));
  return {
    at: (index) => from + ((to - from) * (index + 0.5)) / names.length,
    ticks: multiples(0, names.length - 1, stride),
    label: (index) => (names[index].length > letters ? `${names[index].slice(0, letters - 1)}…` : names[index]),
  };
}

function timeAxis(clock, from, to, count) {
  const length = clock.duration || 1;
  const wanted = length / count;
  const step = wanted < 0.5 ? roundStep(wanted) : (TIME_STEPS.find((size) => size >= wanted) ?? 86400 * roundStep(wanted / 86400));
  const start = clock.start / 1000;
  const part = step < 1 ? [14, 23] : step < 60 ? [11, 19] : step < 86400 ? [11, 16] : [5, 10];
  return {
    at: (seconds) => from + ((to - from) * seconds) / length,
    ticks: multiples(start, start + length, step).map((value) => value - start),
    label(seconds) {
      const stamp = clock.stamp(seconds);
      return length > 86400 && stamp.endsWith("00:00:00.000") ? stamp.slice(5, 10) : stamp.slice(...part);
    },
  };
}

/** Moves wrapping values into the one period centred on their circular mean, so north is no cliff. */
function recentre(series, period) {
  const angles = series.flatMap((line) => [...line.values]).filter(Number.isFinite).map((value) => (2 * Math.PI * value) / period);
  const total = (part) => angles.reduce((sum, angle) => sum + part(angle), 0);
  const floor = (Math.atan2(total(Math.sin), total(Math.cos)) / (2 * Math.PI) - 0.5) * period;
  return series.map((line) => {
    const values = line.values.map((value) => floor + wrap(value - floor, period));
    const edge = (side, sign) =>
      values.map((value, index) => value + sign * wrap(sign * (line.band[side][index] - line.values[index]) + period / 1e5, period));
    return { ...line, values, band: line.band && [edge(0, -1), edge(1, 1)] };
  });
}

const wrap = (value, period) => ((value % period) + period) % period;

/** The band's edges less their extremes, so that a few wild steps do not flatten the whole chart. */
function bulkOf(band, share) {
  const edges = band.flatMap((edge) => [...edge]).filter(Number.isFinite).sort((a, b) => a - b);
  const trimmed = Math.floor(edges.length * share);
  return edges.slice(trimmed, edges.length - trimmed);
}

/** Once the seven colours are used up, lines are dotted. */
const lineClass = (line, index) => `line ${line.dashed ? "dashed" : index >= 7 ? "dotted" : ""}`;

/** Runs of consecutive indices that can be joined by a line. */
function runsOf(count, isKnown, isJump) {
  const runs = [];
  for (let index = 0; index < count; index++) {
    if (!isKnown(index)) continue;
    if (runs.at(-1)?.at(-1) !== index - 1 || isJump(index)) runs.push([]);
    runs.at(-1).push(index);
  }
  return runs;
}

function drawSeries(group, line, className, spec, x, y) {
  const point = (values) => (index) => `${x.at(spec.x[index]).toFixed(1)},${y.at(values[index]).toFixed(1)}`;
  const isJump = (index) => spec.period && Math.abs(line.values[index] - line.values[index - 1]) > spec.period / 2;
  const runs = (...arrays) =>
    runsOf(spec.x.length, (index) => arrays.every((values) => Number.isFinite(x.at(spec.x[index]) + y.at(values[index]))), isJump);
  if (line.band && !spec.xNames.length) {
    const [low, high] = line.band;
    const outline = (run) => `M${run.map(point(low)).join(" ")} ${run.map(point(high)).reverse().join(" ")}Z`;
    addShape(group, "path", { class: "band", d: runs(low, high).map(outline).join("") });
  }
  const joined = runs(line.values);
  const d = joined.map((run) => `M${run.map(point(line.values)).join(" ")}`).join("");
  // Nothing lies between two names, so no line joins them.
  if (!spec.xNames.length || line.dashed) addShape(group, "path", { class: className, d });
  const marked = spec.marked && !line.dashed;
  if (marked && line.band) {
    const bar = (index) => `M${line.band.map((edge) => point(edge)(index)).join(" ")}`;
    addShape(group, "path", { class: "bar", d: runs(...line.band).flat().map(bar).join("") });
  }
  for (const index of joined.filter((run) => marked || run.length === 1).flat()) {
    addShape(group, "circle", { class: "dot", cx: x.at(spec.x[index]), cy: y.at(line.values[index]), r: marked ? 2.8 : 1.6 });
  }
}

/** Adds a chart to `parent`, and returns {moveCursor(seconds)}. A click calls `seek(seconds)`. */
function createChart(parent, spec, clock, spans, seek) {
  const card = add(parent, "section", "card");
  add(card, "h2", "", spec.title);
  const plot = add(card, "div", "plot");
  const svg = addShape(plot, "svg", { role: "img", "aria-label": spec.title, height: CHART_HEIGHT });
  const legend = add(card, "div", "legend");
  add(card, "p", "caption", spec.caption);
  const series = spec.period ? recentre(spec.series, spec.period) : spec.series;
  const everything = series.flatMap((line) => [...line.values, ...bulkOf(line.band ?? [], spec.marked ? 0 : 0.02)]);
  const colour = (index) => (series[index].dashed && (series.length === 2 || spec.marked) ? "var(--ink)" : `var(--series-${index % 7})`);
  const shown = (value) => (spec.period ? wrap(value, spec.period) : value);
  let [x, cursor, now] = [null, null, 0];

  series.forEach((line, index) => {
    const entry = add(legend, "span");
    const key = addShape(entry, "svg", { width: 22, height: 10 });
    key.style.color = colour(index);
    if (line.band) addShape(key, "rect", { class: "band", width: 22, height: 10 });
    addShape(key, "path", { class: lineClass(line, index), d: "M0,5H22" });
    add(entry, "span", "", line.values.some(Number.isFinite) ? line.label : `${line.label} (none)`);
  });

  function render() {
    const [width, top, bottom] = [plot.clientWidth, 22, CHART_HEIGHT - (spec.overTime ? 20 : 34)];
    const steps = spec.period && [360, 180, 72, 36, 24, 12, 8, 4, 2].map((parts) => spec.period / parts);
    const y = numberAxis(everything, bottom, top, 5, { log: spec.logY, limits: spec.limits, padded: true, steps });
    const left = Math.max(40, 10 + 7 * Math.max(...y.ticks.map((value) => y.label(shown(value)).length)));
    const right = width - 8;
    const count = Math.max(2, (right - left) / 70);
    if (spec.overTime) x = timeAxis(clock, left, right, count);
    else if (spec.xNames.length) x = nameAxis(spec.xNames, left, right, count);
    else x = numberAxis([...spec.x], left, right, count, { log: spec.logX });
    svg.replaceChildren();
    svg.setAttribute("width", width);
    const text = (atX, atY, anchor, words) => addShape(svg, "text", { x: atX, y: atY, "text-anchor": anchor }, words);
    const hasValues = everything.some(Number.isFinite);
    text(0, 10, "start", spec.yLabel);
    text(right, CHART_HEIGHT - 3, "end", spec.overTime ? "" : spec.xLabel);
    if (!hasValues) text((left + right) / 2, (top + bottom) / 2, "middle", "No values");
    for (const value of hasValues ? y.ticks : []) {
      addShape(svg, "path", { class: "grid", d: `M${left},${y.at(value)}H${right}` });
      text(left - 6, y.at(value) + 4, "end", y.label(shown(value)));
    }
    for (const value of x.ticks) {
      addShape(svg, "path", { class: "grid", d: `M${x.at(value)},${bottom}v4` });
      text(Math.min(x.at(value), width - 3.6 * x.label(value).length), bottom + 16, "middle", x.label(value));
    }
    if (spec.overTime) {
      const box = ({ seconds: [first, last] }) => `M${x.at(first)},${top}H${x.at(last) + 1}V${bottom}H${x.at(first)}Z`;
      addShape(svg, "path", { class: "fault", d: spans.map(box).join("") });
    }
    // A nested svg clips lines that leave the limits.
    const [clipTop, clipHeight] = [top - 2, bottom - top + 4];
    const area = addShape(svg, "svg", { y: clipTop, width, height: clipHeight, viewBox: `0 ${clipTop} ${width} ${clipHeight}` });
    series.forEach((line, index) => {
      const group = addShape(area, "g", {});
      group.style.color = colour(index);
      drawSeries(group, line, lineClass(line, index), spec, x, y);
    });
    cursor = spec.overTime ? addShape(svg, "path", { class: "cursor", d: `M0,${top}V${bottom}` }) : null;
    moveCursor(now);
  }

  function moveCursor(seconds) {
    now = seconds;
    cursor?.setAttribute("transform", `translate(${x.at(seconds)})`);
  }

  const indexAt = (pixel) => nearestIndex(spec.x.map((value) => (Number.isFinite(x.at(value)) ? x.at(value) : Infinity)), pixel);
  addTooltip(plot, svg, (pixel) => {
    const index = indexAt(pixel);
    const heading = spec.overTime ? clock.label(spec.x[index] ?? 0) : `${spec.xLabel} ${spec.xNames[spec.x[index]] ?? formatNumber(spec.x[index], 6)}`;
    return [heading, ...series.map((line) => `${line.label}: ${formatNumber(shown(line.values[index]))}`)];
  });
  if (spec.overTime) {
    svg.addEventListener("click", (event) => seek(spec.x[indexAt(event.clientX - svg.getBoundingClientRect().left)]));
  }
  keepLaidOut(plot, render);
  return { moveCursor };
}

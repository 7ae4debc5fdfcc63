"use strict";
// A map with axes, legend and tooltips. It needs common.js, layers.js and page.css, and knows nothing of
// where its data comes from.

function readTheme(element) {
  const style = getComputedStyle(element);
  const colour = (name) => style.getPropertyValue(`--${name}`).trim();
  const theme = Object.fromEntries(["card", "ink", "muted", "rule", "arrow", "fault"].map((name) => [name, colour(name)]));
  return { ...theme, series: Array.from({ length: 7 }, (_, index) => colour(`series-${index}`)) };
}

/** Clears the canvas at a size in CSS pixels, and returns its context. */
function freshPen(canvas, width, height) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  canvas.style.width = `${width}px`;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(pen, { lineCap: "round", lineJoin: "round", font: "11px system-ui, sans-serif" });
}

function fitView(spec, room, theme) {
  const [left, right, bottom, top] = spec.extent;
  const inKilometres = spec.unit === "m" && right - left >= 5000;
  const label = (value) => formatNumber(inKilometres ? value / 1000 : value, 9);
  const yLabel = spec.section ? (value) => formatNumber(value, 9) : label;
  const stretch = spec.section ? (right - left) / Math.abs(top - bottom) / 2 : 1;
  const yTicks = ticks(bottom, top, 7);
  const margin = 12 + 7 * Math.max(2, ...yTicks.map((value) => yLabel(value).length));
  const tallest = clamp(innerHeight - 270, 320, 720);
  const scale = Math.min(Math.max(room - margin - 8, 50) / (right - left), tallest / stretch / Math.abs(top - bottom));
  const ySign = top > bottom ? -1 : 1;
  const width = scale * (right - left);
  return {
    ...{ theme, margin, width, ySign, yTicks, label, yLabel, extent: spec.extent, layers: spec.layers, top: 20 },
    height: scale * stretch * Math.abs(top - bottom),
    unit: inKilometres ? "km" : spec.unit,
    yTitle: spec.section ? `depth (${spec.unit})` : null,
    xTicks: ticks(left, right, Math.max(2, width / (margin + 30))),
    x: (value) => margin + scale * (value - left),
    y: (value) => 20 + ySign * scale * stretch * (value - top),
  };
}

function drawAxes(pen, view) {
  const bottom = view.top + view.height;
  Object.assign(pen, { fillStyle: view.theme.muted, textAlign: "center", textBaseline: "middle" });
  pen.beginPath();
  pen.rect(view.margin, view.top, view.width, view.height);
  for (const value of view.xTicks) {
    const half = pen.measureText(view.label(value)).width / 2;
    pen.fillText(view.label(value), Math.min(view.x(value), view.margin + view.width + 8 - half), bottom + 13);
    pen.moveTo(view.x(value), bottom);
    pen.lineTo(view.x(value), bottom + 4);
  }
  pen.textAlign = "right";
  for (const value of view.yTicks) {
    pen.fillText(view.yLabel(value), view.margin - 7, view.y(value));
    pen.moveTo(view.margin - 4, view.y(value));
    pen.lineTo(view.margin, view.y(value));
  }
  const unit = view.unit ? ` (${view.unit})` : "";
  pen.fillText(`x${unit}`, view.margin + view.width, bottom + 27);
  pen.textAlign = "left";
  pen.fillText(view.yTitle ?? `y${unit}`, 0, 7);
  stroke(pen, view.theme.muted, 1, 0.5);
}

function drawLegend(legend, keys) {
  legend.replaceChildren();
  for (const key of keys) {
    const entry = add(legend, "span", "", key.before ?? "");
    if (key.paint) {
      const pen = freshPen(add(entry, "canvas"), key.width, 16);
      pen.translate(0, 8);
      key.paint(pen);
    }
    add(entry, "span", "", key.label);
  }
}

/**
 * Adds a map to `parent`. `spec` is {title, caption, extent, unit, layers}, each layer with a `kind` from
 * LAYERS. Returns {draw(frames, step)}, to be called with a frame for each layer whenever the data changes.
 */
function createMap(parent, spec) {
  const card = add(parent, "section", "card");
  add(card, "h2", "", spec.title);
  const plot = add(card, "div", "plot");
  const canvas = add(plot, "canvas");
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", spec.title);
  const legend = add(card, "div", "legend");
  add(card, "p", "caption", spec.caption ?? "");
  let [frames, step, view] = [spec.layers.map(() => ({})), 0, null];

  function render() {
    view = { ...fitView(spec, plot.clientWidth, readTheme(card)), step };
    const pen = freshPen(canvas, view.margin + view.width + 8, view.top + view.height + 34);
    spec.layers.forEach((layer, index) => {
      pen.save();
      pen.beginPath();
      pen.rect(view.margin, view.top, view.width, view.height);
      pen.clip();
      LAYERS[layer.kind].draw(pen, layer, frames[index], view);
      pen.restore();
    });
    drawAxes(pen, view);
    drawLegend(legend, fromLayers("keys"));
  }

  /** What each layer has to say, the uppermost first. */
  function fromLayers(method, ...place) {
    const parts = spec.layers.map((layer, index) => LAYERS[layer.kind][method](layer, frames[index], view, ...place));
    return parts.reverse().flat();
  }

  addTooltip(plot, canvas, (x, y) => fromLayers("describe", x, y));
  keepLaidOut(plot, render);
  return {
    draw(newFrames, newStep = 0) {
      [frames, step] = [newFrames, newStep];
      render();
    },
  };
}

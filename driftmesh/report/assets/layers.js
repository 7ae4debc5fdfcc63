"use strict";
// How each kind of map layer is drawn, keyed and described. A frame holds the layer's current arrays, flat
// and in map units; any may be absent. The view (see map.js) turns map units into pixels. A kind of layer has
// `draw`, `keys` for the legend and `describe` for the tooltip, and may have `names` and `itemAt`.

const HOVER_PIXELS = 14;
const MAX_NAMES_IN_VIEW = 40;

function itemNear(positions = [], view, x, y) {
  let [best, least] = [-1, HOVER_PIXELS];
  for (let item = 0; 2 * item < positions.length; item++) {
    const distance = Math.hypot(view.x(positions[2 * item]) - x, view.y(positions[2 * item + 1]) - y);
    if (distance < least) [best, least] = [item, distance];
  }
  return best;
}

const spacing = (positions, view) => Math.sqrt((view.width * view.height) / Math.max(positions.length / 2, 1));
const arrowScale = (layer, positions, view) =>
  clamp(0.62 * spacing(positions, view) * view.magnification, 10, view.width / 11) / (layer.typical ?? 1);
const cutStyle = (theme) => [theme.fault, 1.6, 1, [3, 4]];
const segmentStyle = (layer, theme) =>
  ({ faint: [theme.muted, 0.8, 0.5], solid: [theme.series[0], 1.6], dashed: [theme.ink, 1, 0.8, [5, 4]] })[layer.style];

const isInView = (view, x, y) => x >= 0 && y >= 0 && x <= view.width && y <= view.height;

/** The markers of a layer's categories. Of the layers without any, the first gets the plain dot. */
function markersOf(layer, view) {
  if (layer.categories.length) return layer.categories.map(markerFor);
  const isPlain = (other) => other.categories && !other.dots && !Object.hasOwn(MARKERS, other.label.replace(/s$/, ""));
  const plain = view.layers.filter(isPlain);
  const takesDot = plain[0]?.label === layer.label && plain.every((other) => other.categories.length === 0);
  return [layer.dots || takesDot ? MARKERS.ok : markerFor(layer.label)];
}

/** Paints an image whose pixels `colourOf(fraction)` gives, if any, over the layer's extent. */
function paintImage(pen, layer, values, view, colourOf) {
  const [rows, columns] = values.shape;
  const image = new ImageData(columns, rows);
  values.forEach((fraction, pixel) => image.data.set(colourOf(fraction) ?? [], 4 * pixel));
  const tile = new OffscreenCanvas(columns, rows);
  tile.getContext("2d").putImageData(image, 0, 0);
  const [left, right, bottom, top] = layer.extent ?? view.extent;
  pen.save();
  pen.translate(view.x(left), view.y(bottom));
  pen.scale(view.x(right) - view.x(left), view.y(top) - view.y(bottom));
  pen.drawImage(tile, 0, 0, 1, 1);
  pen.restore();
}

/** One of the layer's outlines, in pixels. */
function outlinePath(layer, corners, item, view) {
  const path = new Path2D();
  for (let corner = layer.ends[item], joined = false; corner < layer.ends[item + 1]; corner++) {
    const [x, y] = [view.x(corners[2 * corner]), view.y(corners[2 * corner + 1])];
    if (!Number.isNaN(x + y)) path[joined ? "lineTo" : "moveTo"](x, y);
    joined = !Number.isNaN(x + y);
  }
  return path;
}

const outlineStyle = (layer, theme) => (layer.style === "faint" ? [theme.ink, 1, 0.55] : [theme.series[2], 2, 1, layer.style === "dashed" ? [5, 4] : []]);

const LAYERS = {
  raster: {
    draw(pen, layer, { values }, view) {
      if (!values) return;
      if (layer.unknown && values.includes(NaN)) {
        const stripes = new OffscreenCanvas(Math.ceil(view.width), Math.ceil(view.height)).getContext("2d");
        stripes.imageSmoothingEnabled = false;
        paintImage(stripes, layer, values, view, (fraction) => (Number.isNaN(fraction) ? [0, 0, 0, 255] : null));
        Object.assign(stripes, { globalCompositeOperation: "source-in", fillStyle: hatching(stripes, view.theme) });
        stripes.fillRect(0, 0, view.width, view.height);
        pen.drawImage(stripes.canvas, 0, 0);
      }
      if (view.hasBackground) pen.globalAlpha *= 0.7;
      const palette = Array.from({ length: NO_LEVEL }, (_, level) => colourAt(layer, level / (NO_LEVEL - 1)));
      paintImage(pen, layer, values, view, (fraction) => palette[Math.round(fraction * (NO_LEVEL - 1))]);
    },
    keys(layer) {
      const paint = (pen, theme) => Object.assign(pen, { fillStyle: hatching(pen, theme) }).fillRect(0, -6, 22, 12);
      return [colourBar(layer, layer.label), ...(layer.unknown ? [{ label: layer.unknown, width: 22, paint }] : [])];
    },
    describe(layer, { values }, view, x, y) {
      if (!values) return [];
      const [rows, columns] = values.shape;
      const [left, right, bottom, top] = layer.extent ?? view.extent;
      const column = Math.floor((columns * (x - view.x(left))) / (view.x(right) - view.x(left)));
      const row = Math.floor((rows * (y - view.y(bottom))) / (view.y(top) - view.y(bottom)));
      const fraction = column >= 0 && column < columns ? values[row * columns + column] : undefined;
      if (fraction === undefined) return [];
      if (Number.isNaN(fraction)) return layer.unknown ? [`${layer.label}: ${layer.unknown}`] : [];
      const hedge = fraction === 1 ? "at least" : fraction === 0 && layer.limits[0] !== 0 ? "at most" : "about";
      return [`${layer.label}: ${hedge} ${formatNumber(valueAt(layer, fraction))}`];
    },
  },

  outlines: {
    draw(pen, layer, { corners }, view) {
      const [strokeStyle, width, globalAlpha, dashes = []] = outlineStyle(layer, view.theme);
      Object.assign(pen, { strokeStyle, globalAlpha }).setLineDash(dashes);
      for (let item = 0; corners && item < layer.ends.length - 1; item++) {
        pen.lineWidth = view.selected?.layer === layer && view.selected.item === item ? 2 * width : width;
        pen.stroke(outlinePath(layer, corners, item, view));
      }
    },
    names(layer, { corners }, view) {
      const middle = (item, axis) => {
        const known = corners.slice(2 * layer.ends[item], 2 * layer.ends[item + 1]).filter((value, at) => at % 2 === axis && !Number.isNaN(value));
        return known.reduce((sum, value) => sum + value, 0) / known.length;
      };
      const named = corners && layer.names.length <= 10 * MAX_NAMES_IN_VIEW ? layer.names : [];
      return named.map((name, item) => [name, view.x(middle(item, 0)) - 20, view.y(middle(item, 1)) - 9]);
    },
    itemAt(layer, { corners }, view, x, y) {
      const probe = new OffscreenCanvas(1, 1).getContext("2d");
      return layer.names.findIndex((_, item) => corners && probe.isPointInPath(outlinePath(layer, corners, item, view), x, y, "evenodd"));
    },
    keys: (layer, frame, { theme }) => [lineKey(layer.label, outlineStyle(layer, theme))],
    describe: (layer, ...rest) => (layer.details ? [layer.names[LAYERS.outlines.itemAt(layer, ...rest)]].filter(Boolean) : []),
  },

  segments: {
    draw(pen, layer, { ends = [], cut = [] }, view) {
      for (const broken of [false, true]) {
        pen.beginPath();
        for (let at = 0; at < ends.length; at += 4) {
          if (Boolean(cut[at / 4]) !== broken || Number.isNaN(ends[at] + ends[at + 1] + ends[at + 2] + ends[at + 3])) continue;
          pen.moveTo(view.x(ends[at]), view.y(ends[at + 1]));
          pen.lineTo(view.x(ends[at + 2]), view.y(ends[at + 3]));
        }
        const [colour, width, opacity = 1, dashes] = broken ? cutStyle(view.theme) : segmentStyle(layer, view.theme);
        const crowding = layer.style === "faint" && !broken ? clamp(2400 / ends.length, 0.55, 1) : 1;
        stroke(pen, colour, width, opacity * crowding, dashes);
      }
    },
    keys: (layer, frame, { theme }) => [
      lineKey(layer.label, segmentStyle(layer, theme)),
      ...(layer.hasCuts ? [lineKey("cut", cutStyle(theme))] : []),
    ],
    describe: () => [],
  },

  trails: {
    draw(pen, layer, { paths }, view) {
      if (!paths) return;
      const count = paths.shape[1];
      pen.beginPath();
      for (let trail = 0; trail < count; trail++) {
        let joined = false;
        layer.steps.forEach((step, index) => {
          const at = 2 * (index * count + trail);
          const shown = step <= view.step && step >= view.step - (layer.length ?? Infinity);
          const known = shown && !Number.isNaN(paths[at] + paths[at + 1]);
          if (known) pen[joined ? "lineTo" : "moveTo"](view.x(paths[at]), view.y(paths[at + 1]));
          joined = known;
        });
      }
      stroke(pen, view.theme.card, 3, 0.5);
      stroke(pen, LAYERS.trails.colour(layer, view), 1.2);
    },
    colour(layer, { layers, theme }) {
      const rank = layers.filter((other) => other.kind === "trails").indexOf(layer);
      return rank === 0 ? theme.ink : theme.series[rank % theme.series.length];
    },
    keys: (layer, frame, view) => [lineKey(layer.label, [LAYERS.trails.colour(layer, view), 1.2])],
    describe: () => [],
  },

  points: {
    draw(pen, layer, { positions = [], values, status }, view) {
      const room = spacing(positions, view) * view.magnification;
      const radius = layer.dots ? 2.5 : clamp(room / (values ? 9 : 12), values ? 3.5 : 2, values ? 7 : 4.5);
      const markers = markersOf(layer, view);
      const unknown = values && hatching(pen, view.theme);
      for (let item = 0; 2 * item < positions.length; item++) {
        const [x, y] = [view.x(positions[2 * item]), view.y(positions[2 * item + 1])];
        if (Number.isNaN(x + y)) continue;
        const fill = values && (Number.isNaN(values[item]) ? unknown : cssColour(colourAt(layer, fractionOf(layer, values[item]))));
        paintMarker(pen, view.theme, x, y, radius, markers[status?.[item] ?? 0], fill);
        if (view.selected?.layer !== layer || view.selected.item !== item) continue;
        pen.beginPath();
        pen.arc(x, y, radius + 7, 0, 2 * Math.PI);
        stroke(pen, view.theme.ink, 2);
        paintName(pen, view, layer.names[item] ?? "", x + 5, y + 5);
      }
    },
    names: (layer, { positions }, view) =>
      (positions ? layer.names : [])
        .map((name, item) => [name, view.x(positions[2 * item]), view.y(positions[2 * item + 1])])
        .filter((_, item) => view.selected?.layer !== layer || view.selected.item !== item),
    itemAt: (layer, { positions }, view, x, y) => itemNear(positions, view, x, y),
    keys(layer, frame, view) {
      const fill = layer.valueLabel ? view.theme.card : undefined;
      const markers = markersOf(layer, view).map((marker, index) => ({
        label: layer.categories[index]?.replaceAll("_", " ") ?? layer.label,
        width: 18,
        paint: (pen) => paintMarker(pen, view.theme, 9, 0, layer.dots ? 2.5 : 4.5, marker, fill),
      }));
      if (layer.categories.length > 1) markers[0].before = `${layer.label}:`;
      else if (layer.categories[0] === "ok") markers[0].label = layer.label;
      return layer.valueLabel ? [...markers, colourBar(layer, layer.valueLabel)] : markers;
    },
    describe(layer, { positions, values, status }, view, x, y) {
      const item = itemNear(positions, view, x, y);
      if (item < 0) return [];
      const name = layer.names[item] ?? layer.label;
      return [
        status ? `${name}: ${layer.categories[status[item]].replaceAll("_", " ")}` : name,
        ...(values ? [`${layer.valueLabel}: ${formatNumber(values[item])}`] : []),
      ];
    },
  },

  arrows: {
    draw(pen, layer, { positions = [], vectors, covariance, truth }, view) {
      const across = arrowScale(layer, positions, view);
      const down = across * view.ySign;
      const head = clamp(across * (layer.typical ?? 1) * 0.22, 3.5, 8);
      const places = Array.from({ length: positions.length / 2 }, (_, item) => [
        view.x(positions[2 * item]),
        view.y(positions[2 * item + 1]),
      ]);
      const offset = (source, item) => [across * source[2 * item], down * source[2 * item + 1]];
      const trace = (source, size) => {
        pen.beginPath();
        places.forEach((place, item) => traceArrow(pen, ...place, ...offset(source, item), size));
      };
      if (vectors && covariance) {
        places.forEach(([x, y], item) => {
          const [dx, dy] = offset(vectors, item);
          const [varX, covXY, varY] = covariance.slice(3 * item, 3 * item + 3);
          paintEllipse(pen, view.theme.arrow, x + dx, y + dy, varX * across ** 2, covXY * across * down, varY * down ** 2);
        });
      }
      if (vectors) {
        trace(vectors, head);
        stroke(pen, view.theme.card, head / 3.5 + 1.8, 0.7);
        stroke(pen, view.theme.arrow, head / 3.5 + 0.3);
      }
      if (truth) {
        trace(truth, head * 0.7);
        stroke(pen, view.theme.ink, 0.8, 0.85);
      }
    },
    keys(layer, { positions = [] }, view) {
      const { arrow, ink } = view.theme;
      const arrowKey = (label, length, colour, width) => ({
        label,
        width: length + 4,
        paint(pen) {
          traceArrow(pen, 1, 0, length, 0, 6);
          stroke(pen, colour, width);
        },
      });
      if (layer.typical === null) return [{ label: `${layer.label}: none to show` }];
      const reference = roundStep(layer.typical * 0.6);
      const length = reference * arrowScale(layer, positions, view);
      const keys = [arrowKey(`${layer.label}, ${formatNumber(reference)} ${layer.unit}`, length, arrow, 2)];
      if (layer.hasEllipses) {
        keys.push({ label: "90% region", width: 22, paint: (pen) => paintEllipse(pen, arrow, 11, 0, 20, 0, 7) });
      }
      if (layer.truthLabel) keys.push(arrowKey(layer.truthLabel, length, ink, 0.8));
      return keys;
    },
    describe(layer, { positions, vectors, covariance, truth }, view, x, y) {
      const item = itemNear(positions, view, x, y);
      const line = (label, source) => {
        const [u, v] = source?.slice(2 * item, 2 * item + 2) ?? [];
        if (!Number.isFinite(u + v)) return [];
        const bearing = Math.round((Math.atan2(u, -view.ySign * v) * 180) / Math.PI + 360) % 360;
        return [`${label}: ${formatNumber(Math.hypot(u, v))} ${layer.unit} towards ${bearing}°`];
      };
      if (item < 0) return [];
      const sigma = covariance ? Math.sqrt(covariance[3 * item] + covariance[3 * item + 2]) : NaN;
      return [
        ...line(layer.label, vectors),
        ...(Number.isFinite(sigma) ? [`standard error: ${formatNumber(sigma, 2)} ${layer.unit}`] : []),
        ...line(layer.truthLabel, truth),
      ];
    },
  },
};

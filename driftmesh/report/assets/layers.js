"use strict";
// How each kind of map layer is drawn, keyed and described. A frame holds the layer's current arrays, flat
// and in map units; any may be absent. The view (see map.js) turns map units into pixels.

// Red, green, blue, opacity. "blues" fades out instead of to white, to suit both colour schemes.
const COLOUR_MAPS = {
  viridis: [[68, 1, 84, 255], [59, 82, 139, 255], [33, 145, 140, 255], [94, 201, 98, 255], [253, 231, 37, 255]],
  blues: [[110, 180, 230, 0], [86, 165, 225, 110], [50, 130, 210, 180], [40, 95, 200, 235]],
  greys: [[20, 20, 20, 255], [245, 245, 245, 255]],
  diverging: [[33, 102, 172, 255], [146, 197, 222, 255], [245, 245, 245, 255], [244, 165, 130, 255], [178, 24, 43, 255]],
};
// A two-dimensional Gaussian has 90% of its mass within this many standard deviations.
const RADIUS_90 = Math.sqrt(-2 * Math.log(0.1));
// Corners and rotation of the marker for each status, so that colour is never the only cue.
const MARKERS = [[4, 0.25], [3, -0.5], [4, 0], [3, 0.5], [5, -0.5], [3, 0], [3, 1]];
const HOVER_PIXELS = 14;

function colourOf(layer, value) {
  const stops = COLOUR_MAPS[layer.colours];
  const [low, high] = layer.limits;
  const place = clamp((value - low) / (high - low), 0, 1) * (stops.length - 1);
  const index = Math.min(Math.floor(place), stops.length - 2);
  return stops[index].map((from, part) => from + (stops[index + 1][part] - from) * (place - index));
}

const cssColour = ([red, green, blue, opacity]) => `rgb(${red} ${green} ${blue} / ${opacity / 255})`;

function colourBar(layer, label) {
  const [low, high] = layer.limits;
  const paint = (pen) => {
    for (let x = 0; x < 100; x++) {
      pen.fillStyle = cssColour(colourOf(layer, low + ((high - low) * x) / 99));
      pen.fillRect(x, -5, 1, 10);
    }
  };
  const digits = 3 + Math.max(0, Math.floor(Math.log10(Math.abs(high) / (high - low))));
  const lowText = formatNumber(Math.abs(low) < (high - low) / 1000 ? 0 : low, digits);
  return { before: `${label}: ${lowText}`, label: formatNumber(high, digits), width: 100, paint };
}

function stroke(pen, colour, width, opacity = 1, dashes = []) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, globalAlpha: opacity });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
  pen.globalAlpha = 1;
}

function lineKey(label, style) {
  const paint = (pen) => {
    pen.moveTo(0, 0);
    pen.lineTo(22, 0);
    stroke(pen, ...style);
  };
  return { label, width: 22, paint };
}

function traceArrow(pen, x, y, dx, dy, head) {
  const length = Math.hypot(dx, dy);
  if (!(length > 0) || !Number.isFinite(x + y + length)) return;
  const angle = Math.atan2(dy, dx);
  const barb = Math.min(head, length / 2);
  pen.moveTo(x, y);
  pen.lineTo(x + dx, y + dy);
  for (const side of [-0.45, 0.45]) {
    pen.moveTo(x + dx, y + dy);
    pen.lineTo(x + dx - barb * Math.cos(angle + side), y + dy - barb * Math.sin(angle + side));
  }
}

function paintEllipse(pen, colour, x, y, varX, covXY, varY) {
  const middle = (varX + varY) / 2;
  const gap = Math.hypot((varX - varY) / 2, covXY);
  const [major, minor] = [middle + gap, Math.max(middle - gap, 0)].map((value) => RADIUS_90 * Math.sqrt(value));
  if (!Number.isFinite(x + y + major)) return;
  // Wide ellipses fade, or a few unsure nodes would hide the map.
  const weight = clamp(25 / major, 0.2, 1);
  pen.beginPath();
  pen.ellipse(x, y, major, minor, Math.atan2(2 * covXY, varX - varY) / 2, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: colour, globalAlpha: 0.16 * weight ** 2 });
  pen.fill();
  stroke(pen, colour, 1, 0.6 * weight);
}

/** `rank` 0 is the round marker; `fill` overrides the rank's colour. */
function paintMarker(pen, theme, x, y, radius, rank, fill) {
  pen.beginPath();
  if (rank === 0) {
    pen.arc(x, y, radius, 0, 2 * Math.PI);
  } else {
    const [corners, rotation] = MARKERS[(rank - 1) % MARKERS.length];
    for (let corner = 0; corner < corners; corner++) {
      const angle = Math.PI * (rotation + (2 * corner) / corners);
      pen.lineTo(x + 1.3 * radius * Math.cos(angle), y + 1.3 * radius * Math.sin(angle));
    }
    pen.closePath();
  }
  const hollow = rank > MARKERS.length;
  pen.fillStyle = fill ?? (hollow ? theme.card : rank === 0 ? theme.ink : theme.series[(rank + 3) % 7]);
  pen.fill();
  stroke(pen, fill || rank ? theme.ink : theme.card, radius > 3 ? 1 : 0.5, 0.85);
}

/** The marker for each of the layer's categories; layers without any differ from one another. */
function markerRanks(layer, view) {
  const layers = view.layers.filter((other) => other.categories);
  const kinds = layers.flatMap((other) => (other.categories.length ? other.categories : [other]));
  const order = [...new Set([...(layers[0].categories.length ? ["ok"] : []), ...kinds])];
  return (layer.categories.length ? layer.categories : [layer]).map((kind) => order.indexOf(kind));
}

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
  clamp(0.62 * spacing(positions, view), 10, view.width / 11) / (layer.typical ?? 1);
const cutStyle = (theme) => [theme.fault, 1.6, 1, [3, 4]];
const segmentStyle = (layer, theme) =>
  ({ faint: [theme.muted, 0.8, 0.5], solid: [theme.series[0], 1.6], dashed: [theme.ink, 1, 0.8, [5, 4]] })[layer.style];

const LAYERS = {
  raster: {
    draw(pen, layer, { values }, view) {
      if (!values) return;
      const [rows, columns] = values.shape;
      const image = new ImageData(columns, rows);
      values.forEach((value, pixel) => Number.isNaN(value) || image.data.set(colourOf(layer, value), 4 * pixel));
      const tile = new OffscreenCanvas(columns, rows);
      tile.getContext("2d").putImageData(image, 0, 0);
      const [left, right, bottom, top] = layer.extent ?? view.extent;
      pen.translate(view.x(left), view.y(bottom));
      pen.scale(view.x(right) - view.x(left), view.y(top) - view.y(bottom));
      pen.drawImage(tile, 0, 0, 1, 1);
    },
    keys: (layer) => [colourBar(layer, layer.label)],
    describe(layer, { values }, view, x, y) {
      if (!values) return [];
      const [rows, columns] = values.shape;
      const [left, right, bottom, top] = layer.extent ?? view.extent;
      const column = Math.floor((columns * (x - view.x(left))) / (view.x(right) - view.x(left)));
      const row = Math.floor((rows * (y - view.y(bottom))) / (view.y(top) - view.y(bottom)));
      const value = column >= 0 && column < columns ? values[row * columns + column] : NaN;
      if (!Number.isFinite(value)) return [];
      return [`${layer.label}: ${value >= layer.limits[1] ? "at least" : "about"} ${formatNumber(value)}`];
    },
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
      const radius = clamp(spacing(positions, view) / (values ? 8 : 12), values ? 3 : 2, values ? 7 : 4.5);
      const ranks = markerRanks(layer, view);
      for (let item = 0; 2 * item < positions.length; item++) {
        const [x, y] = [view.x(positions[2 * item]), view.y(positions[2 * item + 1])];
        const fill = values && (Number.isNaN(values[item]) ? view.theme.card : cssColour(colourOf(layer, values[item])));
        if (!Number.isNaN(x + y)) paintMarker(pen, view.theme, x, y, radius, ranks[status?.[item] ?? 0], fill);
      }
    },
    keys(layer, frame, view) {
      const fill = layer.valueLabel ? view.theme.card : undefined;
      const markers = markerRanks(layer, view).map((rank, index) => ({
        label: layer.categories[index]?.replaceAll("_", " ") ?? layer.label,
        width: 14,
        paint: (pen) => paintMarker(pen, view.theme, 7, 0, 4.5, rank, fill),
      }));
      if (layer.categories.length) markers[0].before = `${layer.label}:`;
      return layer.valueLabel ? [...markers, colourBar(layer, layer.valueLabel)] : markers;
    },
    describe(layer, { positions, values, status }, view, x, y) {
      const item = itemNear(positions, view, x, y);
      if (item < 0) return [];
      const name = layer.names[item] ?? layer.label;
      return [
        status ? `${name}: ${layer.categories[status[item]]}` : name,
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

"use strict";
// How nodes and links are worded and drawn: the report's layers, and more for links, relays and what is pointed at.

const ARCH_PIECES = 12;
const SILENT_STATES = ["down", "silent", "unheard"];

const linkKey = (link) => JSON.stringify([link.a, link.b]);
const nodeKey = (node) => JSON.stringify([node.name]);
const spaced = (word) => word.replaceAll("_", " ");
const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)}%` : "–");
const deliveredShare = ({ delivered, dropped }) => delivered / (delivered + dropped);
const hasMotion = (node) => node.state === "up" && node.u !== null && node.v !== null;
const median = (values) => [...values].sort((a, b) => a - b)[Math.floor(values.length / 2)];
const statusOf = (node) => (node.state !== "up" ? node.state : node.status || (node.role === "relay" ? "relay" : "up"));

function ageText(seconds) {
  if (seconds === null) return "never";
  return seconds < 100 ? `${seconds.toFixed(1)} s` : seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function contactText({ contact }, step) {
  if (!contact) return "none seen";
  const steps = step - contact.step;
  return `${contact.with}, ${steps <= 0 ? "now" : steps === 1 ? "1 step ago" : `${steps} steps ago`}`;
}

/** What a link looks like: its state, or else how its recent messages fared. */
function linkLook(link) {
  if (link.state === "cut" || link.state === "one way") return link.state;
  if (link.state === "down" || link.state === "unknown" || deliveredShare(link) === 0) return "nothing arrives";
  if (link.dropped > 0.05 * link.delivered) return "losing messages";
  return link.delivered > 0 ? "delivering" : "idle";
}

const linkStyles = (theme) => ({
  idle: [theme.muted, 1, 0.35],
  delivering: [theme.series[0], 1.4, 0.6],
  "losing messages": [theme.series[4], 2, 0.9, [9, 3]],
  "nothing arrives": [theme.muted, 1.6, 0.9, [1, 4]],
  "one way": [theme.fault, 2.4, 1, [10, 5, 1, 5]],
  cut: [theme.fault, 2.6, 1, [3, 6]],
});

/** The corners of a link's line. Among nodes in a row it arches, or the links would hide one another. */
function pathOf({ ends }, arched) {
  if (!arched) return ends;
  const [a, b] = [...ends].sort((one, other) => one.x - other.x || one.y - other.y);
  const [dx, dy] = [b.x - a.x, b.y - a.y];
  return Array.from({ length: ARCH_PIECES + 1 }, (_, piece) => {
    const along = piece / ARCH_PIECES;
    const rise = 0.9 * along * (1 - along);
    return { x: a.x + along * dx - rise * dy, y: a.y + along * dy + rise * dx };
  });
}

function traceLink(pen, { path }, view) {
  path.forEach(({ x, y }, corner) => pen[corner ? "lineTo" : "moveTo"](view.x(x), view.y(y)));
}

function distanceToLine(a, b, view, x, y) {
  const [fromX, fromY] = [view.x(a.x), view.y(a.y)];
  const [dx, dy] = [view.x(b.x) - fromX, view.y(b.y) - fromY];
  const along = clamp(((x - fromX) * dx + (y - fromY) * dy) / (dx * dx + dy * dy || 1), 0, 1);
  return Math.hypot(fromX + along * dx - x, fromY + along * dy - y);
}

const distanceToLink = ({ path }, ...place) => Math.min(...path.slice(1).map((to, from) => distanceToLine(path[from], to, ...place)));

function nearest(items, distanceOf, within) {
  let best = null;
  for (const item of items) {
    const distance = distanceOf(item);
    if (distance < within) [best, within] = [item, distance];
  }
  return best;
}

/** The report's marker for a node that is down, larger so that it stands out. */
const paintDown = (pen, theme, x, y, radius) => paintMarker(pen, theme, x, y, radius, MARKERS.down);

/** The report's marker for a relay, hollow because the relay's own status lies beneath. */
function paintRelay(pen, theme, x, y) {
  pen.beginPath();
  pen.rect(x - 7, y - 7, 14, 14);
  stroke(pen, theme.series[MARKERS.relay.colour], 2.5);
}

LAYERS.links = {
  draw(pen, layer, { links = [] }, view) {
    const thinning = clamp(1500 / links.length, 0.5, 1);
    for (const [look, [colour, width, ...rest]] of Object.entries(linkStyles(view.theme))) {
      pen.beginPath();
      for (const link of links) if (link.look === look) traceLink(pen, link, view);
      stroke(pen, colour, look === "cut" ? width : width * thinning, ...rest);
    }
  },
  keys: (layer, { links = [] }, { theme }) =>
    Object.entries(linkStyles(theme))
      .filter(([look]) => links.some((link) => link.look === look))
      .map(([look, style], index) => ({ ...lineKey(look, style), before: index ? "" : "Links:" })),
  describe: () => [],
};

LAYERS.marks = {
  draw(pen, layer, { nodes = [], pointed }, view) {
    for (const node of nodes) {
      const [x, y] = [view.x(node.x), view.y(node.y)];
      if (node.role === "relay") paintRelay(pen, view.theme, x, y);
      if (SILENT_STATES.includes(node.state)) paintDown(pen, view.theme, x, y, nodes.length > 400 ? 4 : 7);
    }
    pen.beginPath();
    if (pointed?.ends) traceLink(pen, pointed, view);
    else if (pointed) pen.arc(view.x(pointed.x), view.y(pointed.y), 11, 0, 2 * Math.PI);
    stroke(pen, view.theme.ink, pointed?.ends ? 8 : 4, 0.25);
  },
  names: (layer, { nodes = [] }, view) => nodes.map((node) => [node.name, view.x(node.x), view.y(node.y)]),
  keys(layer, { nodes = [] }, { theme }) {
    const relay = { label: "relay", width: 18, paint: (pen) => paintRelay(pen, theme, 9, 0) };
    const silent = { label: "not reporting", width: 16, paint: (pen) => paintDown(pen, theme, 8, 0, 5) };
    return [
      ...(nodes.some((node) => node.role === "relay") ? [relay] : []),
      ...(nodes.some((node) => SILENT_STATES.includes(node.state)) ? [silent] : []),
    ];
  },
  describe: (layer, frame, view, x, y) => layer.describe(x, y),
};

// The marks say all there is to say about a node, so its arrow stays quiet.
LAYERS.motion = { ...LAYERS.arrows, describe: () => [], keys: (layer, ...rest) => (layer.typical ? LAYERS.arrows.keys(layer, ...rest) : []) };
LAYERS.nodes = { ...LAYERS.points, describe: () => [] };
// Pale, so that links and nodes show on it.
LAYERS.backdrop = { ...LAYERS.raster, draw: (pen, ...rest) => LAYERS.raster.draw(Object.assign(pen, { globalAlpha: 0.45 }), ...rest) };
LAYERS.backdrop.keys = (...all) =>
  LAYERS.raster.keys(...all).map((key) => ({ ...key, paint: (pen, theme) => key.paint(Object.assign(pen, { globalAlpha: 0.45 }), theme) }));

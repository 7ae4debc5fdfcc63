"use strict";
// The live map: the report's points and arrows, and layers of its own for links, relays and what is pointed at.

const NODE_PIXELS = 10;
const LINK_PIXELS = 6;
const MAX_NAMES_DRAWN = 60;
const SILENT_STATES = ["down", "silent", "unheard"];

const linkKey = (link) => JSON.stringify([link.a, link.b]);
const nodeKey = (node) => JSON.stringify([node.name]);
const spaced = (word) => word.replaceAll("_", " ");
const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)}%` : "–");
const deliveredShare = ({ delivered, dropped }) => delivered / (delivered + dropped);
const hasMotion = (node) => node.state === "up" && node.u !== null && node.v !== null;
const median = (values) => [...values].sort((a, b) => a - b)[Math.floor(values.length / 2)];
const statusOf = (node) => (node.state !== "up" ? node.state : node.status || (node.role === "relay" ? "relay" : "up"));

function ageWords(seconds) {
  if (seconds === null) return "never";
  return seconds < 100 ? `${seconds.toFixed(1)} s` : seconds < 6000 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

function contactWords({ contact }, step) {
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

function traceLink(pen, { ends: [a, b] }, view) {
  pen.moveTo(view.x(a.x), view.y(a.y));
  pen.lineTo(view.x(b.x), view.y(b.y));
}

function distanceToLink({ ends: [a, b] }, view, x, y) {
  const [fromX, fromY] = [view.x(a.x), view.y(a.y)];
  const [dx, dy] = [view.x(b.x) - fromX, view.y(b.y) - fromY];
  const along = clamp(((x - fromX) * dx + (y - fromY) * dy) / (dx * dx + dy * dy || 1), 0, 1);
  return Math.hypot(fromX + along * dx - x, fromY + along * dy - y);
}

function nearest(items, distanceOf, within) {
  let best = null;
  for (const item of items) {
    const distance = distanceOf(item);
    if (distance < within) [best, within] = [item, distance];
  }
  return best;
}

function paintCross(pen, theme, x, y, size) {
  pen.beginPath();
  for (const side of [-size, size]) {
    pen.moveTo(x - size, y - side);
    pen.lineTo(x + size, y + side);
  }
  stroke(pen, theme.card, 5);
  stroke(pen, theme.fault, 2.5);
}

function paintRelay(pen, theme, x, y) {
  pen.beginPath();
  pen.rect(x - 7, y - 7, 14, 14);
  stroke(pen, theme.series[2], 2.5);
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
    layer.view = view;
    for (const node of nodes) {
      const [x, y] = [view.x(node.x), view.y(node.y)];
      if (node.role === "relay") paintRelay(pen, view.theme, x, y);
      if (SILENT_STATES.includes(node.state)) paintCross(pen, view.theme, x, y, nodes.length > 400 ? 3 : 5);
      pen.fillStyle = view.theme.muted;
      if (nodes.length <= MAX_NAMES_DRAWN) pen.fillText(node.name.slice(0, 16), x + 9, y + 15);
    }
    pen.beginPath();
    if (pointed?.ends) traceLink(pen, pointed, view);
    else if (pointed) pen.arc(view.x(pointed.x), view.y(pointed.y), 11, 0, 2 * Math.PI);
    stroke(pen, view.theme.ink, pointed?.ends ? 8 : 4, 0.25);
  },
  keys(layer, { nodes = [] }, { theme }) {
    const relay = { label: "relay", width: 18, paint: (pen) => paintRelay(pen, theme, 9, 0) };
    const silent = { label: "not reporting", width: 16, paint: (pen) => paintCross(pen, theme, 8, 0, 4) };
    return [
      ...(nodes.some((node) => node.role === "relay") ? [relay] : []),
      ...(nodes.some((node) => SILENT_STATES.includes(node.state)) ? [silent] : []),
    ];
  },
  describe: (layer, frame, view, x, y) => layer.describe(x, y),
};

// The marks say all there is to say about a node, so its arrow stays quiet.
LAYERS.motion = { ...LAYERS.arrows, describe: () => [], keys: (layer, ...rest) => (layer.typical ? LAYERS.arrows.keys(layer, ...rest) : []) };
LAYERS.points.describe = () => [];

/** The least box around the nodes and all earlier boxes, so that the map holds still while they move. */
function growBox(box, nodes) {
  return nodes.reduce(
    ([left, right, bottom, top], { x, y }) => [Math.min(left, x), Math.max(right, x), Math.min(bottom, y), Math.max(top, y)],
    box,
  );
}

function padded([left, right, bottom, top]) {
  if (!Number.isFinite(left)) return [-1, 1, -1, 1];
  const size = Math.max(right - left, top - bottom) || 1;
  const [across, up] = [right - left, top - bottom].map((side) => Math.max(0.1 * size, (0.5 * size - side) / 2));
  return [left - across, right + across, bottom - up, top + up];
}

/**
 * Adds the map to `parent`. `describe(item)` gives the tooltip of a node or link, and `act(item)` takes a click.
 * Returns {show(news), point(key)}.
 */
function createNetworkMap(parent, legend, { describe, act }) {
  const points = { kind: "points", label: "Nodes", categories: [], names: [], colours: "viridis", limits: [0, 1] };
  const arrows = { kind: "motion", label: "estimate", unit: legend.speed_unit, typical: null };
  const marks = { kind: "marks", describe: (x, y) => (itemAt(x, y) ? describe(itemAt(x, y)) : []) };
  const spec = { title: "Network", unit: legend.length_unit, extent: [-1, 1, -1, 1], layers: [{ kind: "links" }, arrows, points, marks] };
  const map = createMap(parent, spec);
  const canvas = parent.querySelector(".plot > canvas");
  let [nodes, links, frames, pointedKey] = [[], [], [{}, {}, {}], null];
  let box = [Infinity, -Infinity, Infinity, -Infinity];

  function itemAt(x, y) {
    const { view } = marks;
    // In a crowd the nodes leave room for the links between them.
    const reach = clamp(Math.sqrt((view.width * view.height) / nodes.length) / 5, 3, NODE_PIXELS);
    return (
      nearest(nodes, (node) => Math.hypot(view.x(node.x) - x, view.y(node.y) - y), reach) ??
      nearest(links, (link) => distanceToLink(link, view, x, y), LINK_PIXELS)
    );
  }

  function draw() {
    map.draw([...frames, { nodes, pointed: [...nodes, ...links].find((item) => item.key === pointedKey) }]);
  }

  function point(key) {
    if (key === pointedKey) return;
    pointedKey = key;
    draw();
  }

  function arrowFrame() {
    const speed = median(nodes.filter(hasMotion).map((node) => Math.hypot(node.u, node.v)));
    // The scale changes seldom, so that a change in an arrow is a change in its estimate.
    if (speed > 0 && !(speed < 2 * arrows.typical && speed > arrows.typical / 2)) arrows.typical = speed;
    arrows.hasEllipses = nodes.length <= 400 && nodes.some((node) => node.var_u !== null);
    const columns = (...names) => nodes.flatMap((node) => names.map((name) => (hasMotion(node) ? (node[name] ?? NaN) : NaN)));
    return { vectors: columns("u", "v"), covariance: arrows.hasEllipses && columns("var_u", "cov_uv", "var_v") };
  }

  function pointFrame() {
    const working = nodes.filter((node) => node.state === "up");
    points.categories = [...new Set([...points.categories, ...working.map(statusOf)])];
    const values = working.map((node) => node.value ?? NaN);
    const known = values.filter(Number.isFinite);
    points.valueLabel = known.length ? legend.value : "";
    if (known.length) {
      const [low, high] = [Math.min(...known), Math.max(...known)];
      points.limits = [low, high > low ? high : low + (Math.abs(low) / 10 || 1)];
    }
    return {
      positions: working.flatMap((node) => [node.x, node.y]),
      status: working.map((node) => points.categories.indexOf(statusOf(node))),
      values: known.length ? values : undefined,
    };
  }

  function show(news) {
    const placed = (node) => node.x !== null && node.y !== null;
    nodes = news.nodes.filter(placed);
    links = news.links.filter((link) => link.ends.every(placed));
    box = growBox(box, nodes);
    spec.extent = padded(box);
    frames = [{ links }, { positions: nodes.flatMap((node) => [node.x, node.y]), ...arrowFrame() }, pointFrame()];
    draw();
    parent.querySelector(".caption").textContent = omissions(news, news.nodes.length - nodes.length);
  }

  canvas.addEventListener("pointermove", (event) => {
    const item = itemAt(event.offsetX, event.offsetY);
    canvas.style.cursor = item ? "pointer" : "";
    point(item?.key ?? null);
  });
  canvas.addEventListener("pointerleave", () => point(null));
  canvas.addEventListener("click", (event) => {
    const item = itemAt(event.offsetX, event.offsetY);
    if (item) act(item);
  });
  return { show, point, pixelOf: ({ x, y }) => [marks.view.x(x), marks.view.y(y)] };
}

function omissions({ nodes, links, node_count: nodeCount, link_count: linkCount }, unplaced) {
  const some = (shown, count) => `${formatNumber(shown.length, 9)} of ${formatNumber(count, 9)}`;
  return [
    nodes.length < nodeCount ? `Showing the middle ${some(nodes, nodeCount)} nodes.` : "",
    links.length < linkCount ? `Showing the shortest ${some(links, linkCount)} links.` : "",
    unplaced ? `Without a place, and only in the table: ${unplaced}.` : "",
  ].join(" ").trim();
}

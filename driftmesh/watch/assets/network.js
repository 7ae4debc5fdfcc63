"use strict";
// The live maps: what goes into their layers, and which node or link is under the pointer.

const NODE_PIXELS = 10;
const LINK_PIXELS = 6;
const EMPTY_BOX = [Infinity, -Infinity, Infinity, -Infinity];

const isBackdrop = (nodeMap) => Boolean(nodeMap?.layers.every((layer) => layer.kind === "raster"));
const nodeMapTitle = (nodeMap) => `${nodeMap.title}, as ${nodeMap.node} has it`;

/** A map of its own for what one node knows. Returns show(nodeMap). */
function createNodeMap(parent, unit) {
  const spec = { title: "What one node knows", unit, extent: [-1, 1, -1, 1], layers: [] };
  const map = createMap(parent, spec);
  return function show(nodeMap) {
    parent.hidden = !nodeMap || isBackdrop(nodeMap);
    if (parent.hidden) return;
    setText(parent.querySelector("h2"), nodeMapTitle(nodeMap));
    Object.assign(spec, nodeMap);
    map.draw(spec.layers.map((layer) => frameAt(layer, 0)));
  };
}

/** The least box around the nodes and all earlier boxes, so that the map holds still while they move. */
function growBox(box, nodes) {
  return nodes.reduce(
    ([left, right, bottom, top], { x, y }) => [Math.min(left, x), Math.max(right, x), Math.min(bottom, y), Math.max(top, y)],
    box,
  );
}

function isRow(nodes) {
  const [left, right, bottom, top] = growBox(EMPTY_BOX, nodes);
  return nodes.length > 2 && Math.min(right - left, top - bottom) < 0.15 * Math.max(right - left, top - bottom);
}

function padded([left, right, bottom, top], margin) {
  if (!Number.isFinite(left)) return [-1, 1, -1, 1];
  const size = Math.max(right - left, top - bottom) || 1;
  const [across, up] = [right - left, top - bottom].map((side) => Math.max(margin * size, (0.5 * size - side) / 2));
  return [left - across, right + across, bottom - up, top + up];
}

/**
 * Adds the map to `parent`. `describe(item)` gives the tooltip of a node or link, and `act(item)` takes a click.
 * Returns {show(news), point(key)}.
 */
function createNetworkMap(parent, legend, { describe, act }) {
  const points = { kind: "nodes", label: "Nodes", categories: [], names: [], colours: "viridis", limits: [0, 1] };
  const arrows = { kind: "motion", label: "estimate", unit: legend.speed_unit, typical: null };
  const marks = { kind: "marks", describe: (x, y) => (itemAt(x, y) ? describe(itemAt(x, y)) : []) };
  const spec = { title: "Network", unit: legend.length_unit, extent: [-1, 1, -1, 1], layers: [] };
  const onClick = (x, y) => itemAt(x, y) && act(itemAt(x, y));
  const map = createMap(parent, spec, { onClick });
  const { surface } = map;
  let [nodes, links, frames, pointedKey] = [[], [], [], null];
  let [box, pointer] = [EMPTY_BOX, null];

  function itemAt(x, y) {
    const view = map.view();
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

  /** Over a backdrop the nodes keep the colours of their status, since two colour scales would mislead. */
  function pointFrame(coloured) {
    const working = nodes.filter((node) => node.state === "up" && statusOf(node) !== "relay");
    points.categories = [...new Set([...points.categories, ...working.map(statusOf)])];
    const values = working.map((node) => node.value ?? NaN);
    const known = coloured ? values.filter(Number.isFinite) : [];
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
    const arched = isRow(nodes);
    for (const link of links) link.path = pathOf(link, arched);
    const backdrop = isBackdrop(news.nodeMap) ? news.nodeMap.layers : [];
    const corners = backdrop.flatMap(({ extent: [left, right, bottom, top] }) => [{ x: left, y: bottom }, { x: right, y: top }]);
    box = growBox(box, [...nodes, ...corners]);
    spec.extent = padded(box, backdrop.length ? 0.04 : 0.1);
    spec.layers = [...backdrop.map((layer) => ({ ...layer, kind: "backdrop" })), { kind: "links" }, arrows, points, marks];
    const positions = nodes.flatMap((node) => [node.x, node.y]);
    frames = [...backdrop.map((layer) => frameAt(layer, 0)), { links }, { positions, ...arrowFrame() }, pointFrame(!backdrop.length)];
    draw();
    // A tooltip under a resting pointer must not go on saying what a click would have done earlier.
    if (pointer) surface.dispatchEvent(new PointerEvent("pointermove", pointer));
    const whose = backdrop.length ? `${nodeMapTitle(news.nodeMap)}.` : "";
    parent.querySelector(".caption").textContent = `${whose} ${omissions(news, news.nodes.length - nodes.length)}`.trim();
  }

  surface.addEventListener("pointermove", (event) => {
    const { left, top } = surface.getBoundingClientRect();
    const item = itemAt(event.clientX - left, event.clientY - top);
    pointer = { clientX: event.clientX, clientY: event.clientY };
    surface.style.cursor = item ? "pointer" : "";
    point(item?.key ?? null);
  });
  surface.addEventListener("pointerleave", () => {
    pointer = null;
    point(null);
  });
  return { show, point, pixelOf: ({ x, y }) => [map.view().x(x), map.view().y(y)] };
}

function omissions({ nodes, links, node_count: nodeCount, link_count: linkCount }, unplaced) {
  const some = (shown, count) => `${formatNumber(shown.length, 9)} of ${formatNumber(count, 9)}`;
  return [
    nodes.length < nodeCount ? `Showing the middle ${some(nodes, nodeCount)} nodes.` : "",
    links.length < linkCount ? `Showing the shortest ${some(links, linkCount)} links.` : "",
    unplaced ? `Without a place, and only in the table: ${unplaced}.` : "",
  ].join(" ").trim();
}

"use strict";
// A map with its legend and tooltips. Leaflet moves, zooms and measures it, and the layers are painted on a
// canvas above. It knows nothing of where its data comes from.

const TICK_MARGIN = 18;
const MOST_ZOOM = 7;
const LEAST_HEIGHT = 220; // In pixels, so that the buttons and the scale bar do not hide a long, thin map.

/**
 * Leaflet sees every map as a plane that is one unit wide, with y running down from the top edge. That suits
 * images, sections and maps whose extent changes alike.
 */
function createPlane(spec) {
  const aspect = () => {
    const [left, right, bottom, top] = spec.extent;
    return spec.section ? 0.5 : Math.abs(top - bottom) / (right - left);
  };
  const crs = L.extend({}, L.CRS.Simple, {
    transformation: new L.Transformation(TILE_PIXELS, 0, TILE_PIXELS, 0),
    distance: (one, other) => L.CRS.Simple.distance(one, other) * (spec.extent[1] - spec.extent[0]),
  });
  function place({ lng, lat }) {
    const [left, right, bottom, top] = spec.extent;
    return [left + lng * (right - left), top + (lat / aspect()) * (bottom - top)];
  }
  function latLng([x, y]) {
    const [left, right, bottom, top] = spec.extent;
    return L.latLng(((y - top) / (bottom - top)) * aspect(), (x - left) / (right - left));
  }
  return { crs, aspect, place, latLng, bounds: () => L.latLngBounds([0, 0], [aspect(), 1]) };
}

/** The functions between map units and pixels, as Leaflet has the map now. */
function viewOf(spec, plane, leaflet) {
  const { x: width, y: height } = leaflet.getSize();
  const [left, top] = plane.place(leaflet.containerPointToLatLng([0, 0]));
  const [right, bottom] = plane.place(leaflet.containerPointToLatLng([width, height]));
  return {
    ...{ width, height, extent: spec.extent, ySign: top > bottom ? -1 : 1, names: [] },
    magnification: (spec.extent[1] - spec.extent[0]) / (right - left),
    x: (value) => (width * (value - left)) / (right - left),
    y: (value) => (height * (value - top)) / (bottom - top),
    xAt: (pixel) => left + ((right - left) * pixel) / width,
    yAt: (pixel) => top + ((bottom - top) * pixel) / height,
  };
}

/** Adds the scale bar, the user's picture and the switch for tiles. Returns whether anything lies beneath. */
function addSurroundings(leaflet, spec, plane, { picture, tiles }) {
  if (spec.unit === "m" && !spec.section) L.control.scale({ imperial: false }).addTo(leaflet);
  if (picture) L.imageOverlay(picture, plane.bounds(), { opacity: 0.7 }).addTo(leaflet);
  const tileLayer = tiles && spec.georeference && createTileLayer(spec.georeference, plane, tiles);
  if (tileLayer) {
    L.control.layers({}, { [tiles.credit ? "Map tiles" : "OpenStreetMap"]: tileLayer }, { collapsed: false }).addTo(leaflet);
  }
  return () => Boolean(picture || (tileLayer && leaflet.hasLayer(tileLayer)));
}

/**
 * Adds a map to `parent`. `spec` is {title, caption, extent, unit, layers}, each layer with a `kind` from LAYERS.
 * `onClick(x, y)` takes pixels. Call `draw(frames, step)` with a frame for each layer, or null to hide it.
 */
function createMap(parent, spec, { onClick, ...surroundings } = {}) {
  const card = add(parent, "section", "card");
  add(card, "h2", "", spec.title);
  const plot = add(card, "div", "plot");
  const frame = add(plot, "div", "map-frame");
  const [surface, tickLabels] = [add(frame, "div"), add(frame, "div")];
  if (spec.section || spec.unit !== "m") add(card, "p", "axis-label x", spec.section ? `depth against ${spec.xLabel}` : spec.unit);
  const legend = add(card, "div", "legend");
  add(card, "p", "caption", spec.caption ?? "");
  const plane = createPlane(spec);
  const still = { zoomAnimation: false, fadeAnimation: false, inertia: false, trackResize: false, keyboard: false, doubleClickZoom: false };
  const leaflet = L.map(surface, { crs: plane.crs, zoomSnap: 0, maxBoundsViscosity: 1, bounceAtZoomLimits: false, ...still });
  leaflet.attributionControl.setPrefix(false);
  const canvas = add(surface, "canvas", "marks");
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", spec.title);
  const hasBackground = addSurroundings(leaflet, spec, plane, surroundings);
  let [frames, step, view, selected, fitted] = [spec.layers.map(() => ({})), 0, null, null, null];

  /** Sizes the map to its card, and shows the whole of it. */
  function fit() {
    const tallest = clamp(innerHeight - 290, 320, 720);
    const width = Math.round(Math.max(50, Math.min(plot.clientWidth - TICK_MARGIN, tallest / plane.aspect())));
    const height = Math.round(Math.max(spec.section ? 1 : LEAST_HEIGHT, width * plane.aspect()));
    if (fitted === `${width} ${height}`) return;
    [fitted, frame.style.width, surface.style.height] = [`${width} ${height}`, `${width}px`, `${height}px`];
    const zoom = Math.log2(width / TILE_PIXELS);
    Object.assign(leaflet.setMaxBounds(null).options, { minZoom: zoom, maxZoom: zoom + MOST_ZOOM });
    // Leaflet measures itself anew only once it has a view.
    const centre = () => leaflet.setView(plane.bounds().getCenter(), zoom, { reset: true });
    centre().invalidateSize({ pan: false });
    centre();
    leaflet.setMaxBounds(plane.bounds().pad(0.004));
  }

  const shown = () => spec.layers.map((layer, index) => [LAYERS[layer.kind], layer, frames[index]]).filter(([, , each]) => each);
  /** What each layer has to say, the uppermost first. */
  const fromLayers = (method, ...place) => shown().reverse().flatMap(([kind, layer, each]) => kind[method](layer, each, view, ...place));

  function paint() {
    if (!leaflet.getSize().y) return;
    const layers = shown().map(([, layer]) => layer);
    view = { ...viewOf(spec, plane, leaflet), theme: readTheme(card), layers, step, selected, hasBackground: hasBackground() };
    // Until the map is zoomed in, a finger on it scrolls the page.
    leaflet.dragging[view.magnification > 1.05 ? "enable" : "disable"]();
    const pen = freshPen(canvas, view.width, view.height);
    for (const [kind, layer, each] of shown()) {
      pen.save();
      kind.draw(pen, layer, each, view);
      pen.restore();
    }
    for (const [kind, layer, each] of shown().reverse()) {
      const names = (kind.names?.(layer, each, view) ?? []).filter(([, x, y]) => isInView(view, x, y));
      if (names.length <= Math.min(MAX_NAMES_IN_VIEW, view.width / 12)) for (const name of names) paintName(pen, view, ...name);
    }
    drawTicks(tickLabels, spec, view);
    drawLegend(legend, fromLayers("keys"), view.theme);
  }

  function render() {
    if (!plot.clientWidth) return;
    fit();
    leaflet.fire("move"); // This paints, and also corrects the scale bar if the extent has changed.
  }

  function describe(x, y) {
    const lines = fromLayers("describe", x, y);
    if (!spec.georeference) return lines;
    const [lon, lat] = toDegrees(spec.georeference, [view.xAt(x), view.yAt(y)]);
    return [...lines, `${degreesText(lat, 1, 4)}, ${degreesText(lon, 0, 4)}`];
  }

  /** The uppermost item at a pixel that has a chart, as {layer, item}. */
  function clickableAt(x, y) {
    const found = shown().reverse().map(([kind, layer, each]) => layer.details && { layer, item: kind.itemAt(layer, each, view, x, y) });
    return found.find((each) => each?.layer.details.charts[each.item]);
  }

  // The wheel scrolls the page. With Ctrl, which a pinch on a touchpad also sends, it zooms the map.
  plot.addEventListener("wheel", (event) => event.ctrlKey || event.stopPropagation(), { capture: true, passive: true });
  addTooltip(plot, surface, describe);
  keepLaidOut(plot, render);
  leaflet.on("move zoom overlayadd overlayremove", paint);
  leaflet.on("click", ({ containerPoint: { x, y } }) => onClick?.(x, y));
  leaflet.on("mousemove", ({ containerPoint: { x, y } }) => surface.classList.toggle("leaflet-interactive", Boolean(clickableAt(x, y))));
  return {
    ...{ card, surface, clickableAt, view: () => view },
    select: (item) => ((selected = item), render()),
    draw(newFrames, newStep = 0) {
      [frames, step] = [newFrames, newStep];
      render();
    },
  };
}

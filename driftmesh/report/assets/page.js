"use strict";
// Reads the report's data, and connects the slider and the selectors to the maps and charts.

/** Without a most eventful step, the last with arrows: a run that ends in a dry spell would open on an empty map. */
function openingStep({ opening, steps, maps }) {
  const layers = maps.flatMap((map) => map.layers).filter((layer) => layer.kind === "arrows");
  const hasArrows = (step) => layers.some((layer) => frameAt(layer, step).vectors?.some(Number.isFinite));
  return opening ?? steps.findLast(hasArrows) ?? steps.at(-1);
}

/** Adds a control for each selector that a map or layer names. Returns isChosen(option). */
function addSelectors(parent, maps, changed) {
  const controls = new Map();
  for (const { when } of maps.flatMap((map) => [map, ...map.layers]).filter((part) => part.when)) {
    if (!controls.has(when.selector)) {
      const select = add(add(parent, "label", "", when.selector), "select");
      select.name = when.selector;
      select.addEventListener("change", changed);
      controls.set(when.selector, select);
    }
    const select = controls.get(when.selector);
    if (![...select.options].some((option) => option.value === when.name)) select.add(new Option(when.name, when.name));
    if (when.default) select.value = when.name;
  }
  return (when) => !when || controls.get(when.selector).value === when.name;
}

/** The charts of a page, each in its card. They are made one after another, since Bokeh draws asynchronously. */
function createChartSet(context, now) {
  const shown = new Map();
  let queue = Promise.resolve();
  function put(card, spec) {
    queue = queue.then(async () => {
      shown.get(card)?.chart.remove();
      shown.delete(card);
      const chart = await createChart(card, spec, context);
      shown.set(card, { spec, chart });
      chart.moveCursor(now.index, now.seconds);
    });
  }
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => shown.forEach(({ spec }, card) => put(card, spec)));
  return { put, shown, drawn: () => queue, moveCursors: () => shown.forEach(({ chart }) => chart.moveCursor(now.index, now.seconds)) };
}

function startReport() {
  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const clock = createClock(data.start, data.seconds);
  const now = { index: 0, step: 0, seconds: 0 };
  const [start, end] = [clock.start, clock.start + 1000 * (clock.duration || 1)];
  const timeRange = createSharedRange(start, end);
  const charts = createChartSet({ ...data, clock, timeRange, seek: (seconds) => timeline.seek(seconds) }, now);
  const isOneMap = data.maps.length === 1 && data.charts.length > 0;
  byId("figures").classList.toggle("one-map", isOneMap);

  const maps = data.maps.map((spec) => {
    const onClick = (x, y) => open(map.clickableAt(x, y));
    const map = createMap(byId("maps"), spec, { onClick, picture: data.pictures[spec.picture], tiles: data.tiles });
    const layer = spec.layers.findLast((each) => (each.details?.first ?? null) !== null);
    map.details = layer && add(byId(isOneMap ? "charts" : "maps"), "section", "card details");
    function open(found) {
      if (!found) return;
      map.select(found);
      charts.put(map.details, found.layer.details.charts[found.item]);
    }
    open(layer && { layer, item: layer.details.first });
    return map;
  });
  for (const spec of data.charts) charts.put(add(byId("charts"), "section", "card"), spec);

  let [timeline, isChosen] = [null, null];
  function drawMaps() {
    data.maps.forEach((spec, index) => {
      for (const card of [maps[index].card, maps[index].details].filter(Boolean)) card.hidden = !isChosen(spec.when);
    });
    data.maps.forEach((spec, index) => {
      if (isChosen(spec.when)) maps[index].draw(spec.layers.map((layer) => (isChosen(layer.when) ? frameAt(layer, now.step) : null)), now.step);
    });
  }
  if (maps.length > 0 || data.charts.some((chart) => chart.overTime) || data.steps.length > 1) {
    timeline = createTimeline(byId("timeline"), { ...data, opening: openingStep(data) }, clock, (step, seconds) => {
      Object.assign(now, { index: data.steps.indexOf(step), step, seconds });
      if (isChosen) drawMaps();
      charts.moveCursors();
    });
    isChosen = addSelectors(timeline.selectors, data.maps, drawMaps);
    drawMaps();
  }
  return { data, maps, charts };
}

/** What is on the page, for tests and for the curious. */
const report = startReport();

"use strict";
// Reads the report's data and connects the slider to the maps and charts.

function unpackChart(chart) {
  const series = chart.series.map((line) => ({ ...line, values: unpack(line.values), band: line.band?.map(unpack) }));
  return { ...chart, x: unpack(chart.x), series };
}

/** The last step with arrows, since a run that ends in a dry spell would open on an empty map. */
function openingStep({ steps, maps }) {
  const layers = maps.flatMap((map) => map.layers).filter((layer) => layer.kind === "arrows");
  const hasArrows = (step) => layers.some((layer) => frameAt(layer, step).vectors?.some(Number.isFinite));
  return steps.findLast(hasArrows) ?? steps.at(-1);
}

function startReport() {
  const byId = (id) => document.getElementById(id);
  const report = JSON.parse(byId("data").textContent);
  const clock = createClock(report.start, report.seconds);
  byId("figures").classList.toggle("one-map", report.maps.length === 1 && report.charts.length > 0);
  const maps = report.maps.map((spec) => createMap(byId("maps"), spec));
  const seek = (seconds) => timeline.seek(seconds);
  const charts = report.charts.map((spec) => createChart(byId("charts"), unpackChart(spec), clock, report.spans, seek));
  if (maps.length === 0 && !report.charts.some((chart) => chart.overTime) && report.steps.length === 1) return;
  const opening = openingStep(report);
  const timeline = createTimeline(byId("timeline"), { ...report, opening }, clock, (step, seconds) => {
    maps.forEach((map, index) => map.draw(report.maps[index].layers.map((layer) => frameAt(layer, step)), step));
    for (const chart of charts) chart.moveCursor(seconds);
  });
}

startReport();

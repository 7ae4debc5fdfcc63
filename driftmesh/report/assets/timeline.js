"use strict";
// The time slider: play and pause, the keyboard, events, and #step=N in the address.

const FRAME_MILLISECONDS = 120;
const EVENT_LANES = 3;

/** Writes times that are given as seconds after `start`, which is in milliseconds since 1970. */
function createClock(start, seconds) {
  const stamp = (offset) => new Date(Math.round(start + 1000 * offset)).toISOString().slice(0, -1).replace("T", " ");
  const fractional = seconds.some((offset) => !stamp(offset).endsWith(".000"));
  return { start, duration: seconds.at(-1), stamp, label: (offset) => `${stamp(offset).slice(0, fractional ? 23 : 19)} UTC` };
}

function addEvents(track, spans, steps, goToStep) {
  const strip = add(track, "div", "events");
  const laneEnds = [];
  const marks = [...spans].sort((a, b) => a.first - b.first).map((span) => {
    const free = laneEnds.findIndex((end) => end < span.first);
    const lane = free >= 0 ? free : Math.min(laneEnds.length, EVENT_LANES - 1);
    laneEnds[lane] = Math.max(laneEnds[lane] ?? 0, span.last);
    const mark = add(strip, "div", span.isFault ? "event fault" : "event");
    const [first, last] = [span.first, span.last].map((step) => (100 * nearestIndex(steps, step)) / Math.max(steps.length - 1, 1));
    Object.assign(mark.style, { left: `${first}%`, width: `${last - first}%`, top: `${8 * lane}px` });
    mark.title = `${span.label} (steps ${span.first} to ${span.last})`;
    mark.addEventListener("click", () => goToStep(span.first));
    return { span, mark };
  });
  strip.style.height = `${8 * laneEnds.length}px`;
  return marks;
}

/** Adds the slider to `parent` and calls `show(step, seconds)` as it moves. Returns {seek(seconds), selectors}. */
function createTimeline(parent, { steps, seconds, spans, caption, opening }, clock, show) {
  const bar = add(parent, "div", "card timeline");
  const button = add(bar, "button", "", "Play");
  const track = add(bar, "div", "track");
  const slider = Object.assign(add(track, "input"), { type: "range", min: 0, max: steps.length - 1 });
  const readout = add(bar, "output");
  const selectors = add(bar, "div", "selectors");
  const remarks = add(bar, "p", "caption");
  const goToStep = (step) => goTo(nearestIndex(steps, step));
  const marks = addEvents(track, spans, steps, goToStep);
  button.title = "Space plays and pauses; the arrow keys step";
  slider.setAttribute("aria-label", "Time");
  readout.setAttribute("aria-live", "off");
  let timer = null;

  function goTo(wanted) {
    const index = clamp(wanted, 0, steps.length - 1);
    const step = steps[index];
    slider.value = index;
    readout.textContent = `${clock.label(seconds[index])} · step ${step}`;
    slider.setAttribute("aria-valuetext", readout.textContent);
    // An event shorter than the gap between shown steps is reported at the next of them.
    const isActive = (span) => span.first <= step && span.last > (steps[index - 1] ?? -1);
    for (const { span, mark } of marks) mark.classList.toggle("active", isActive(span));
    const active = spans.filter(isActive).map((span) => span.label).join("; ");
    remarks.textContent = [active && `Now: ${active}.`, caption].join(" ").trim() || (spans.length ? "\u00a0" : "");
    show(step, seconds[index]);
  }

  function togglePlay() {
    const atEnd = () => slider.valueAsNumber === steps.length - 1;
    if (timer === null) {
      if (atEnd()) goTo(0);
      timer = setInterval(() => (atEnd() ? togglePlay() : goTo(slider.valueAsNumber + 1)), FRAME_MILLISECONDS);
    } else {
      clearInterval(timer);
      timer = null;
    }
    button.textContent = timer === null ? "Play" : "Pause";
  }

  function followAddress() {
    const match = /^#step=(\d+)$/.exec(location.hash);
    goToStep(match ? Math.min(Number(match[1]), steps.at(-1)) : opening);
  }

  button.addEventListener("click", togglePlay);
  slider.addEventListener("input", () => goTo(slider.valueAsNumber));
  addEventListener("hashchange", followAddress);
  addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey || event.target.matches?.(".scroll, select, summary, [type=checkbox]")) return;
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (move) goTo(slider.valueAsNumber + move * (event.shiftKey ? 10 : 1));
    else if (event.key === " " && event.target !== button) togglePlay();
    else return;
    event.preventDefault();
  });
  followAddress();
  return { seek: (time) => goTo(nearestIndex(seconds, time)), selectors };
}

"use strict";
// Reads the arrays and layers that packing.py and layers.py write.

const NO_LEVEL = 255;

function unpack({ shape, bytes, floats, origin, fractions }) {
  const text = atob(bytes ?? floats);
  let values = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) values[index] = text.charCodeAt(index);
  if (floats !== undefined) {
    values = new Float64Array(new Float32Array(values.buffer)).map((value, index) => value + origin[index % origin.length]);
  } else if (fractions) {
    values = new Float64Array(values).map((level) => (level === NO_LEVEL ? NaN : level / (NO_LEVEL - 1)));
  }
  return Object.assign(values, { shape });
}

function frameAt(layer, step) {
  const frame = {};
  for (const [name, track] of Object.entries(layer.tracks)) {
    const index = track.steps.findLastIndex((first) => first <= step);
    if (index >= 0) frame[name] = unpack(track.frames[index]);
  }
  return frame;
}

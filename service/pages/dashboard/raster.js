// The painted layer of a pane: the field, the workings and the events. What it leaves bare shows the hatching.

import { painter } from "./colours.js";
import { ink } from "./dom.js";
import { pointOf } from "./format.js";
import { bounds } from "./geometry.js";
import { live } from "./live.js";

const PIXELS = 480; // along the longer side of a plane's picture
const UNOBSERVED_ALPHA = 70;
const pictures = new WeakMap();
const tracings = new WeakMap();

/** Values are interpolated among the nodes that have one, so that unobserved rock never tints the rest. */
function paint({ rows, columns, values, observed, field }, colourOf) {
  const fine = Math.max(1, Math.round(PIXELS / Math.max(rows.length, columns.length)));
  const image = new ImageData(fine * (rows.length - 1), fine * (columns.length - 1));
  for (let top = 0; top < image.height; top++) {
    for (let left = 0; left < image.width; left++) {
      const across = (left + 0.5) / fine;
      const along = (top + 0.5) / fine;
      let [sum, weights, seen] = [0, 0, 0];
      for (let corner = 0; corner < 4; corner++) {
        const row = Math.floor(across) + (corner & 1);
        const column = Math.floor(along) + (corner >> 1);
        const weight = (1 - Math.abs(across - row)) * (1 - Math.abs(along - column));
        if (observed[row][column]) seen += weight;
        if (values[row][column] === null) continue;
        sum += weight * values[row][column];
        weights += weight;
      }
      if (seen < 0.5 && (field === "change" || field === "noise")) continue;
      const at = 4 * (top * image.width + left);
      image.data.set(colourOf(sum / weights), at);
      image.data[at + 3] = seen < 0.5 ? UNOBSERVED_ALPHA : 255;
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), {
    width: image.width,
    height: image.height,
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function pictureOf(plane, scale) {
  const key = JSON.stringify(scale);
  if (pictures.get(plane)?.key !== key) pictures.set(plane, { key, canvas: paint(plane, painter(scale)) });
  return pictures.get(plane).canvas;
}

/** Paths in metres from the grid's corner: a canvas has too few digits for a UTM northing. */
function tracingOf(context, { u, v, w }, position) {
  const { workings } = live;
  const kept = tracings.get(context);
  if (kept?.workings === workings && kept.position === position) return kept;
  const { low, slab } = bounds();
  const tracing = { workings, position, near: new Path2D(), far: new Path2D() };
  for (const ends of workings.flat && w !== 2 ? [] : workings.segments) {
    const gap = Math.abs((ends[w] + ends[w + 3]) / 2 - position) - Math.abs(ends[w] - ends[w + 3]) / 2;
    const path = workings.flat || gap <= slab ? tracing.near : tracing.far;
    path.moveTo(ends[u] - low[u], ends[v] - low[v]);
    path.lineTo(ends[u + 3] - low[u], ends[v + 3] - low[v]);
  }
  tracings.set(context, tracing);
  return tracing;
}

export function drawRaster(canvas, frame, plane, scale, events) {
  const { u, v, w } = frame;
  const { low, size, slab } = bounds();
  const context = canvas.getContext("2d");
  canvas.width = Math.round(frame.width * devicePixelRatio);
  canvas.height = Math.round(frame.height * devicePixelRatio);
  context.scale(devicePixelRatio, devicePixelRatio);

  context.save();
  context.transform(frame.scale, 0, 0, frame.rise, frame.across(low[u]), frame.down(low[v]));
  context.drawImage(pictureOf(plane, scale), 0, 0, size[u], size[v]);
  const { near, far } = tracingOf(context, frame, plane.position);
  context.strokeStyle = ink("workings");
  context.lineWidth = 1 / frame.scale;
  context.globalAlpha = 0.16;
  context.stroke(far);
  context.globalAlpha = 0.65;
  context.stroke(near);
  context.restore();

  context.fillStyle = ink("text");
  const radius = events.length > 500 ? 1.2 : 2; // a busy mine's events must not hide its rock
  for (const point of events.map(pointOf)) {
    context.globalAlpha = Math.abs(point[w] - plane.position) <= slab ? 0.75 : 0.16;
    context.beginPath();
    context.arc(frame.across(point[u]), frame.down(point[v]), radius, 0, 2 * Math.PI);
    context.fill();
  }
}

// The grid in mine coordinates, and where a place falls in a pane. Axes are 0 for x, 1 for y, 2 for z.

import { view } from "./address.js";
import { pointOf } from "./format.js";
import { live } from "./live.js";

export const MARGIN = { left: 58, top: 28, right: 1, bottom: 24 }; // of a pane, for its title and ticks

export function bounds() {
  const { origin: low, spacing, shape } = live.site.grid;
  const size = shape.map((nodes) => spacing * (nodes - 1));
  const high = low.map((from, axis) => from + size[axis]);
  const middle = low.map((from, axis) => from + size[axis] / 2);
  // What is within `slab` of a plane is drawn in full on it, and the rest faintly.
  return { low, high, size, middle, spacing, slab: Math.max(2 * spacing, Math.max(...size) / 20) };
}

export function inside(point) {
  const { low, high } = bounds();
  return point.map((value, axis) => Math.min(Math.max(value, low[axis]), high[axis]));
}

/** The node where the three planes cross. Until the viewer chooses one, it follows the largest change. */
export function crossing() {
  const { low, middle, spacing } = bounds();
  const [largest] = live.alerts
    .filter(({ kind, active }) => kind === "velocity_change" && active)
    .sort((a, b) => Math.abs(b.change) - Math.abs(a.change));
  const point = inside(view.cut ?? (largest ? pointOf(largest) : middle));
  return point.map((value, axis) => low[axis] + spacing * Math.round((value - low[axis]) / spacing));
}

export const centre = () => inside(view.centre ?? bounds().middle);

/** A pane's frame: `u` runs across it, `v` up it and `w` through it, at `scale` pixels a metre on both. */
export function frameOf({ u, v, w }, width, height, scale) {
  const middle = centre();
  const rise = v === 2 && live.site.grid.z === "down" ? scale : -scale; // pixels down for a metre more
  return {
    ...{ u, v, w, width, height, scale, rise },
    across: (value) => width / 2 + scale * (value - middle[u]),
    down: (value) => height / 2 + rise * (value - middle[v]),
    placeAt(left, top, base) {
      const point = [...base];
      point[u] = middle[u] + (left - width / 2) / scale;
      point[v] = middle[v] + (top - height / 2) / rise;
      return point;
    },
  };
}

/** Round numbers between two others, at least `gap` apart. */
export function ticks(from, to, gap) {
  const decade = 10 ** Math.floor(Math.log10(gap));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= gap);
  const first = Math.ceil(Math.min(from, to) / step);
  const length = Math.floor(Math.max(from, to) / step) - first + 1;
  return Array.from({ length }, (_, n) => Number(((first + n) * step).toFixed(6)));
}

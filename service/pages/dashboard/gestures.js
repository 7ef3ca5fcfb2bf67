// Mouse, touch and keys on a pane. All three panes share one centre, one zoom and one crossing.

import { choose, view } from "./address.js";
import { bounds, centre, crossing, inside } from "./geometry.js";

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const CLICK = 5; // pixels that a pointer may wander and still have clicked

/** The place `anchor` stays where it is on the screen. */
export function zoomBy(factor, anchor = crossing()) {
  const zoom = Math.min(Math.max(view.zoom * factor, 0.5), 40);
  const moved = centre().map((value, axis) => anchor[axis] + ((value - anchor[axis]) * view.zoom) / zoom);
  choose({ zoom, centre: inside(moved) });
}

export const fit = () => choose({ zoom: 1, centre: null, cut: null });

function moved(point, { u, v, rise }, right, down) {
  const result = [...point];
  result[u] += right;
  result[v] += Math.sign(rise) * down;
  return inside(result);
}

const pan = (frame, right, down) =>
  choose({ centre: moved(centre(), frame, right / frame.scale, down / frame.scale) });

function press(event, frame) {
  const { spacing } = bounds();
  const arrow = ARROWS[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (arrow && event.shiftKey) pan(frame, 40 * arrow[0], 40 * arrow[1]);
  else if (arrow) choose({ cut: moved(crossing(), frame, spacing * arrow[0], spacing * arrow[1]) });
  else if (event.key === "+" || event.key === "=") zoomBy(1.4);
  else if (event.key === "-") zoomBy(1 / 1.4);
  else if (event.key === "0") fit();
  else return;
  event.preventDefault();
}

/** `pane.frame` is set once it has been drawn. `hover` is given a pointer event, or null when it leaves. */
export function listen(pane, hover) {
  const { canvas } = pane;
  const pointers = new Map();
  const placeOf = (event, base) => pane.frame.placeAt(event.offsetX, event.offsetY, base);
  const distance = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
  let travelled = 0;

  canvas.onkeydown = (event) => pane.frame && press(event, pane.frame);
  canvas.onpointerdown = (event) => {
    if (!pane.frame || event.button) return;
    canvas.setPointerCapture(event.pointerId);
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, event);
  };
  canvas.onpointermove = (event) => {
    const last = pointers.get(event.pointerId);
    hover(last || !pane.frame ? null : event);
    if (!last) return;
    pointers.set(event.pointerId, event);
    travelled += distance(event, last);
    const other = [...pointers.values()].find((each) => each !== event);
    if (other) zoomBy((distance(event, other) || 1) / (distance(last, other) || 1), placeOf(other, centre()));
    else if (travelled > CLICK) pan(pane.frame, last.clientX - event.clientX, last.clientY - event.clientY);
  };
  canvas.onpointerup = (event) => {
    if (pointers.delete(event.pointerId) && travelled <= CLICK)
      choose({ cut: inside(placeOf(event, crossing())) });
  };
  canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onpointerleave = () => hover(null);
  canvas.onwheel = (event) => {
    event.preventDefault();
    if (pane.frame && event.deltaY) zoomBy(event.deltaY < 0 ? 1.15 : 1 / 1.15, placeOf(event, centre()));
  };
}

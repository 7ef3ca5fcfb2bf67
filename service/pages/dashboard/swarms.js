// What the swarm detector has found: the detections' sizes, and the sensors that give directions.

import { view } from "./address.js";
import { get } from "./api.js";
import { axis, drawSpans, loadPlotly, plot } from "./charts.js";
import { byId, html, ink, show, table } from "./dom.js";
import { age, count, fixed, HOUR, minute } from "./format.js";
import { now } from "./live.js";

const PAUSE = 10e3;
const axisOf = (number) => (row) =>
  `${row.components[number]}: ${fixed(row.azimuths[number])}°, ${fixed(row.dips[number])}°`;
const COLUMNS = [
  ["Sensor", ({ id }) => id],
  ...[0, 1, 2].map((number) => ["Azimuth, dip", axisOf(number), "number"]),
  ["Error", ({ error }) => `${fixed(error, 1)}°`, "number"],
  ["Oriented by", ({ events }) => (events === null ? "its file" : `${count(events)} events`)],
];
let shown = null;

export const key = () => [Math.floor(now() / PAUSE), view.days];

export async function load() {
  const [status] = await Promise.all([get("waveforms"), loadPlotly()]);
  const end = status.swarms_until ? Date.parse(status.swarms_until) : now();
  const start = new Date(end - 24 * view.days * HOUR).toISOString();
  shown = { status, sizes: await get("detections/magnitudes", { start }) };
}

function summary({ swarms_until: until, law }, sizes) {
  if (!until) return "No waveforms have been searched yet. Send them with stopewatch send --waveforms.";
  const sized = sizes.at_least[0] ?? 0;
  const parts = [
    `Searched until ${minute(until)}, ${age(until, now())}.`,
    `${count(sized)} of ${count(sized + sizes.without_magnitude)} detections have a magnitude.`,
  ];
  if (sizes.b !== null) parts.push(`b is ${fixed(sizes.b, 2)} ± ${fixed(sizes.b_error, 2)}.`);
  else if (sized) parts.push("They are too few for a b value.");
  if (!law?.magnitude) parts.push("The scale needs ten events that were sent with picks and a magnitude.");
  return parts.join(" ");
}

function drawSizes({ magnitudes, counts, at_least: atLeast, completeness, b }) {
  const traces = [
    { x: magnitudes, y: counts, type: "bar", name: "In the bin", marker: { color: ink("edge") } },
    { x: magnitudes, y: atLeast, mode: "markers", name: "At or above it", marker: { color: ink("accent") } },
  ];
  if (b !== null) {
    const x = [completeness, magnitudes.at(-1)];
    const y = x.map((size) => atLeast[magnitudes.indexOf(completeness)] * 10 ** (b * (completeness - size)));
    traces.push({ x, y, mode: "lines", name: "Gutenberg-Richter", line: { color: ink("text"), width: 1.5 } });
  }
  const range = [-0.2, Math.log10(atLeast[0]) + 0.2];
  const layout = { xaxis: axis("Magnitude"), yaxis: axis("Detections", { type: "log", range, dtick: 1 }) };
  plot(byId("swarm-chart"), traces, { ...layout, showlegend: true }, String(view.days));
}

export function draw() {
  drawSpans(byId("swarms"));
  if (!shown) return;
  const { status, sizes } = shown;
  const rows = Object.entries(status.orientations).map(([id, orientation]) => ({ id, ...orientation }));
  show(byId("swarm-summary"), summary(status, sizes));
  show(
    byId("orientations"),
    rows.length ? table(COLUMNS, rows) : html("p", {}, "No sensor is oriented, so picks get no directions."),
  );
  byId("swarm-chart").hidden = !sizes.counts.length;
  if (sizes.counts.length) drawSizes(sizes);
}

// Whether the picks fit the model, hour by hour, what has been learnt, and how each sensor is doing.

import { view } from "./address.js";
import { all } from "./api.js";
import { axis, drawSpans, loadPlotly, plot, runs, spanStart, timeAxis } from "./charts.js";
import { badge, byId, ink, show, table } from "./dom.js";
import { age, fixed, HOUR, milliseconds, place, pointOf, stamp, words } from "./format.js";
import { drawLearnt, drawPickErrors } from "./learnt.js";
import { live, now } from "./live.js";

const term = (value, std) => (value === null ? "–" : `${milliseconds(value)} ± ${milliseconds(std)}`);
const COLUMNS = [
  ["Sensor", ({ id }) => id],
  ["State", ({ state }) => badge(state, words(state))],
  ["Last pick", (sensor) => age(sensor.last_pick, now())],
  ["Residual, ms", ({ residual }) => milliseconds(residual), "number"],
  ["Error factor", (sensor) => fixed(sensor.error_factor, 2), "number"],
  ["P term, ms", (sensor) => term(sensor.p_term, sensor.p_term_std), "number"],
  ["S term, ms", (sensor) => term(sensor.s_term, sensor.s_term_std), "number"],
  ["Place, m", (sensor) => place(pointOf(sensor)), "number wide"],
];
const rank = ({ state }) => ["sound", "retired"].indexOf(state);
let hours = null;

export const key = () => [live.status.model_version, view.days];

export async function load() {
  [hours] = await Promise.all([all("activity", { start: spanStart(), hours: 24 * view.days }), loadPlotly()]);
}

function drawFit() {
  const stretches = runs(hours, HOUR, ({ rms }) => rms !== null);
  const middle = ({ time }) => stamp(Date.parse(time) + HOUR / 2);
  const line = (name, field, colour, symbol) => ({
    x: stretches.flatMap((run) => [...run.map(middle), null]),
    y: stretches.flatMap((run) => [...run.map((hour) => 1e3 * hour[field]), null]),
    ...{ name, mode: "lines+markers", line: { color: ink(colour), width: 2 }, marker: { symbol, size: 6 } },
  });
  const error = { x: timeAxis().range, y: Array(2).fill(1e3 * live.site.pick_sigma), hoverinfo: "skip" };
  const traces = [
    line("Initial model", "initial_rms", "slower", "square"),
    line("Analysed model", "rms", "faster", "circle"),
    {
      ...error,
      name: "Stated pick error",
      mode: "lines",
      line: { color: ink("text"), width: 1, dash: "dash" },
    },
    {
      x: hours.map(middle),
      y: hours.map(({ events }) => events),
      ...{ name: "Events an hour", type: "bar", yaxis: "y2", width: 0.9 * HOUR, showlegend: false },
      marker: { color: ink("quiet"), line: { width: 0 } },
    },
  ];
  const yaxis = axis("RMS, ms", { domain: [0.28, 1], rangemode: "tozero", hoverformat: ".2f" });
  const yaxis2 = axis("Events/h", { domain: [0, 0.2], nticks: 3 });
  plot(byId("fit"), traces, { xaxis: { ...timeAxis(), anchor: "y2" }, yaxis, yaxis2 }, view.days);
}

export function draw() {
  drawSpans(byId("health"));
  const troubledFirst = [...live.sensors].sort((a, b) => rank(a) - rank(b));
  show(byId("sensor-table"), table(COLUMNS, troubledFirst));
  drawLearnt();
  if (!hours) return;
  drawFit();
  drawPickErrors();
}

export const inputs = () => live.sensors.map((sensor) => age(sensor.last_pick, now()));

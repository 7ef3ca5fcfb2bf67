// Building and updating the page. Text only ever becomes text nodes, so no name can become markup.

const HANDLERS = ["onclick"];

export const byId = (id) => document.getElementById(id);

/** The value of a theme's colour, for canvases and charts. */
export const ink = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (HANDLERS.includes(name)) node[name] = value;
    else if (value !== null && value !== undefined) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Give `parent` these children, changing what is there in place, so that focus, scroll and clicks survive. */
export function show(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((fresh, place) => {
    const old = parent.childNodes[place];
    // A node with another key is replaced, or a click begun on one alert could end on another.
    const alike = old?.nodeName === fresh.nodeName && old.dataset?.key === fresh.dataset?.key;
    if (!old) parent.append(fresh);
    else if (alike) update(old, fresh);
    else old.replaceWith(fresh);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function update(old, fresh) {
  if (fresh instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  show(old, ...fresh.childNodes);
}

/** A button for each of `labels`' keys, with the chosen one pressed. */
export const choices = (labels, chosen, choose) =>
  Object.entries(labels).map(([value, label]) =>
    html("button", { "aria-pressed": value === String(chosen), onclick: () => choose(value) }, label),
  );

/** `columns` are [heading, cell of a row, class]. */
export function table(columns, rows, attributesOf = () => ({})) {
  const head = columns.map(([heading, , kind]) => html("th", { scope: "col", class: kind }, heading));
  const cells = (row) => columns.map(([, cell, kind]) => html("td", { class: kind }, cell(row)));
  const body = rows.map((row) => html("tr", attributesOf(row), cells(row)));
  return html("table", {}, html("thead", {}, html("tr", {}, head)), html("tbody", {}, body));
}

export const badge = (kind, text) => html("span", { class: `badge ${kind}` }, text);

export const fact = (name, value, kind) =>
  html("div", { class: kind }, html("dt", {}, name), html("dd", {}, value));

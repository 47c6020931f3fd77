// Every name reaches the page through these, as a text node and never as markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const count = (number) => (number ?? 0).toLocaleString("en-US");

export function duration(seconds) {
  const units = [[3600, "h"], [120, "min", 60], [1, "s"], [1e-3, "ms"], [0, "µs", 1e-6]];
  const [least, unit, size = least] = units.find(([least]) => seconds >= least);
  return `${Number((seconds / size).toPrecision(3))} ${unit}`;
}

// A time with a zone is shown in the viewer's own. Any other label is shown as it is.
export function localTime(label) {
  if (!/T.*(Z|[+-]\d\d:\d\d)$/.test(label)) return label.replace("T", " ");
  const moment = new Date(label);
  return new Date(moment - moment.getTimezoneOffset() * 60000).toISOString().slice(0, -1).replace("T", " ");
}

export const timeOfDay = (label) => /\d\d:\d\d:\d\d/.exec(localTime(label))?.[0] ?? label;

// Making parts of the page. Text always goes into it as text, never as markup.

const byId = (id) => document.getElementById(id);
const capital = (text) => text[0].toUpperCase() + text.slice(1);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function format(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size === 0 || (size >= 10 ** (digits - 1) && size < 1e6)) return value.toFixed(0);
  return size < 1e-4 ? value.toExponential(digits - 1) : value.toPrecision(digits);
}

function fillTable(table, heading, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((text) => element(tag, {}, text)));
  const lines = rows.length ? [line("th", heading), ...rows.map((row) => line("td", row))] : [];
  table.replaceChildren(...lines);
}

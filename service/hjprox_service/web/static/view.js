// The tables and charts that the service lays out for a fit, or for two jobs side by side.

import { drawFigure } from "./charts.js";
import { element, fill, list, prose } from "./dom.js";

export function showTables(parent, tables) {
  list(parent, tables, tableCard);
}

function tableCard({ title, header, rows, words, marked, notes }) {
  const line = (tag, cells) =>
    element("tr", ...cells.map((text, index) =>
      Object.assign(element(tag, text), { className: words.includes(index) ? "" : "number" })));
  const body = rows.map((cells) => line("td", cells));
  for (const index of marked) body[index].className = "marked";
  const table = element("table", element("thead", line("th", header)), element("tbody", ...body));
  const scroller = Object.assign(element("div", table), { className: "scroll", hidden: !rows.length });
  const remarks = notes.map((note) =>
    Object.assign(prose("p", note), { className: rows.length ? "muted" : "notice warning" }));
  const card = element("section", element("h2", title), scroller, ...remarks);
  card.className = header.length > 6 || !rows.length ? "card broad" : "card";
  card.setAttribute("aria-label", title);
  return card;
}

// Charts are redrawn in place, so that the reader's zoom outlasts a refresh.
export async function showFigures(parent, figures) {
  while (parent.children.length > figures.length) {
    Plotly.purge(parent.lastChild.lastChild);
    parent.lastChild.remove();
  }
  while (parent.children.length < figures.length) {
    const chart = element("div");
    chart.setAttribute("role", "img");
    parent.append(Object.assign(element("figure", element("figcaption"), chart), { className: "card" }));
  }
  for (const [index, figure] of figures.entries()) {
    const [caption, chart] = parent.children[index].children;
    fill({ caption }, { caption: figure.title });
    parent.children[index].classList.toggle("tall", figure.below !== null);
    await drawFigure(chart, figure);
  }
}

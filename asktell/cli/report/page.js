// Draws the plots, links them to the table, and follows the file while `--watch` rewrites it.
// Users' text reaches the page only as textContent, or in HTML that Python has escaped.
const POLL_MILLISECONDS = 2000;
const MARK = { color: "#d6204b", width: 3 };
const LAYOUT = {
  margin: { l: 10, r: 10, t: 10, b: 10 },
  showlegend: false,
  hovermode: "closest",
  uirevision: true, // a zoom outlives an update
  font: { family: "system-ui, sans-serif", size: 12 },
};
const CONFIG = { responsive: true, displayModeBar: false, typesetMath: false };

const byId = (id) => document.getElementById(id);
const figures = new Map(); // by caption: the element, its spec, and whether that is drawn
let report = JSON.parse(byId("data").textContent);
let order = null; // of the table: a column and a sign
let marked = null; // a trial's id

function contentOfThisFile() {
  return { report, summary: byId("summary").innerHTML, trials: byId("trials").innerHTML };
}

// Numbers come before text, and empty cells stay last in either direction.
const kindOf = (cell) => ("number" in cell.dataset ? 0 : cell.textContent ? 1 : 2);

function compare(a, b, sign) {
  if (kindOf(a) !== kindOf(b)) return kindOf(a) - kindOf(b);
  if (kindOf(a) === 0) return sign * (a.dataset.number - b.dataset.number);
  return sign * a.textContent.localeCompare(b.textContent);
}

function sortTable() {
  if (!order) return;
  const [column, sign] = order;
  const body = document.querySelector("tbody");
  document.querySelectorAll("th").forEach((heading, index) => {
    if (index === column) heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    else heading.removeAttribute("aria-sort");
  });
  const rows = [...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column], sign));
  body.replaceChildren(...rows);
}

// A ring around the trial's dot, or a thick line over its own.
function marksIn(spec) {
  return spec.data.flatMap((trace) => {
    const points = (trace.customdata ?? []).flatMap((id, index) =>
      id === marked && trace.x[index] !== null && trace.y[index] !== null
        ? [[trace.x[index], trace.y[index]]]
        : [],
    );
    if (trace.meta === "line" && points.length > 1) {
      return [{ type: "path", path: `M${points.join("L")}`, line: MARK }];
    }
    const ring = { type: "circle", xsizemode: "pixel", ysizemode: "pixel", line: MARK };
    return points.map(([x, y]) => ({ ...ring, xanchor: x, yanchor: y, x0: -8, x1: 8, y0: -8, y1: 8 }));
  });
}

function mark(id) {
  if (id === marked) return;
  marked = id;
  for (const figure of figures.values()) {
    if (figure.isDrawn) Plotly.relayout(figure.plot, { shapes: marksIn(figure.spec) });
  }
  document.querySelector("tr.marked")?.classList.remove("marked");
  byId(`trial-${id}`)?.classList.add("marked");
}

function pointAt(id, event) {
  mark(id);
  const [row, tip] = [byId(`trial-${id}`), byId("tip")];
  if (row) row.closest(".table").scrollTop = row.offsetTop - 100;
  tip.textContent = report.tips[id];
  tip.hidden = false;
  tip.style.left = `${Math.max(Math.min(event.clientX + 16, innerWidth - tip.offsetWidth - 24), 0)}px`;
  tip.style.top = `${Math.max(Math.min(event.clientY + 16, innerHeight - tip.offsetHeight - 8), 0)}px`;
}

function draw(figure) {
  const { plot, spec } = figure;
  const isNew = !plot.on;
  Plotly.react(plot, spec.data, { ...LAYOUT, ...spec.layout, shapes: marksIn(spec) }, CONFIG);
  figure.isDrawn = true;
  if (!isNew) return;
  plot.on("plotly_hover", ({ points, event }) => {
    if (points[0].customdata !== undefined) pointAt(points[0].customdata, event);
  });
  plot.on("plotly_unhover", () => (byId("tip").hidden = true));
}

// Only what is near the screen is drawn, so that a page with many plots opens quickly.
function drawWhatShows() {
  for (const figure of figures.values()) {
    const { top, bottom } = figure.element.getBoundingClientRect();
    if (!figure.isDrawn && top < 1.5 * innerHeight && bottom > -innerHeight / 2) draw(figure);
  }
}

function showFigures() {
  const before = new Map(figures);
  figures.clear();
  for (const spec of report.figures) {
    const figure = before.get(spec.caption) ?? newFigure(spec);
    before.delete(spec.caption);
    figures.set(spec.caption, Object.assign(figure, { spec, isDrawn: false }));
    figure.element.style.order = figures.size;
  }
  for (const { element, plot } of before.values()) {
    Plotly.purge(plot);
    element.remove();
  }
  drawWhatShows();
}

function newFigure(spec) {
  const [element, caption, plot] = ["figure", "figcaption", "div"].map((tag) =>
    document.createElement(tag),
  );
  caption.textContent = caption.title = spec.caption;
  element.classList.toggle("wide", Boolean(spec.isWide));
  element.append(caption, plot);
  byId("plots").append(element);
  return { element, plot };
}

// A page from a file may not fetch, but it may load itself in a frame, which then posts its content.
function poll() {
  const frame = Object.assign(document.createElement("iframe"), { hidden: true });
  frame.src = `${location.href.split(/[?#]/)[0]}?poll=${Date.now()}`;
  onmessage = ({ source, data }) => {
    if (source !== frame.contentWindow) return;
    if (data.report.version !== report.version) update(data);
  };
  frame.onload = frame.onerror = () =>
    setTimeout(() => {
      frame.remove();
      if (report.isLive) poll();
    }, POLL_MILLISECONDS);
  document.body.append(frame);
}

function update(content) {
  const { scrollTop, scrollLeft } = document.querySelector(".table");
  report = content.report;
  byId("summary").innerHTML = content.summary;
  byId("trials").innerHTML = content.trials;
  sortTable();
  document.querySelector(".table").scrollTo(scrollLeft, scrollTop);
  byId(`trial-${marked}`)?.classList.add("marked");
  showFigures();
}

function start() {
  byId("trials").addEventListener("click", ({ target }) => {
    const column = target.closest("th")?.cellIndex;
    if (column === undefined) return;
    order = [column, order?.[0] === column ? -order[1] : 1];
    sortTable();
  });
  byId("trials").addEventListener("mouseover", ({ target }) => {
    const row = target.closest("tbody tr");
    if (row) mark(Number(row.id.slice("trial-".length)));
  });
  // The library is kept as text until now, so that a polling frame never has to run it.
  const library = document.createElement("script");
  library.textContent = byId("library").textContent;
  document.head.append(library);
  showFigures();
  addEventListener("scroll", drawWhatShows);
  addEventListener("resize", drawWhatShows);
  if (report.isLive) poll();
}

if (location.search.startsWith("?poll=")) parent.postMessage(contentOfThisFile(), "*");
else start();

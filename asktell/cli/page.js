// Numbers come before text, and empty cells stay last in either direction.
const body = document.querySelector("tbody");
const headings = [...document.querySelectorAll("th")];
const kindOf = (cell) => ("number" in cell.dataset ? 0 : cell.textContent ? 1 : 2);

function compare(a, b, sign) {
  if (kindOf(a) !== kindOf(b)) return kindOf(a) - kindOf(b);
  if (kindOf(a) === 0) return sign * (a.dataset.number - b.dataset.number);
  return sign * a.textContent.localeCompare(b.textContent);
}

headings.forEach((heading, column) => {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((each) => each.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const rows = [...body.rows].sort((a, b) => compare(a.cells[column], b.cells[column], sign));
    body.replaceChildren(...rows);
  });
});

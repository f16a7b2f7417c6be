const FORMULA = /^(\s*[=+\-@]|[\t\r])/;
const NUMBER = /^[+-]?\d+(\.\d+)?$/;

/** As in `ivflow sql --format csv`, text that a spreadsheet would run gets a leading apostrophe. */
function csvField(value) {
  if (typeof value !== "string") return value ?? "";
  const guard = FORMULA.test(value) && !NUMBER.test(value) ? "'" : "";
  return `"${guard}${value.replaceAll('"', '""')}"`;
}

/** The byte order mark tells Excel that the file is UTF-8. */
function downloadCsv(name, header, rows) {
  const lines = [header, ...rows].map((row) => `${row.map(csvField).join(",")}\r\n`);
  const href = URL.createObjectURL(new Blob(["\ufeff", lines.join("")], { type: "text/csv" }));
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

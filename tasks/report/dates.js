// Finds rows by a date, written in any of the ways in which the page shows one.

const DAY = 1440;
const MONTHS = "january february march april may june july august september october november december".split(" ");
const MONTH = `(?<month>${MONTHS.flatMap((name) => [name, name.slice(0, 3)]).join("|")})`;
const DATES = [
  String.raw`(?<year>\d{4})-(?<month>\d\d)-(?<day>\d\d)`,
  String.raw`${MONTH} (?<day>\d\d?)(?:,? (?<year>\d{4}))?`,
  String.raw`(?<day>\d\d?) ${MONTH}(?: (?<year>\d{4}))?`,
].map((date) => new RegExp(String.raw`(?<=^|\s)${date}(?:[ t](?<hour>\d\d):(?<minute>\d\d))?,?(?=\s|$)`));

/** A row's start, and the months that it touches, as numbers and as names. */
function dateWords({ from, through }) {
  if (from == null) return [];
  const [words, month] = [[moment(from)], new Date(from * MINUTE)];
  for (month.setUTCDate(1), month.setUTCHours(0, 0); month <= through * MINUTE; month.setUTCMonth(month.getUTCMonth() + 1)) {
    words.push(month.toISOString().slice(0, 7), MONTHS[month.getUTCMonth()]);
  }
  return words;
}

/** Whether a row lasts into the minutes from `start` up to `end`. */
const touches = (row, start, end) => row.from != null && row.from < end && start < (row.end ?? row.through + 1);

/** Takes the date out of a search in small letters. Gives the other words and, if there was a date, a test for rows. */
function splitDate(query) {
  const found = DATES.map((date) => date.exec(query)).find(Boolean);
  if (!found) return [query];
  const { year, month, day, hour, minute } = found.groups;
  const index = month > 0 ? month - 1 : MONTHS.findIndex((name) => name.startsWith(month));
  const yearOf = (time) => new Date(time * MINUTE).getUTCFullYear();
  const test = (row) => {
    for (let each = Number(year ?? yearOf(row.from)); each <= (year ?? yearOf(row.end ?? row.through)); each++) {
      const start = new Date(Date.UTC(each, index, day, hour ?? 0, minute ?? 0));
      const exists = start.getUTCMonth() === index;
      if (exists && touches(row, start / MINUTE, start / MINUTE + (hour ? 1 : DAY))) return true;
    }
    return false;
  };
  return [query.replace(found[0], " ").trim(), test];
}

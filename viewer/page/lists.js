// The lists beside the map: episodes, suspect devices and outliers.

import { byId, choice, fillFacts, setText } from "./dom.js";
import { counted, formatCount, formatShare } from "./format.js";

const ROWS_SHOWN = 5;
const NO_READINGS = "Finding them needs the readings, which this folder does not keep.";

const SYMPTOMS = {
  silent: () => "silent",
  stuck: ({ last_value }, formats) => `stuck at ${formats.value(last_value)}`,
  drifted: ({ evidence }, formats) => `drifted by ${formats.offset(evidence)}`,
  biased: ({ evidence }, formats) => `biased by ${formats.offset(evidence)}`,
};

function limitsOf({ above, below }, formats) {
  const limits = Object.entries({ above, below }).filter(([, limit]) => limit !== null);
  return limits.map(([side, limit]) => `at or ${side} ${formats.value(limit)}`).join(", or ");
}

/** For each list: the words above it, with and without rows, and a row's label and remark. */
export const LISTS = {
  episodes: {
    some: (overview, formats) =>
      `Connected devices ${limitsOf(overview, formats) || "past a limit"}. Current ones come first, then the largest.`,
    none: (overview, formats) =>
      limitsOf(overview, formats)
        ? "None so far."
        : "To follow plumes, give replay or run a limit with --above or --below.",
    row: ({ started, ended, max_size, peak }, formats) => [
      formats.moment(started) + (ended === null ? " to now" : ""),
      `${counted(max_size, "device")}, peak ${formats.number(peak)}`,
    ],
  },
  suspects: {
    some: () => "The newest trouble comes first.",
    none: ({ has_readings }) => (has_readings ? "None: every device looks sound." : NO_READINGS),
    row: (row, formats) => [
      row.device_id,
      SYMPTOMS[row.symptom](row, formats) + (row.symptom === "biased" ? "" : `\nsince ${formats.moment(row.since)}`),
    ],
  },
  outliers: {
    some: () => "They keep standing alone among neighbours that agree: a failing sensor or a local source.",
    none: ({ has_readings }) =>
      has_readings ? "None: no device keeps standing alone among neighbours that agree." : NO_READINGS,
    row: ({ device_id, mean_offset, share }, formats) => [
      device_id,
      `${formats.offset(mean_offset)} in ${formatShare(share)} of ticks`,
    ],
  },
};

export const rowsOf = (columns) =>
  Object.values(columns)[0].map((_, at) =>
    Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, column[at]])),
  );

const shownAs = {};

export function showList(name, rows, overview, formats, onChoose) {
  const { some, none, row: describe } = LISTS[name];
  const words = rows.map((row) => describe(row, formats));
  setText(`${name}-note`, (rows.length ? some : none)(overview, formats));
  // Rebuilding an unchanged list would take the focus from it.
  const shown = JSON.stringify([words, rows.map(({ episode_id }) => episode_id)]);
  if (shown === shownAs[name]) return;
  shownAs[name] = shown;
  const items = rows.map((row, at) => choice(...words[at], () => onChoose(row)));
  const more = byId(`more-${name}`);
  byId(name).replaceChildren(...items.slice(0, ROWS_SHOWN));
  more.replaceChildren(...items.slice(ROWS_SHOWN));
  more.parentElement.hidden = rows.length <= ROWS_SHOWN;
  const total = rows[0]?.total > rows.length ? `, of ${formatCount(rows[0].total)} in all` : "";
  more.previousElementSibling.textContent = `${rows.length - ROWS_SHOWN} more${total}`;
}

/** `episode` is the chosen one's row among `rows`, if any. */
export function showEpisode(episode, rows, frame, formats) {
  for (const [at, button] of document.querySelectorAll("#episodes-section button").entries())
    button.setAttribute("aria-current", rows[at] === episode);
  byId("episode").hidden = !episode;
  if (!episode) return;
  const members = new Map(frame.episodes).get(episode.episode_id);
  const facts = [
    ["Id", episode.episode_id],
    ["In this tick", members ? counted(members.length, "device") : "Not active"],
    ["Began", formats.moment(episode.started)],
    ["Ended", episode.ended === null ? "Not yet" : formats.moment(episode.ended)],
    episode.merged_into && ["Merged into", episode.merged_into],
    ["Largest", counted(episode.max_size, "device")],
    ["Peak", `${formats.value(episode.peak)} at ${episode.peak_device_id}`],
    ["Peaked", formats.moment(episode.peak_tick)],
  ];
  fillFacts(byId("episode-facts"), facts.filter(Boolean));
}

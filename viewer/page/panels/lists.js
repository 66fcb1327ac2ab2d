// The lists beside the map: episodes, suspect devices and outliers.

import { byId, choice, setText } from "../dom.js";
import { counted, formatCount, formatShare } from "../format.js";
import { extremeOf } from "./episode.js";

const ROWS_SHOWN = 5;
const MORE_ROWS = 100;
const NO_READINGS = "Finding them needs the readings, which this folder does not keep.";

const SYMPTOMS = {
  silent: () => "silent",
  stuck: ({ last_value }, formats) => `stuck at ${formats.value(last_value)}`,
  erratic: ({ evidence }, formats) => `erratic, by up to ${formats.offset(evidence)}`,
  drifted: ({ evidence }, formats) => `drifted by ${formats.offset(evidence)}`,
  biased: ({ evidence }, formats) => `biased by ${formats.offset(evidence)}`,
};

function limitsOf({ above, below }, formats) {
  const limits = Object.entries({ above, below }).filter(([, limit]) => limit !== null);
  return limits.map(([side, limit]) => `at or ${side} ${formats.value(limit)}`).join(", or ");
}

const pastLimit = ({ side, peak }, { above, below }) => (side === "below" ? below - peak : peak - above);

const ORDERS = {
  size: (a, b) => (b.ended === null) - (a.ended === null) || b.max_size - a.max_size || b.ticks - a.ticks,
  peak: (a, b, rule) => pastLimit(b, rule) - pastLimit(a, rule),
  time: (a, b) => b.started - a.started,
};

/** For each list: the words above it, with and without rows, and a row's label and remark. */
const LISTS = {
  episodes: {
    some: (rule, formats) => `Connected devices ${limitsOf(rule, formats) || "past a limit"}.`,
    none: (rule, formats) =>
      limitsOf(rule, formats)
        ? "None so far."
        : "To follow plumes, give replay or run a limit with --above or --below.",
    row: (row, formats) => [
      formats.moment(row.started) + (row.ended === null ? " to now" : ""),
      `${counted(row.max_size, "device")}\n${extremeOf(row).toLowerCase()} ${formats.number(row.peak)} at ${row.peak_device_id}`,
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

export class Lists {
  /** By list: how many rows it may show, what it was last built from, and the rows that it has. */
  built = Object.fromEntries(Object.keys(LISTS).map((name) => [name, { room: ROWS_SHOWN, key: null, rows: [] }]));

  constructor(findings, onChoose) {
    Object.assign(this, { findings, onChoose });
    for (const [name, list] of Object.entries(this.built))
      for (const more of [true, false])
        byId(`${more ? "more" : "fewer"}-${name}`).addEventListener("click", () => {
          list.room = more ? list.room + Math.max(MORE_ROWS, list.room) : ROWS_SHOWN;
          this.show(...this.last);
          if (!more) byId(name).scrollIntoView({ block: "nearest" });
        });
  }

  show(scene, state) {
    this.last = [scene, state];
    const sort = Object.hasOwn(ORDERS, state.sort) ? state.sort : "size";
    const { above, below } = scene.rule;
    byId("sort").value = sort;
    byId("sort").hidden = !(this.findings.rows.episodes?.length > 1);
    setText("by-peak", below === null ? "By peak" : above === null ? "By low point" : "By peak or low point");
    for (const [name, list] of Object.entries(this.built)) {
      if (!this.findings.rows[name]) continue;
      // Rebuilding an unchanged list would take the focus from it.
      const key = `${[this.findings.stamps[name], list.room, sort, scene.formats.zone, scene.formats.bound]}`;
      if (key !== list.key) this.build(name, name === "episodes" ? ORDERS[sort] : null, scene);
      list.key = key;
      for (const [at, { episode_id, device_id }] of list.rows.entries()) {
        const chosen = episode_id ? episode_id === state.episode : device_id === state.device;
        byId(name).children[at].firstChild.setAttribute("aria-current", chosen);
      }
    }
  }

  build(name, order, { rule, formats }) {
    const [{ some, none, row: describe }, list, all] = [LISTS[name], this.built[name], this.findings.rows[name]];
    list.rows = (order ? all.toSorted((a, b) => order(a, b, rule)) : all).slice(0, list.room);
    const cut =
      all[0]?.total > all.length ? ` Of ${formatCount(all[0].total)}, the first in each order are listed.` : "";
    setText(`${name}-note`, (all.length ? some : none)(rule, formats) + cut);
    const items = new DocumentFragment();
    for (const row of list.rows) items.append(choice(...describe(row, formats), () => this.onChoose(row)));
    byId(name).replaceChildren(items);
    byId(`more-${name}`).hidden = all.length <= list.room;
    byId(`fewer-${name}`).hidden = list.room === ROWS_SHOWN;
    setText(`more-${name}`, `${formatCount(all.length - list.rows.length)} more`);
  }
}

// Why the selected device is a suspect or an outlier, with its series beside its neighbours'.

import { turn, wrapped } from "../bound.js";
import { byId, fillFacts, setText } from "../dom.js";
import { counted, formatShare } from "../format.js";
import { axisFor, Chart, showEnds } from "./chart.js";

const sideOf = (gap, formats) => `${formats.rough(Math.abs(gap))} ${gap < 0 ? "below" : "above"}`;

const REASONS = {
  silent: ({ since, last_read, last_value }, formats) =>
    `Silent since ${formats.moment(since)}. ` +
    (last_read === null
      ? "The history has no reading of it."
      : `Its last reading was ${formats.value(last_value)}, at ${formats.instant(last_read)}.`),
  stuck: ({ since, last_value, evidence }, formats) =>
    `Stuck: it has read ${formats.value(last_value)} since ${formats.moment(since)}, ` +
    `while its neighbours moved by ${formats.rough(evidence)}.`,
  erratic: ({ since, evidence }, formats) =>
    `Erratic: since ${formats.moment(since)} it has leapt away from its neighbours again and again, ` +
    `by up to ${formats.offset(evidence)}.`,
  drifted: ({ since, evidence }, formats) =>
    `Drifted: its gap to its neighbours has changed by ${formats.offset(evidence)}, half of it by ${formats.moment(since)}.`,
  biased: ({ evidence }, formats) => `Biased: it reads ${sideOf(evidence, formats)} its neighbours throughout.`,
};

const outlying = ({ share, mean_offset }, formats) =>
  `An outlier: it stands alone in ${formatShare(share)} of its ticks, ${sideOf(mean_offset, formats)} its neighbours.`;

/** Round a circle, the values are ranked by their turn from the first. */
function medianOf(values, rule) {
  const known = values.filter((value) => value !== null);
  if (!known.length) return null;
  const turns = known.map((value) => turn(value, known[0], rule)).sort((a, b) => a - b);
  return wrapped(known[0] + (turns[(turns.length - 1) >> 1] + turns[turns.length >> 1]) / 2, rule);
}

export class Evidence {
  start = 0;

  constructor(onPick) {
    this.chart = new Chart(byId("evidence-chart"), (place) => onPick(this.start + place));
  }

  show({ selected: { suspect, outlier, evidence }, rule, index, formats }) {
    byId("evidence").hidden = !evidence;
    if (!evidence) return;
    const { start, ticks, own, linkedAt } = evidence;
    const others = [...evidence.others.values()];
    const median = ticks.map((_, at) =>
      medianOf(
        others.map((values) => values[at]),
        rule,
      ),
    );
    const later = (suspect ?? outlier).since > rule.timeline.tick.at(-1);
    const reasons = [
      suspect && REASONS[suspect.symptom](suspect, formats),
      outlier && outlying(outlier, formats),
      later && "That began after this page's last tick.",
    ];
    setText("reason", reasons.filter(Boolean).join(" "));
    const when = linkedAt === null ? "" : ` of ${formats.moment(linkedAt)}`;
    setText(
      "evidence-title",
      others.length ? `Beside its ${counted(others.length, "neighbour")}${when}` : "It has no live neighbour",
    );
    byId("evidence-series").hidden = [...own, ...median].every((value) => value === null);
    this.start = start;
    this.chart.draw(
      [
        ...others.map((values) => ({ kind: "neighbour", values })),
        { kind: "median", values: median },
        { kind: "reading", values: own },
      ],
      // One neighbour's spike must not flatten the rest.
      axisFor([...own, ...median], rule),
    );
    this.chart.mark(index - start);
    showEnds("evidence-span", ticks, formats);
    const now = median[index - start] ?? null;
    fillFacts(byId("evidence-facts"), now === null ? [] : [["Neighbours' median", formats.value(now)]]);
  }
}

// Where each choice leads: the changes of state, and the wish for the camera.

import { indexAt, nearestTick } from "./ticks.js";

const NOTHING = { device: null, place: null };

/** To the nearest tick that has the device, if `tick` does not. */
export function toDevice({ ticks, findings }, id, tick, present) {
  const { stay } = findings.about(id);
  const changes = { ...NOTHING, device: id };
  if (present || !stay) return [changes, { show: "device" }];
  const from = tick < stay.joined ? stay.joined : stay.changed;
  const during = ticks.filter((other) => other >= from && other < (stay.gone ?? Infinity));
  return [during.length ? { ...changes, tick: nearestTick(during, tick) } : changes, { show: "device" }];
}

/** To a tick in which the trouble shows. `row` is a suspect's or an outlier's. */
export function toTrouble({ ticks, index }, { device_id, symptom, since, last_tick }) {
  const changes = { ...NOTHING, device: device_id, episode: null };
  if (!symptom) changes.tick = ticks[indexAt(ticks, last_tick)];
  else if (symptom === "silent") changes.tick = ticks.find((tick) => tick >= since) ?? ticks.at(-1);
  else if (ticks[index] < since) changes.tick = ticks.at(-1);
  return [changes, { show: "neighbours" }];
}

/** To the episode's peak, or as near to it as this page's ticks allow. */
export function toEpisode({ ticks }, { episode_id, started, ended, peak_tick }) {
  const during = ticks.filter((tick) => tick >= started && tick < (ended ?? Infinity));
  const tick = nearestTick(during.length ? during : ticks, peak_tick);
  const lacking = during.length ? "the tick in which this episode went furthest" : "all ticks of this episode";
  const doubts = tick === peak_tick ? [] : [`This page lacks ${lacking}. The nearest is shown.`];
  return [{ ...NOTHING, episode: episode_id, tick, doubts }, { show: "episode" }];
}

/** A link that leaves the tick or the view open gets those that a click on its subject would. */
export async function toLink(viewer, { state, view, timed }) {
  const { findings, ticks } = viewer;
  const { episode, device, place } = state;
  if (episode !== null) await findings.need("episodes");
  let led = {};
  if (!timed && findings.episode(episode)) [led] = toEpisode(viewer, findings.episode(episode));
  else if (!timed && device !== null) {
    await findings.need("roster");
    const { stay } = findings.about(device);
    [led] = toDevice(viewer, device, ticks.at(-1), stay?.gone === null && stay.changed <= ticks.at(-1));
  }
  const changes = { ...state, tick: led.tick ?? state.tick, doubts: [...state.doubts, ...(led.doubts ?? [])] };
  const subject = device !== null || place !== null ? "device" : findings.episode(episode) ? "episode" : null;
  return [changes, { view, show: view ? null : subject, anew: true }];
}

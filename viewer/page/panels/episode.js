// The panel for the chosen episode.

import { byId, fillFacts, lead } from "../dom.js";
import { counted } from "../format.js";
import { placeOf } from "../map/plane.js";
import { nearestTick } from "../ticks.js";

export const extremeOf = ({ side }) => (side === "below" ? "Low point" : "Peak");

/** `onDevice` gets the peak's device and tick. */
export function showEpisode({ episode, mesh, rule, formats }, onDevice) {
  byId("episode").hidden = !episode;
  if (!episode) return;
  const { members, peak_device_id, peak_tick } = episode;
  const toPeak = () => onDevice(peak_device_id, nearestTick(rule.timeline.tick, peak_tick));
  const place = placeOf(mesh, episode.peakDevice);
  const facts = [
    [extremeOf(episode), [`${formats.value(episode.peak)} at `, lead(peak_device_id, toPeak)]],
    place && ["That device is at", place],
    [episode.side === "below" ? "Lowest" : "Peaked", formats.moment(peak_tick)],
    ["In this tick", members ? counted(members.length, "device") : "Not active"],
    ["Largest", counted(episode.max_size, "device")],
    ["Began", formats.moment(episode.started)],
    ["Ended", episode.ended === null ? "Not yet" : formats.moment(episode.ended)],
    episode.merged_into && ["Merged into", episode.merged_into],
    ["Id", episode.episode_id],
  ];
  fillFacts(byId("episode-facts"), facts.filter(Boolean));
}

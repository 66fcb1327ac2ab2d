// Where the data comes from: the page itself (report) or its server (serve). Both answer the same questions.

import { estimateOf } from "./modes.js";

const ANSWERS_KEPT = 24;

/** Any name that is not a signal's means the first. */
export async function openSource(signal) {
  const parts = [...document.querySelectorAll("script[data-signal]")];
  const embedded = parts.find(({ dataset }) => decodeURIComponent(dataset.signal) === signal) ?? parts[0];
  return embedded ? new EmbeddedSource(await unpack(embedded.textContent)) : new ServerSource(signal);
}

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Response(bytes).body.pipeThrough(new DecompressionStream("gzip"))).json();
}

class EmbeddedSource {
  live = false;

  constructor(data) {
    this.data = data;
    this.frames = new Map(data.frames.map((frame) => [frame.tick, frame]));
  }

  overview = () => this.data.overview;
  frame = (tick) => this.frames.get(tick);
  fleet = (start) => this.data.fleets[start];
  links = (start) => this.data.links[start];
  outlines = () => this.data.outlines;
  list = (name) => this.data.lists[name];
  path = (id) => (Object.hasOwn(this.data.paths, id) ? this.data.paths[id] : []);

  device(id, from, to) {
    const rows = { tick: [], value: [], estimate: [] };
    for (const frame of this.between(from, to)) {
      const device = this.data.fleets[frame.fleet].ids.indexOf(id);
      if (!(frame.region[device] >= 0)) continue;
      rows.tick.push(frame.tick);
      rows.value.push(frame.value?.[device] ?? null);
      rows.estimate.push(estimateOf(frame, device));
    }
    return rows;
  }

  region(id, from, to) {
    const row = this.data.lives.region_id.indexOf(id);
    const life = Object.fromEntries(Object.entries(this.data.lives).map(([name, column]) => [name, column[row]]));
    const rows = { tick: [], size: [], life };
    for (const { tick, regions } of this.between(from, to)) {
      const region = regions.region_id.indexOf(id);
      if (region < 0) continue;
      rows.tick.push(tick);
      rows.size.push(regions.size[region]);
    }
    return rows;
  }

  between(from, to) {
    return this.data.frames.filter(({ tick }) => from <= tick && tick <= to);
  }
}

class ServerSource {
  live = true;
  answers = new Map();
  newest = null;

  constructor(signal) {
    this.signal = signal === null ? {} : { signal };
  }

  async overview(after) {
    const overview = await this.ask("overview", after === undefined ? {} : { after });
    this.newest = overview.timeline.tick.at(-1) ?? this.newest;
    return overview;
  }

  frame = (tick) => this.remember("frame", { tick });
  fleet = (start) => this.ask("fleet", { start });
  links = (start) => this.remember("links", { start });
  outlines = (start) => this.ask("outlines", { start });
  list = (name) => this.ask("list", { id: name });
  device = (id, from, to) => this.remember("device", { id, from, to });
  // An episode's path and a region's life grow with the history.
  path = (id) => this.remember("path", { id, newest: this.newest });
  region = (id, from, to) => this.remember("region", { id, from, to, newest: this.newest });

  async ask(question, query) {
    const response = await fetch(`api/${question}?${new URLSearchParams({ ...query, ...this.signal })}`).catch(() => {
      throw new Error("The server does not answer. The map will go on when it is back.");
    });
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }

  remember(question, query) {
    const key = JSON.stringify([question, query]);
    const answer = this.answers.get(key) ?? this.ask(question, query);
    answer.catch(() => this.answers.delete(key));
    // A Map keeps its order, so the first key is the one unused for longest.
    this.answers.delete(key);
    this.answers.set(key, answer);
    if (this.answers.size > ANSWERS_KEPT) this.answers.delete(this.answers.keys().next().value);
    return answer;
  }
}

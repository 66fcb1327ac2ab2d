// The lists that take a scan of the history: episodes, suspects, outliers, and the roster of devices that some tick lacks.

const rowsOf = (columns) =>
  Object.values(columns)[0].map((_, at) =>
    Object.fromEntries(Object.entries(columns).map(([name, column]) => [name, column[at]])),
  );

export class Findings {
  /** By list. One that has not arrived yet is absent. */
  rows = {};
  stamps = {};
  keyed = {};

  constructor(source) {
    this.source = source;
  }

  /** Whether the list has changed. */
  async load(name) {
    const list = await this.source.list(name, this.stamps[name] ?? "");
    if (!list) return false;
    this.stamps[name] = list.stamp;
    this.rows[name] = rowsOf(list.rows);
    this.keyed[name] = new Map(this.rows[name].map((row) => [row.episode_id ?? row.device_id, row]));
    return true;
  }

  need = (name) => this.rows[name] ?? this.load(name);
  episode = (id) => this.keyed.episodes?.get(id);

  /** A device's row in each list, if any. */
  about(id) {
    const [suspect, outlier, stay] = ["suspects", "outliers", "roster"].map((name) => this.keyed[name]?.get(id));
    return { suspect, outlier, stay };
  }
}

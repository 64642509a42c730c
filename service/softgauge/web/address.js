// What is shown lives in the address, so that any view can be bookmarked and survives a reload.

export const sensorLink = (name) => `#/sensors/${encodeURIComponent(name)}`;

const path = () => location.hash.split("?")[0] || "#/";
const options = () => new URLSearchParams(location.hash.split("?")[1]);

/** Null on the overview. */
export function addressedSensor() {
  const name = path().match(/^#\/sensors\/(.+)$/)?.[1] ?? null;
  try {
    return name && decodeURIComponent(name);
  } catch {
    return name;
  }
}

export const option = (name) => options().get(name);

/** Null removes an option. */
export function setOptions(changes) {
  const all = options();
  for (const [name, value] of Object.entries(changes)) {
    if (value === null) all.delete(name);
    else all.set(name, value);
  }
  history.replaceState(null, "", `${path()}${String(all) && "?"}${all}`);
}

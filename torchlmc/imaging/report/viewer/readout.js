// The values of the pixel under the pointer, and of the pinned one.

// The digits are exactly those that Python rounded, so they agree with the result's files.
function digits(source, i) {
  const units = source.units(i), power = source.power(i);
  if (Number.isNaN(units)) return "no data";
  if (Math.abs(power + 1) > 5) return `${(units / 10).toFixed(1)}e${power + 1}`;
  return (units * 10 ** power).toFixed(Math.max(-power, 0));
}

function lineOf(source, pixel, c) {
  const i = entry(pixel, c), bound = data.isBound ? "at most " : "";
  const label = data.labels[layers.labels?.at(i) || -1];
  const hasError = source === sources.mean && layers.std.at(i) > 0;
  return [
    channels[c].name && `${channels[c].name}: `,
    source === sources.std ? bound : "",
    digits(source, i),
    hasError ? ` \u00b1 ${bound}${digits(sources.std, i)}` : "",
    label ? `, region ${label}` : "",
    layers.doubts?.at(i) ? ", doubted" : "",
  ].join("");
}

function placeName({ x, y }) {
  const span = (at, size) => {
    const first = at * data.side, last = Math.min(first + data.side, size) - 1;
    return last > first ? `${first}\u2013${last}` : first;
  };
  return `row ${span(turned(y), data.size[0])}, column ${span(x, data.size[1])}`;
}

function described(place, name, source) {
  const lines = visible().map((c) => lineOf(source, place.y * width + place.x, c));
  return [`${name} at ${placeName(place)}`, ...lines].join("\n");
}

function readOut() {
  const { pointed, pinned, isOnLeft } = state;
  if (pointed) {
    const shown = isOnLeft ? [leftName(), leftSource()] : [rightName(), rightSource()];
    $("readout").textContent = described(pointed, ...shown);
  }
  $("pinned").hidden = $("unpin").hidden = !pinned;
  if (pinned) $("pinned").textContent = described(pinned, `Pinned: ${rightName()}`, rightSource());
}

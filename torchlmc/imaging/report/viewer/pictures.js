// Paints both sides of the comparison slider at the data's size, and the error bars' colour scale.
const sheet = () => Object.assign(document.createElement("canvas"), { width, height });
const left = sheet(), right = sheet();

// Returns `level`, which maps a value to a brightness from 0 to 1, and its inverse, `value`.
function stretch({ low, high, knee, peak }) {
  const gain = 2 ** (($("brightness").value - 50) / 12);
  if ($("stretch").value === "linear") {
    const range = (high - low) / gain;
    return { level: (v) => (v - low) / range, value: (level) => low + level * range };
  }
  const top = Math.asinh((peak - low) / knee), unit = knee / gain;
  return {
    level: (v) => Math.asinh((v - low) / unit) / top,
    value: (level) => low + unit * Math.sinh(level * top),
  };
}

function fill(target, paint) {
  const image = new ImageData(target.width, target.height);
  paint(image.data, target.width * target.height);
  target.getContext("2d").putImageData(image, 0, 0);
}

// Returns a function from a pixel to its index in a layer, for a channel of the current frame.
function ofFrame(channel) {
  const start = entry(0, channel);
  return (pixel) => start + pixel;
}

function paintComposite(target, source, entries = ofFrame) {
  const shown = visible();
  fill(target, (pixels, count) => {
    for (let i = 0; i < count; i++) pixels[4 * i + 3] = 255;
    for (const c of shown) {
      const at = entries(c), { level } = stretch(channels[c]);
      const [red, green, blue] = shown.length === 1 ? [1, 1, 1] : channels[c].colour;
      for (let i = 0; i < count; i++) {
        const light = 255 * clamp(level(valueOf(source, at(i))) || 0, 0, 1);
        pixels[4 * i] += light * red;
        pixels[4 * i + 1] += light * green;
        pixels[4 * i + 2] += light * blue;
      }
    }
  });
}

// The colours run from black through red and yellow to white.
function paintHeat(target, levelAt) {
  fill(target, (pixels, count) => {
    for (let i = 0; i < count; i++) {
      const heat = 3 * 255 * levelAt(i);
      for (let k = 0; k < 3; k++) pixels[4 * i + k] = heat - 255 * k;
      pixels[4 * i + 3] = 255;
    }
  });
}

// Each pixel shows the largest error bar of the channels that are on.
function paintErrors() {
  const entries = visible().map(ofFrame), { level, value } = stretch({ ...data.errorScale, low: 0 });
  paintHeat(left, (i) =>
    level(entries.reduce((most, at) => Math.max(most, valueOf(sources.std, at(i)) || 0), 0)));
  paintHeat($("key"), (i) => i / ($("key").width - 1));
  [...$("ticks").children].forEach((tick, n) => {
    tick.textContent = +value(n / 2).toPrecision(2);
  });
}

function paintLeft() {
  $("scale").hidden = $("other").value !== "std";
  if ($("scale").hidden) paintComposite(left, leftSource());
  else paintErrors();
}

const paintRight = () => paintComposite(right, rightSource());

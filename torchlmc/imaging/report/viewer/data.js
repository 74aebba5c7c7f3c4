// Unpacks the integer arrays that _packing.py wrote, and tracks the frame that the sliders select.
const $ = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const data = JSON.parse($("data").textContent);
const { width, height, channels, layers } = data;
const area = width * height;

// Decompresses a layer, and adds the method `at(i)`, which returns the integer at index i.
async function unpack(layer) {
  const text = atob(layer.codes);
  const deflated = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) deflated[i] = text.charCodeAt(i);
  const stream = new DecompressionStream("deflate");
  const writer = stream.writable.getWriter();
  writer.write(deflated).then(() => writer.close());
  const bytes = new Uint8Array(await new Response(stream.readable).arrayBuffer());
  const count = bytes.length / layer.bytes;
  layer.at = (i) => {
    let code = 0;
    for (let b = layer.bytes - 1; b >= 0; b--) code = 256 * code + bytes[b * count + i];
    if (!code) return NaN;
    return code % 2 ? (code - 1) / 2 : -code / 2;
  };
}

if (!window.DecompressionStream) return; // An older browser keeps the static images.
await Promise.all(Object.values(layers).map(unpack));

const sliders = data.sliders.map((_, n) => $(`slider-${n}`));
const lengths = sliders.map((slider) => +slider.max + 1);
const frameCount = lengths.reduce((a, b) => a * b, 1);
const indices = () => sliders.map((slider) => +slider.value);
const frameOf = (places) => places.reduce((at, place, n) => at * lengths[n] + place, 0);
const frame = () => frameOf(indices());
const visible = () => [...channels.keys()].filter((c) => $(`channel-${c}`)?.checked ?? true);

// The flat index of a pixel in a layer.
const entry = (pixel, channel, at = frame()) => (at * channels.length + channel) * area + pixel;

// A FITS image is shown with row 0 at the bottom. This converts between file and screen rows.
const turned = (row) => (data.isFlipped ? height - 1 - row : row);

// A source gives each value as an integer, `units`, times ten to the `power`.
const TENS = Array.from({ length: 701 }, (_, n) => 10 ** (n - 350));
const powerAt = (i) => layers.powers.at(i);
const sources = {
  mean: { units: (i) => layers.mean.at(i), power: powerAt },
  std: { units: (i) => layers.std.at(i), power: powerAt },
  before: { units: (i) => layers.before.at(i), power: data.isWhole ? () => 0 : powerAt },
};

function drawSource(draw) {
  const size = channels.length * area;
  const shift = (data.film.ofAll ? draw * frameCount : draw - data.first) * size;
  return { units: (i) => layers.mean.at(i) + layers.film.at(i + shift), power: powerAt };
}

const valueOf = (source, i) => source.units(i) * TENS[source.power(i) + 350];

// The viewer's state, apart from the values of its controls.
const state = {
  film: null, // While the draws play, this has their timer and the draw that is shown.
  pointed: null, // This and `pinned` are pixels, as { x, y } in the displayed picture.
  pinned: null,
  region: null, // This is the rank of the label whose row was clicked.
  isOnLeft: false, // It is true while the pointer is left of the wipe.
};

const leftSource = () => sources[$("other").value];
const rightSource = () => (state.film ? drawSource(state.film.draw) : sources.mean);
const leftName = () => $("other").selectedOptions[0].textContent;
const rightName = () =>
  state.film ? `Draw ${state.film.draw + 1} of ${data.film.draws}` : "Posterior mean";

// The pointer and the keys on the picture: reading, pinning, wiping, panning and zooming.
const held = new Map();
let isWiping = false, travel = 0;
const shareAcross = (event) => (event.clientX - box().x) / box().width;
const isOnSeam = (event) => Math.abs(shareAcross(event) - $("wipe").value / 100) * box().width < 14;
const gap = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);

function point(event) {
  const place = placeOf(event), x = Math.floor(place.x), y = Math.floor(place.y);
  if (x < 0 || y < 0 || x >= width || y >= height) return;
  Object.assign(state, { pointed: { x, y }, isOnLeft: 100 * shareAcross(event) < $("wipe").value });
  if (!state.pinned) paintSections();
  readOut();
}

function pin(place) {
  state.pinned = place;
  paintSections();
  show();
}

canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  held.set(event.pointerId, event);
  isWiping = held.size === 1 && isOnSeam(event);
  travel = held.size === 1 ? 0 : Infinity;
  point(event);
};

canvas.onpointermove = (event) => {
  const last = held.get(event.pointerId);
  canvas.style.cursor = isOnSeam(event) ? "ew-resize" : "crosshair";
  if (!last) return point(event);
  held.set(event.pointerId, event);
  travel += gap(event, last);
  const other = [...held.values()].find((one) => one !== event);
  if (other) return zoomBy(gap(event, other) / gap(last, other) || 1, placeOf(other));
  if (isWiping) $("wipe").value = 100 * shareAcross(event);
  else {
    view.x -= (event.clientX - last.clientX) / scale();
    view.y -= (event.clientY - last.clientY) / scale();
  }
  show();
};

// A press that hardly moved is a click, and pins its pixel.
canvas.onpointerup = (event) => {
  if (held.delete(event.pointerId) && travel < 5) pin(state.pointed);
};
canvas.onpointercancel = (event) => held.delete(event.pointerId);
canvas.ondblclick = (event) => zoomBy(2, placeOf(event));

// The wheel alone scrolls the page. Browsers report a pinch on a trackpad as Ctrl and the wheel.
canvas.addEventListener("wheel", (event) => {
  if (!(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  zoomBy(2 ** (-clamp(event.deltaY, -100, 100) / 250), placeOf(event));
}, { passive: false });

const MOVES = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

canvas.onkeydown = (event) => {
  if (event.key === "Escape") return pin(null);
  if (event.key === "Enter") return pin(state.pointed);
  if (!MOVES[event.key]) return;
  event.preventDefault();
  const [right, down] = MOVES[event.key];
  const { x, y } = state.pinned ?? state.pointed ?? { x: Math.floor(view.x), y: Math.floor(view.y) };
  const place = { x: clamp(x + right, 0, width - 1), y: clamp(y + down, 0, height - 1) };
  Object.assign(view, place);
  Object.assign(state, { pointed: place, isOnLeft: false });
  pin(place);
};

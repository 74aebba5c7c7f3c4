// The overlays: doubted pixels, numbered regions, failed checks and the pinned pixel.
const doubted = sheet(), hatching = sheet();
let outlines = new Path2D(), regions = new Map();

// Gives each label's count of pixels and its bounding box in a frame, by the label's rank.
function regionsIn(at) {
  const found = new Map();
  for (const c of visible()) {
    for (let i = 0, start = entry(0, c, at); i < area; i++) {
      const rank = layers.labels.at(start + i), x = i % width, y = (i - x) / width;
      if (!rank) continue;
      if (!found.has(rank)) found.set(rank, { pixels: 0, left: x, right: x, top: y, bottom: y });
      const box = found.get(rank);
      box.pixels += 1;
      [box.left, box.right] = [Math.min(box.left, x), Math.max(box.right, x)];
      [box.top, box.bottom] = [Math.min(box.top, y), Math.max(box.bottom, y)];
    }
  }
  return found;
}

function paintOverlays() {
  if (layers.doubts) {
    fill(doubted, (pixels) => {
      for (const at of visible().map(ofFrame)) {
        for (let i = 0; i < area; i++) if (layers.doubts.at(at(i))) pixels[4 * i + 3] = 255;
      }
    });
  }
  if (!layers.labels) return;
  regions = regionsIn(frame());
  outlines = new Path2D();
  for (const own of visible().map(ofFrame)) {
    const at = (y, x) =>
      y < 0 || x < 0 || y === height || x === width ? 0 : layers.labels.at(own(y * width + x));
    for (let y = 0; y <= height; y++) {
      for (let x = 0; x <= width; x++) {
        const rank = at(y, x);
        if (rank !== at(y - 1, x)) { outlines.moveTo(x, y); outlines.lineTo(x + 1, y); }
        if (rank !== at(y, x - 1)) { outlines.moveTo(x, y); outlines.lineTo(x, y + 1); }
      }
    }
  }
}

function caption(pen, text, x, y, textAlign, fillStyle = "#fff") {
  Object.assign(pen, { font: "13px system-ui, sans-serif", textAlign, lineWidth: 3 });
  Object.assign(pen, { strokeStyle: "#000", fillStyle, lineJoin: "round" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

// A black edge keeps a line visible on any picture.
function trace(pen, path, colour) {
  for (const [strokeStyle, lineWidth] of [["#000", 4], [colour, 2]]) {
    Object.assign(pen, { strokeStyle, lineWidth }).stroke(path);
  }
}

// The picture's top left corner lies at (x, y) on the screen, and a pixel has this size there.
function drawDoubts(pen, { x, y, size, across, down }) {
  Object.assign(hatching, { width: pen.canvas.width, height: pen.canvas.height });
  const own = hatching.getContext("2d");
  own.setTransform(pen.getTransform());
  own.imageSmoothingEnabled = false;
  own.drawImage(doubted, x, y, width * size, height * size);
  own.globalCompositeOperation = "source-in";
  own.strokeStyle = "#ff9d00";
  for (let at = -down; at < across; at += 9) { own.moveTo(at, down); own.lineTo(at + down, 0); }
  own.stroke();
  pen.drawImage(hatching, 0, 0, across, down);
}

function drawRegions(pen, { x, y, size }) {
  pen.save();
  pen.transform(size, 0, 0, size, x, y);
  Object.assign(pen, { strokeStyle: "#4fd8ff", lineWidth: 1 / size }).stroke(outlines);
  pen.restore();
  for (const [rank, box] of regions) {
    // The numbers of many tiny regions would hide the picture, so they appear only when zoomed in.
    const isLegible = regions.size <= 30 || (box.right - box.left + 1) * size > 16;
    if (!(isLegible || rank === state.region)) continue;
    const colour = rank === state.region ? "#ffe14f" : "#4fd8ff";
    const middle = x + ((box.left + box.right + 1) / 2) * size;
    caption(pen, data.labels[rank] ?? "", middle, y + box.top * size + 13, "center", colour);
  }
}

function drawMarks(pen, { x, y, size }) {
  const isHere = (mark) => mark.indices.every((at, n) => at === indices()[n]);
  for (const mark of data.marks.filter(isHere)) {
    const across = x + (mark.x + 0.5) * size, down = y + (mark.y + 0.5) * size;
    const ring = new Path2D(), radius = Math.max(14, 3 * size);
    ring.arc(across, down, radius, 0, 2 * Math.PI);
    trace(pen, ring, "#ff4040");
    caption(pen, mark.check, across, down - radius - 5, "center", "#ff8080");
  }
}

function drawPin(pen, { x, y, size }) {
  const side = Math.max(size, 8), square = new Path2D();
  const [across, down] = [x + (state.pinned.x + 0.5) * size, y + (state.pinned.y + 0.5) * size];
  square.rect(across - side / 2, down - side / 2, side, side);
  trace(pen, square, "#ffe14f");
}

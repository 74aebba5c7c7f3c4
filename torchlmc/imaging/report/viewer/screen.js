// Draws the visible part of the picture. `view` holds the zoom, where 1 fits the whole picture, and
// the picture coordinates at the centre of the canvas.
const canvas = $("picture"), pen = canvas.getContext("2d");
const view = { zoom: 1, x: width / 2, y: height / 2 };
const box = () => canvas.getBoundingClientRect();
const fitting = () => Math.min(box().width / width, box().height / height);
const scale = () => view.zoom * fitting();

function placeOf({ clientX, clientY }) {
  const { x, y, width: across, height: down } = box();
  return {
    x: view.x + (clientX - x - across / 2) / scale(),
    y: view.y + (clientY - y - down / 2) / scale(),
  };
}

function drawScaleBar(across, down) {
  const { size, unit } = data.pixel ?? { size: 1, unit: "px" };
  const perDot = (size * data.side) / scale(), most = (perDot * across) / 5;
  const decade = 10 ** Math.floor(Math.log10(most));
  const length = decade * ([5, 2].find((n) => n * decade <= most) ?? 1);
  caption(pen, `${+length.toPrecision(1)} ${unit}`, 10, down - 18, "left");
  pen.strokeRect(10, down - 13, length / perDot, 3);
  pen.fillRect(10, down - 13, length / perDot, 3);
}

function drawWipe(seam, across, down) {
  if (seam > 100) caption(pen, leftName(), 10, 20, "left");
  if (seam < across - 110) caption(pen, rightName(), across - 10, 20, "right");
  drawScaleBar(across, down);
  pen.fillRect(seam - 1, 0, 2, down);
  pen.beginPath();
  pen.arc(seam, down / 2, 9, 0, 2 * Math.PI);
  pen.stroke();
  pen.fill();
}

// Draws the off-screen images onto the canvas, without recomputing them.
function show() {
  const { width: across, height: down } = box(), size = scale(), dots = devicePixelRatio;
  if (!(across && down)) return;
  const reach = (room, whole) => Math.min(room / size, whole) / 2;
  view.x = clamp(view.x, reach(across, width), width - reach(across, width));
  view.y = clamp(view.y, reach(down, height), height - reach(down, height));
  Object.assign(canvas, { width: Math.round(across * dots), height: Math.round(down * dots) });
  canvas.style.touchAction = view.zoom > 1 ? "none" : "pan-y";
  pen.scale(canvas.width / across, canvas.height / down);
  pen.imageSmoothingEnabled = size * dots < 2;
  const at = { x: across / 2 - view.x * size, y: down / 2 - view.y * size, size, across, down };
  const seam = (across * $("wipe").value) / 100;
  pen.drawImage(right, at.x, at.y, width * size, height * size);
  pen.save();
  pen.rect(0, 0, seam, down);
  pen.clip();
  pen.drawImage(left, at.x, at.y, width * size, height * size);
  pen.restore();
  if ($("doubts")?.checked) drawDoubts(pen, at);
  if ($("regions")?.checked) drawRegions(pen, at);
  if ($("marks")?.checked) drawMarks(pen, at);
  if (state.pinned) drawPin(pen, at);
  drawWipe(seam, across, down);
  readOut();
}

// Recomputes the off-screen images from the controls' current values, and draws them.
function repaint() {
  sliders.forEach((slider, n) => {
    $(`${slider.id}-value`).textContent = slider.value * data.sliders[n].step;
  });
  paintLeft();
  paintRight();
  paintOverlays();
  paintSections();
  show();
}

function zoomBy(factor, about = view) {
  const zoom = clamp(view.zoom * factor, 1, Math.max(64 / fitting(), 1)), kept = view.zoom / zoom;
  const [x, y] = ["x", "y"].map((axis) => about[axis] + (view[axis] - about[axis]) * kept);
  Object.assign(view, { zoom, x, y });
  show();
}

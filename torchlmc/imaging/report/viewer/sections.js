// A stack's orthogonal views, through the pinned pixel, or else through the one under the pointer.
const depthSlider = data.sliders.findIndex((slider) => slider.isDepth);

function paintSections() {
  if (depthSlider < 0) return;
  const place = state.pinned ?? state.pointed ?? { x: width >> 1, y: height >> 1 };
  const depth = lengths[depthSlider], plane = indices()[depthSlider];
  const frames = Array.from({ length: depth }, (_, z) =>
    frameOf(indices().map((at, n) => (n === depthSlider ? z : at))));
  const cuts = [
    ["xz", width, place.x, (at) => place.y * width + at],
    ["yz", height, place.y, (at) => at * width + place.x],
  ];
  for (const [id, length, along, pixelAt] of cuts) {
    const target = Object.assign($(id), { width: length, height: depth });
    paintComposite(target, sources.mean, (c) => (i) =>
      entry(pixelAt(i % length), c, frames[Math.floor(i / length)]));
    target.style.aspectRatio = clamp(length / (depth * data.voxelDepth), 1.5, 12);
    const cross = target.nextElementSibling.style;
    cross.left = `${(100 * (along + 0.5)) / length}%`;
    cross.top = `${(100 * (plane + 0.5)) / depth}%`;
  }
  $("through").textContent = `The mean through ${placeName(place)}; planes run downwards.`;
}

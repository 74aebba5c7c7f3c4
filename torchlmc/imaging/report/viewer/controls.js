// Handles the panel's controls and the page's links into the picture, then starts the viewer.
$("zoom-in").onclick = () => zoomBy(2);
$("zoom-out").onclick = () => zoomBy(1 / 2);
$("fit").onclick = () => zoomBy(0);
$("unpin").onclick = () => pin(null);
$("reset").onclick = () => {
  $("brightness").value = $("brightness").defaultValue;
  repaint();
};

function slideTo(places) {
  if (state.film && !data.film.ofAll) stopFilm();
  sliders.forEach((slider, n) => { slider.value = places[n]; });
}

function stopFilm() {
  clearInterval(state.film.timer);
  $("wipe").value = state.film.wipe;
  state.film = null;
  $("film").setAttribute("aria-pressed", false);
}

function startFilm() {
  if (!data.film.ofAll) slideTo(sliders.map((slider) => slider.defaultValue));
  const timer = setInterval(() => {
    state.film.draw = (state.film.draw + 1) % data.film.draws;
    paintRight();
    show();
  }, 200);
  Object.assign(state, { film: { timer, draw: 0, wipe: $("wipe").value }, isOnLeft: false });
  $("wipe").value = 0;
  $("film").setAttribute("aria-pressed", true);
}

$("film")?.addEventListener("click", () => {
  (state.film ? stopFilm : startFilm)();
  repaint();
});

$("panel").oninput = ({ target }) => {
  if (state.film && !data.film.ofAll && sliders.includes(target)) stopFilm();
  (["wipe", "doubts", "regions", "marks"].includes(target.id) ? show : repaint)();
};

// Centres and pins a pixel, zooming so that about `reach` pixels span the view.
function goTo(place, reach) {
  const zoom = clamp(Math.min(width, height) / reach, 1, Math.max(64 / fitting(), 1));
  Object.assign(view, { zoom, x: place.x + 0.5, y: place.y + 0.5 });
  Object.assign(state, { pinned: place, pointed: place, isOnLeft: false });
  repaint();
  $("viewer").scrollIntoView({ block: "nearest" });
}

function goToMark(check) {
  const mark = data.marks.find((one) => one.check === check);
  slideTo(mark.indices);
  $("marks").checked = true;
  goTo({ x: mark.x, y: mark.y }, 48);
}

// A table row names no plane of a stack, so show the plane with the most pixels of the region.
function goToRegion({ label, places }) {
  const rank = data.labels.indexOf(label);
  let choices = [[]];
  JSON.parse(places).forEach((place, n) => {
    const own = place === null ? [...Array(lengths[n]).keys()] : [Math.floor(place / data.sliders[n].step)];
    choices = choices.flatMap((choice) => own.map((at) => [...choice, at]));
  });
  const found = choices.map((at) => ({ at, pixels: 0, ...regionsIn(frameOf(at)).get(rank) }));
  const best = found.reduce((a, b) => (b.pixels > a.pixels ? b : a));
  // Binning may have given all of the region's blocks to a neighbouring label.
  if (!best.pixels) return;
  slideTo(best.at);
  $("regions").checked = true;
  state.region = rank;
  const extent = Math.max(best.right - best.left, best.bottom - best.top) + 1;
  goTo({ x: (best.left + best.right) >> 1, y: (best.top + best.bottom) >> 1 }, 2.5 * extent + 8);
}

document.addEventListener("click", ({ target }) => {
  const row = target.closest("tr[data-label]");
  if (row) goToRegion(row.dataset);
  if (target.dataset.check) goToMark(target.dataset.check);
});

// After Back, a browser restores the controls' values without firing events, so repaint.
addEventListener("pageshow", () => setTimeout(repaint));

$("viewer").style.setProperty("--aspect", clamp(width / height, 0.6, 3));
$("readout").style.minHeight = `${1.4 * (channels.length + 1)}em`;
$("stills").hidden = true;
$("viewer").hidden = false;
document.body.classList.add("live");
repaint();
new ResizeObserver(show).observe(canvas);

"""The paper's section 6.4: the MAP estimate, MYULA and ULPDA under nine models of one image."""

import itertools
import warnings

from matplotlib import pyplot

import torchlmc
from scripts import common
from torchlmc import imaging, linops

SIGMA, TAU = 0.75, 0.3
MODELS = list(itertools.product((1, 2, 3), ("tv", "mc-tv", "me-tv")))
METHODS = ("MAP", "MYULA", "ULPDA")
METRICS = {"snr": imaging.snr, "psnr": imaging.psnr, "mse": imaging.mse}
MEASURE_EVERY = 10


def restore(y, method, blur, prior, steps, callback):
    """As the paper's table was made: from a black image, with no burn-in."""
    options = {"sigma": SIGMA, "tau": TAU, "prior": prior, "init": 0.0}
    options |= {"callback": callback, "progress": False}
    if method != "MYULA":
        # Its primal-dual runs took a dual step beyond the bound, and an anisotropic convex part
        # in MC-TV, although its text has an isotropic one.
        options |= {"dual_lr": 1.0, "isotropic": prior != "mc-tv"}
    operator = linops.paper_blur(blur)
    if method == "MAP":
        return imaging.map_estimate(y, operator, iterations=steps, **options).image
    sampler = method.lower()
    return imaging.deconvolve(y, operator, sampler=sampler, draws=steps, warmup=0, **options).mean


def measure(image, truth):
    return {name: metric(image, truth) for name, metric in METRICS.items()}


def run(y, truth, method, model, steps):
    """The restored image, or None if the run diverged, and the metrics of its iterates."""
    curve = []

    def callback(step, image):
        if step % MEASURE_EVERY == 0:
            curve.append({"iteration": step, **measure(image, truth)})

    try:
        return restore(y, method, *model, steps, callback), curve
    except torchlmc.DivergenceError:
        return None, curve


def draw_images(path, y, truth, results):
    figure, axes = pyplot.subplots(3, 4, figsize=(14, 11.3), layout="constrained")
    for ax in axes.flat:
        ax.set_axis_off()
    panels = {"truth": truth, "observation": y} | {k: image for k, (image, _) in results.items()}
    for ax, (name, image) in zip([*axes[:2, 0], *axes[:, 1:].flat], panels.items(), strict=True):
        if image is None:
            ax.set_title(f"{name}: diverged", color="firebrick")
            continue
        ax.imshow(image, cmap="gray", vmin=0, vmax=255)
        ax.set_title(name if image is truth else f"{name}: {imaging.psnr(image, truth):.2f} dB")
    figure.savefig(path, dpi=100)
    pyplot.close(figure)


def draw_curves(path, results):
    figure, axes = pyplot.subplots(3, 3, figsize=(14, 10), sharex=True, layout="constrained")
    for row, method in zip(axes, METHODS, strict=True):
        for ax, metric in zip(row, METRICS, strict=True):
            for name, (_, curve) in results[method].items():
                ax.plot(*([point[k] for point in curve] for k in ("iteration", metric)), label=name)
            ax.set_title(f"{method}: {metric.upper()} of the iterate")
            ax.set(xlabel="iteration", yscale="log" if metric == "mse" else "linear")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=90)


def main():
    parser = common.parser(__doc__, "deconvolution")
    parser.add_argument("image", nargs="?", help="any image file; scikit-image's camera if none")
    parser.add_argument("--white", type=float, default=255, help="the file's value of white")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "lr . dual_lr")
    warnings.simplefilter("ignore", torchlmc.ConvergenceWarning)  # the paper's runs are too short
    try:
        image = options.image and imaging.read_image(options.image).mean(0) * 255 / options.white
    except (OSError, ValueError) as error:
        parser.error(str(error))
    y, truth = imaging.paper_observation(image)
    if options.quick:
        y, truth = imaging.paper_observation(truth[:48, :48])
    options.out.mkdir(parents=True, exist_ok=True)
    names = [f"M{i} (H{blur}, {prior.upper()})" for i, (blur, prior) in enumerate(MODELS, 1)]
    results, table, curves = {method: {} for method in METHODS}, [], []
    for method, (name, model) in itertools.product(METHODS, zip(names, MODELS, strict=True)):
        image, curve = run(y, truth, method, model, 30 if options.quick else 1000)
        results[method][name], key = (image, curve), {"method": method, "model": name}
        scores = dict.fromkeys(METRICS, "diverged") if image is None else measure(image, truth)
        table.append(key | scores)
        curves += [key | point for point in curve]
        print(method, name, scores["psnr"], flush=True)
    common.write_csv(options.out / "table.csv", table)
    common.write_csv(options.out / "iterates.csv", curves)
    for method in METHODS:
        draw_images(options.out / f"{method.lower()}.png", y, truth, results[method])
    draw_curves(options.out / "iterates.png", results)


if __name__ == "__main__":
    main()

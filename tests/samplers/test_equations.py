"""Steps of each sampler against its equation, written out in NumPy with the same noise."""

import numpy as np
import pytest
import torch
from numpy.polynomial import Chebyshev
from scipy import linalg, optimize, special, stats

import torchlmc as lmc
from tests.helpers import skewed
from torchlmc import geometry, linops, prox
from torchlmc.noise import NoiseStream

LR, T, LAMBDA, WEIGHT, N, DECAY = 0.3, 0.8, 0.45, 0.7, 5, 0.2
ROOT = np.sqrt(2 * LR * T)
M, Q = np.array([[1, 0.3], [0.3, 0.5]]), np.array([[1, -0.2], [-0.2, 1.5]])
A, SLOPE, MIDDLE = np.array([[1.2, -0.6], [-0.6, 1.5]]), np.array([2, 1]), np.array([0.5, -0.3])
BETA, BETA2, CENTER = np.array([0.7, 1.3]), np.array([0.8, 0.2]), np.array([0.3, -0.2])
G, CHAINS = prox.L1(WEIGHT, CENTER), 12


def f(x):
    return (x - MIDDLE) @ A @ (x - MIDDLE) / 2 + np.logaddexp(0, SLOPE @ (x - MIDDLE))


def df(x):
    return A @ (x - MIDDLE) + special.expit(SLOPE @ (x - MIDDLE)) * SLOPE


def hessian(x):
    s = special.expit(SLOPE @ (x - MIDDLE))
    return A + s * (1 - s) * np.outer(SLOPE, SLOPE)


def g(x):
    return WEIGHT * np.abs(x - CENTER).sum()


def soft(x, step):
    return CENTER + np.sign(x - CENTER) * np.maximum(np.abs(x - CENTER) - step * WEIGHT, 0)


def envelope_slope(x):
    return df(x) + (x - soft(x, LAMBDA)) / LAMBDA


def metropolis(energy, mean, covariance):
    def step(x, draw, _):
        y = mean(x) + ROOT * linalg.sqrtm(covariance) @ draw()
        q = stats.multivariate_normal(cov=ROOT**2 * covariance).logpdf
        ratio = (energy(x) - energy(y)) / T + q(x - mean(y)) - q(y - mean(x))
        return y if special.ndtr(draw(())) < np.exp(ratio) else x

    return step


def hmc(x, draw, _):
    start = np.sqrt(T) * linalg.inv(linalg.sqrtm(M)) @ draw()
    y, p = x, start
    for _ in range(3):
        p = p - 3 * LR / 2 * df(y)
        y = y + 3 * LR * M @ p
        p = p - 3 * LR / 2 * df(y)
    gain = f(x) + start @ M @ start / 2 - f(y) - p @ M @ p / 2
    return y if special.ndtr(draw(())) < np.exp(gain / T) else x


def klmc(x, draw, state):
    c, v = np.exp(-1.5 * LR), state.get("v", 0) - LR * df(x)
    state["v"] = c * v + np.sqrt((1 - c * c) * T) * draw()
    return x + LR / 2 * v + LR / 2 * state["v"]


def rings(rate, draw):
    """Whether a clock of this rate rings within a step, for the normal that decides it."""
    return special.ndtr(draw) > np.exp(-LR * np.maximum(rate, 0))


def zig_zag(x, draw, state):
    noise = draw()
    if "v" in state:
        state["v"] = np.where(rings(state["v"] * df(x) / T, noise), -state["v"], state["v"])
    return x + LR * state.setdefault("v", np.sign(T * noise - LR * df(x)))


def bouncy_particle(x, draw, state):
    fresh, (bounce, refresh), slope = draw(), draw(), df(x)
    v = state.get("v", fresh)
    if rings(v @ slope / T, bounce):
        v = v - 2 * (v @ slope) * slope / (slope @ slope)
    state["v"] = fresh if rings(0.9, refresh) else v
    return x + LR * (v + state["v"]) / 2


def imla(x, draw, _):
    """The implicit equation itself, solved for a quadratic g."""
    return ((1 - LR * 1.5 / 2) * x - LR * df(x) + ROOT * draw()) / (1 + LR * 1.5 / 2)


def split_gibbs(x, draw, state):
    z, keep = state.get("z", x), np.exp(-LR / 0.81)
    rest = x - 0.81 * (df(x) + (z - soft(z, LAMBDA)) / LAMBDA)  # of an Ornstein-Uhlenbeck process
    z = state["z"] = rest + keep * (z - rest) + 0.9 * np.sqrt((1 - keep**2) * T) * draw()
    data, mean = CENTER + 0.6 * T**0.5 * draw(), z + 0.9 * T**0.5 * draw()
    return linalg.solve(Q.T @ Q / 0.36 + np.eye(2) / 0.81, Q.T @ data / 0.36 + mean / 0.81)


def inverse_hessian(x):
    return linalg.inv(hessian(x) + (abs(linalg.eigvalsh(hessian(x))[0]) + 0.05) * np.eye(2))


def ihpula(x, draw, _):
    return x - LR * inverse_hessian(x) @ df(x) + ROOT * linalg.sqrtm(inverse_hessian(x)) @ draw()


def corrected_ihpula(x, draw, state):
    shifts = 1e-5 * np.eye(2)
    divergence = sum((inverse_hessian(x + h) - inverse_hessian(x - h)) @ h for h in shifts) / 2e-10
    return ihpula(x, draw, state) + LR * T * divergence


def mirrored(slope):
    def step(x, draw, _):
        noise = ROOT * (x * x + BETA**2) ** -0.25 * draw()
        return BETA * np.sinh(np.arcsinh(x / BETA) - LR * slope(x) + noise)

    return step


def ahn_chewi(x, draw, _):
    y = np.arcsinh(x / BETA) - LR * df(x)
    for _ in range(3):
        y = y + ROOT / np.sqrt(3) * (BETA * np.cosh(y)) ** -0.5 * draw()
    return BETA * np.sinh(y)


def bregman_slope(side):
    """The derivative of the envelope, which is found by minimising along each axis."""

    def envelope(x, beta, center):
        def phi(z):
            return z * np.arcsinh(z / beta) - np.hypot(z, beta)

        def cost(y):
            a, b = (y, x) if side == "left" else (x, y)
            divergence = phi(a) - phi(b) - np.arcsinh(b / beta) * (a - b)
            return WEIGHT * abs(y - center) + divergence / LAMBDA

        bounds = sorted((x, center))
        inner = optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10})
        return min(inner.fun, cost(center))

    def slope(x):
        axes = zip(x, BETA2, CENTER, strict=True)
        rises = [envelope(z + 1e-5, b, c) - envelope(z - 1e-5, b, c) for z, b, c in axes]
        return df(x) + np.array(rises) / 2e-5

    return slope


def ppula(x, draw, _):
    z, p, metric = x - LAMBDA * Q @ df(x), x.copy(), linalg.inv(Q)
    for _ in range(200):
        p = soft(p - 0.5 * metric @ (p - z), 0.5 * LAMBDA)
    return x - LR / LAMBDA * M @ metric @ (x - p) + ROOT * linalg.sqrtm(M) @ draw()


def fbula(x, draw, _):
    residual = x - soft(x - LAMBDA * df(x), LAMBDA)
    return x - LR / LAMBDA * (np.eye(2) - LAMBDA * hessian(x)) @ residual + ROOT * draw()


def ulpda(x, draw, state):
    d, u = np.array([-1.0, 1.0]), state.get("u", 0)
    new = (x - LR * (d * state.get("w", 0) + df(x))) / (1 + LR * 0.4) + ROOT * draw()
    state["u"] = np.clip(u + 0.6 * d @ (2 * new - x), -WEIGHT, WEIGHT)
    state["w"] = u + 0.5 * (state["u"] - u)
    return new


def skrock(x, draw, _):
    s, kick, chebyshev = 4, ROOT * draw(), Chebyshev.basis
    w0 = 1 + 0.05 / s**2
    w1 = chebyshev(s)(w0) / chebyshev(s).deriv()(w0)
    k = [x, x - w1 / w0 * LR * envelope_slope(x + s * w1 / 2 * kick) + s * w1 / w0 * kick]
    for j in range(2, s + 1):
        ratio = 2 * chebyshev(j - 1)(w0) / chebyshev(j)(w0)
        pushed = ratio * (w0 * k[-1] - w1 * LR * envelope_slope(k[-1]))
        k.append(pushed + (1 - ratio * w0) * k[-2])
    return k[-1]


def sgld(x, draw, _):
    return x - LR * (df(x) + DECAY * x) + ROOT / np.sqrt(N) * draw()


def psgld(x, draw, state):
    grad = df(x) + DECAY * x
    state["v"] = 0.9 * state.get("v", 0) + 0.1 * grad**2
    scale = 1 / (np.sqrt(state["v"]) + 0.01)
    return x - LR * scale * grad + ROOT * np.sqrt(scale / N) * draw()


def sghmc(x, draw, state):
    noise = ROOT * np.sqrt((1 - 0.6) / N) * draw()
    state["v"] = 0.6 * state.get("v", 0) - LR * (df(x) + DECAY * x) + noise
    return x + state["v"]


def sgnht(x, draw, state):
    v, t = state.get("v", 0), state.get("t", 0)
    state["v"] = 0.6 * np.exp(-t) * v - np.sqrt(LR * N) * (df(x) + DECAY * x)
    state["v"] += np.sqrt(2 * 0.4 * T) * draw()
    state["t"] = t + 0.05 * (np.minimum((v + state["v"]) ** 2 / 4 / T, 25) - 1)
    return x + np.sqrt(LR / N) * state["v"]


def pcnl(x, draw, _):
    def mean(x):
        return ((2 - LR) * x - 2 * LR * 4 * M @ df(x)) / (2 + LR)

    def energy(x):
        return f(x) + x @ linalg.solve(4 * M, x) / 2

    return metropolis(energy, mean, 4 * M * 4 / (2 + LR) ** 2)(x, draw, None)


def mmala(x, draw, _):
    def proposal(x):
        values, axes = linalg.eigh(hessian(x))
        inverse = axes * np.tanh(values / 0.9) / values @ axes.T
        return stats.multivariate_normal(x - 3 * LR * inverse @ df(x), 3 * ROOT**2 * inverse)

    y = proposal(x).mean + linalg.sqrtm(proposal(x).cov) @ draw()
    ratio = (f(x) - f(y)) / T + proposal(y).logpdf(x) - proposal(x).logpdf(y)
    return y if special.ndtr(draw(())) < np.exp(ratio) else x


def nuts(x, draw, _):
    """With one doubling: a leapfrog step either way, taken by the ratio of the two densities."""
    start, (side, choice, _) = np.sqrt(T) * draw(), special.ndtr(draw(3))
    time = 3 * LR * (1 if side < 0.5 else -1)
    y = x + time * (start - time / 2 * df(x))
    p = start - time / 2 * (df(x) + df(y))
    return y if choice < np.exp((f(x) + start @ start / 2 - f(y) - p @ p / 2) / T) else x


def dmala(x, draw, _):
    def chances(x):
        return special.softmax(-((np.c_[[0, 1]] - x + LR * df(x)) ** 2) / (4 * LR * T), 0)

    y = (special.ndtr(draw()) > chances(x)[0]).astype(int)
    there, back = chances(x)[y, [0, 1]].prod(), chances(y)[x.astype(int), [0, 1]].prod()
    return y if special.ndtr(draw(())) < np.exp((f(x) - f(y)) / T) * back / there else x


SMOOTHED, STOCHASTIC = {"prox": G, "smoothing": LAMBDA}, {"num_data": N, "weight_decay": DECAY}
MIRRORS = {
    "mirror": geometry.HyperbolicEntropy(BETA),
    "envelope_mirror": geometry.HyperbolicEntropy(BETA2),
}
PRIMAL_DUAL = {
    "data_prox": prox.ElasticNet(0, 0.4),
    "prox": prox.L1(WEIGHT),
    "operator": linops.Gradient(1),
}
CASES = [
    ("ULA", {}, lambda x, draw, _: x - LR * df(x) + ROOT * draw()),
    ("KLMC", {"friction": 1.5}, klmc),
    (
        "PULA",
        {"preconditioner": M},
        lambda x, draw, _: x - LR * M @ df(x) + ROOT * linalg.sqrtm(M) @ draw(),
    ),
    ("IHPULA", {}, ihpula),
    ("IHPULA", {"correction": True}, corrected_ihpula),
    ("MLA", {"mirror": MIRRORS["mirror"]}, mirrored(df)),
    ("MLA", {"mirror": MIRRORS["mirror"], "inner_steps": 3}, ahn_chewi),
    ("MYULA", SMOOTHED, lambda x, draw, _: x - LR * envelope_slope(x) + ROOT * draw()),
    ("ProxULA", {"prox": G}, lambda x, draw, _: soft(x, LR) + ROOT * draw()),
    ("PGLD", {"prox": G}, lambda x, draw, _: soft(x - LR * df(x) + ROOT * draw(), LR)),
    ("PGLD", SMOOTHED, lambda x, draw, _: soft(x - LR * df(x) + ROOT * draw(), LAMBDA)),
    ("PPULA", {"preconditioner": M, "metric": Q, **SMOOTHED}, ppula),
    ("FBULA", SMOOTHED, fbula),
    ("BMUMLA", {**SMOOTHED, **MIRRORS}, mirrored(bregman_slope("left"))),
    ("BMUMLA", {**SMOOTHED, **MIRRORS, "side": "right"}, mirrored(bregman_slope("right"))),
    ("ULPDA", {**PRIMAL_DUAL, "dual_lr": 0.6, "relaxation": 0.5}, ulpda),
    ("SKROCK", {"stages": 4, **SMOOTHED}, skrock),
    ("MALA", {}, metropolis(f, lambda x: x - LR * df(x), np.eye(2))),
    ("MALA", {"preconditioner": 2 * M}, metropolis(f, lambda x: x - 2 * LR * M @ df(x), 2 * M)),
    (
        "MYMALA",
        SMOOTHED,
        metropolis(lambda x: f(x) + g(x), lambda x: x - LR * envelope_slope(x), np.eye(2)),
    ),
    ("ProxMALA", {"prox": G}, metropolis(g, lambda x: soft(x, LR), np.eye(2))),
    ("HMC", {"lr": 3 * LR, "steps": 3, "preconditioner": M}, hmc),
    ("NUTS", {"lr": 3 * LR, "max_depth": 1}, nuts),
    ("PCNL", {"covariance": 4 * M}, pcnl),
    ("MMALA", {"lr": 3 * LR, "eps": 0.9}, mmala),
    ("DMALA", {}, dmala),
    ("SGNHT", {"momentum": 0.6, "rate": 0.05, **STOCHASTIC}, sgnht),
    ("ContourSGLD", {"zeta": 0.0, **STOCHASTIC}, sgld),  # and see its own test below
    ("ZigZag", {}, zig_zag),
    ("BouncyParticle", {"refresh": 0.9}, bouncy_particle),
    ("IMLA", {"prox": prox.ElasticNet(0.0, 1.5)}, imla),
    (
        "SplitGibbs",
        {"prox": G, "smoothing": LAMBDA, "coupling": 0.9}
        | {"data_prox": prox.GaussianData(CENTER, 0.6, linops.Matrix(Q, (2,)))},
        split_gibbs,
    ),
    ("SGLD", STOCHASTIC, sgld),
    ("PSGLD", {"alpha": 0.9, "eps": 0.01, **STOCHASTIC}, psgld),
    ("SGHMC", {"momentum": 0.6, **STOCHASTIC}, sghmc),
    ("SPGLD", {"prox": G, **STOCHASTIC}, lambda *step: soft(sgld(*step), LR)),
    (
        "SSGLD",
        {"prox": G, **STOCHASTIC},
        lambda x, *rest: sgld(x, *rest) - LR * WEIGHT * np.sign(x - CENTER),
    ),
]


def path(name, settings, start, closure, steps=4):
    x = start.clone().requires_grad_()
    sampler, states = getattr(lmc, name)([x], **{"lr": LR, **settings}, temperature=T, seed=7), []
    for _ in range(steps):
        sampler.step(lambda: closure(x))
        states.append(x.detach().cpu().clone())
    return torch.stack(states, 1), sampler


def flat(x):
    return 0 * x.sum(1)


@pytest.mark.parametrize(("name", "settings", "equation"), CASES, ids=[case[0] for case in CASES])
def test_steps_equal_the_equation(name, settings, equation, device):
    start = torch.randn(CHAINS, 2, dtype=torch.float64, device=device)
    start = (start > 0).double() if name == "DMALA" else start
    found, sampler = path(name, settings, start, flat if name.startswith("Prox") else skewed)
    for chain, x in enumerate(start.cpu().numpy()):
        stream, state = NoiseStream(7), {}

        def draw(shape=(2,), stream=stream, chain=chain):
            if isinstance(shape, int):  # several numbers, with the chains on the second axis
                return stream.normal(start.new_empty(shape, CHAINS))[:, chain].cpu().numpy()
            return stream.normal(start.new_empty(CHAINS, *shape))[chain].cpu().numpy()

        for state_found in found[chain]:
            x = equation(x, draw, state)
            np.testing.assert_allclose(state_found, x, atol=1e-6, rtol=1e-6)
    if hasattr(sampler, "accepted"):
        assert 0 < sampler.acceptance_rate.mean() < 1


def test_contour_sgld_follows_its_equation_with_masses_that_the_chains_share(device):
    start = torch.randn(CHAINS, 2, dtype=torch.float64, device=device)
    found, sampler = path(
        "ContourSGLD", {"bins": 9, "bin_width": 4, **STOCHASTIC}, start, skewed, 8
    )
    x, stream, lowest, centres = start.cpu().numpy(), NoiseStream(7), np.inf, np.arange(9) + 0.5
    for state in found.transpose(0, 1):
        place = N * (np.array([*map(f, x)]) + DECAY * (x * x).sum(1) / 2) / T / 4
        if place.min() < lowest:
            lowest, masses = np.floor(place.min()), np.exp(-4 * centres)
        logs = np.r_[0, np.diff(np.log(masses)).clip(-1.3 * 4, 0).cumsum()]
        here, above = (0.75 * np.interp(place - lowest + h, centres, logs) for h in (0, 1e-8))
        np.add.at(masses, (place - lowest).astype(int).clip(0, 8), np.exp(here))
        drift = (1 + (above - here) / 4e-8)[:, None] * (np.array([*map(df, x)]) + DECAY * x)
        x = x - LR * drift + ROOT / np.sqrt(N) * stream.normal(start).cpu().numpy()
        np.testing.assert_allclose(state, x, atol=1e-4)
    np.testing.assert_allclose(sampler.log_weight.cpu(), here, atol=1e-4)


def test_pula_is_mla_under_a_quadratic_map(device):
    start = torch.randn(CHAINS, 2, dtype=torch.float64, device=device)
    mla = path("MLA", {"mirror": geometry.Quadratic(linalg.inv(M))}, start, skewed, 20)[0]
    torch.testing.assert_close(mla, path("PULA", {"preconditioner": M}, start, skewed, 20)[0])


@pytest.mark.parametrize("name", ["MYULA", "FBULA", "PGLD"])
def test_without_f_proximal_samplers_reduce_to_p_ula(name, device):
    start = torch.randn(CHAINS, 2, dtype=torch.float64, device=device)
    expected = path("ProxULA", {"prox": G}, start, flat, 20)[0]
    if name == "PGLD":  # it holds the point after the prox
        start, expected = G(start, LR), G(expected, LR)
    torch.testing.assert_close(
        path(name, {"prox": G, "smoothing": LR}, start, flat, 20)[0], expected
    )


def test_every_sampler_has_an_equation():
    samplers = set(lmc.samplers.__all__) & set(lmc.__all__) - {"Sampler"}
    assert {case[0] for case in CASES} | {"AdamSGHMC", "MCLMC"} == samplers  # in their own files

"""Pyro's models, against closed forms."""

import functools
import math
import pickle

import pytest
import torch
from scipy import stats

import torchlmc as lmc
from tests.inference.pyro_models.fitting import assert_mean, fit, grid_mean, laws, pyro
from torchlmc.inference._pyro import _sparse


def test_plates_masks_scales_factors_and_deterministic_sites_count():
    def model(counts, *, is_seen):
        with pyro.plate("kinds", 2, dim=-1):
            rate = pyro.sample("rate", laws.Gamma(2.0, 1.0))
            with pyro.plate("days", 3, dim=-2), pyro.poutine.mask(mask=is_seen):
                pyro.sample("count", laws.Poisson(rate), obs=counts)
        with pyro.poutine.scale(scale=2.0):
            pyro.factor("penalty", -rate.sum())
        pyro.deterministic("total", rate.sum())

    counts = torch.tensor([[3.0, 0], [5, 1], [90, 90]])
    run = fit(model, counts, is_seen=counts < 90)
    assert list(run) == ["rate", "total"]
    assert "one chain at a time" not in run.summary()
    assert_mean(run["rate"], [10 / 5, 3 / 5])
    assert torch.allclose(run["total"].draws, run["rate"].draws.sum(2))


def test_a_support_follows_the_site_that_it_depends_on():
    def model():
        top = pyro.sample("top", laws.Gamma(3.0, 1.0))
        pyro.sample("inner", laws.Uniform(0.0, top))

    run = fit(model)
    assert (run["inner"].draws <= run["top"].draws).all()
    assert_mean(run["top"], 3.0)
    assert_mean(run["inner"], 1.5)


def test_the_fixed_diagonal_of_a_correlation_matrix_raises_no_alarm():
    limits = {"matrix": laws.constraints.corr_matrix}
    init = {"matrix": torch.eye(3).double()}
    run = lmc.infer(lambda matrix: -matrix.logdet(), init, constraints=limits, progress=False)
    assert not run.warnings
    assert float(run["matrix"].std[0, 1]) == pytest.approx(6**-0.5, rel=0.1)


def test_a_prior_far_from_zero_starts_in_its_body():
    load = torch.linspace(5, 40, 30)
    y, prior = laws.Binomial(20, load / 100).sample(), laws.LogNormal(4.6, 0.1)

    def model():
        pyro.sample("y", laws.Binomial(20, load / pyro.sample("capacity", prior)), obs=y)

    grid = torch.linspace(50, 200, 3000)
    terms = laws.Binomial(20, load / grid[:, None]).log_prob(y).sum(1) + prior.log_prob(grid)
    assert_mean(fit(model)["capacity"], grid_mean(grid, terms))


def test_a_start_that_the_data_rule_out_is_drawn_again():
    def model(y):
        pyro.sample("y", laws.Uniform(0.0, pyro.sample("top", laws.HalfNormal(5.0))), obs=y)

    state = torch.get_rng_state()
    assert lmc.from_pyro(model, torch.tensor([1.0, 7.0]))["init"]["top"] > 7
    assert torch.equal(state, torch.get_rng_state())
    with pytest.raises(ValueError, match="Check the data"):
        lmc.from_pyro(model, torch.tensor([-1.0]))


def test_a_reparameterised_site_is_reported():
    from pyro.infer.reparam import LocScaleReparam

    @pyro.poutine.reparam(config={"effect": LocScaleReparam(0.0)})
    def model():
        spread = pyro.sample("spread", laws.Gamma(3.0, 2.0))
        with pyro.plate("groups", 2):
            pyro.sample("effect", laws.Normal(spread, spread))

    assert_mean(fit(model)["effect"], 1.5)


@pytest.mark.parametrize(
    "prior", [laws.VonMises(0.0, 0.5), laws.Uniform(-math.pi, math.pi)], ids=["von Mises", "flat"]
)
def test_an_angle_has_one_mode_across_the_cut(prior):
    y = torch.tensor([3.0, -2.9, 2.7, -3.1, 3.1, 2.8])

    def model():
        pyro.sample("y", laws.VonMises(pyro.sample("heading", prior), 4.0), obs=y)

    grid = torch.linspace(0.001, 2 * math.pi - 0.001, 2000)
    terms = laws.VonMises(grid[:, None], 4.0).log_prob(y).sum(1)
    terms += prior.log_prob((grid + math.pi) % (2 * math.pi) - math.pi)
    assert_mean(fit(model)["heading"], grid_mean(grid, terms))


def test_an_interval_of_a_full_turn_is_no_angle_if_its_ends_differ():
    def model():
        x = pyro.sample("x", laws.Uniform(0.0, 2 * math.pi))
        pyro.factor("tilt", -x)

    assert_mean(fit(model)["x"], 1 - 2 * math.pi / math.expm1(2 * math.pi))


def test_obs_mask_imputes_what_is_missing():
    y = torch.tensor([1.0, 3.0, math.nan])

    def model():
        mean = pyro.sample("mean", laws.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", laws.Normal(mean, 1.0), obs=y, obs_mask=~y.isnan())

    run = fit(model)
    assert_mean(run["mean"], 4 / 3)
    assert (run["y"].draws[..., :2] == y[:2]).all()
    assert float(run["y"].std[2]) == pytest.approx((1 + 1 / 3) ** 0.5, rel=0.1)


def test_missing_counts_are_drawn_afterwards():
    y = torch.tensor([3.0, 5.0, 0.0])

    def model():
        rate = pyro.sample("rate", laws.Gamma(2.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", laws.Poisson(rate), obs=y, obs_mask=y > 0)

    run = fit(model)
    assert_mean(run["rate"], 10 / 3)
    assert abs(run["y"].mean[2] - 10 / 3) < 4 * run["y"].mcse[2]


@pytest.mark.parametrize("name", ["Wishart", "mixture"])
def test_a_support_that_biject_to_lacks_is_sampled(name):
    law = laws.Wishart(torch.tensor(5.0), torch.tensor([[1.0, 0.3], [0.3, 2.0]]))
    if name == "mixture":
        law = laws.MixtureSameFamily(
            laws.Categorical(torch.tensor([0.3, 0.7])), laws.Normal(torch.tensor([-1.0, 1.0]), 1.0)
        )
    assert_mean(fit(lambda: pyro.sample("x", law))["x"], law.mean)


def test_a_run_pickles_without_its_model():
    run = fit(lambda: pyro.sample("x", laws.Gamma(2.0, 1.0)))
    assert torch.equal(pickle.loads(pickle.dumps(run))["x"].draws, run["x"].draws)


def coins(y):
    logit = pyro.sample("logit", laws.Normal(0.0, 1.0))
    with pyro.plate("tosses", 5):
        pyro.sample("y", laws.Bernoulli(logits=logit), obs=y)


def subsampled():
    with pyro.plate("rows", 10, subsample_size=3):
        pyro.sample("x", laws.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: pyro.sample("coin", laws.Bernoulli(0.3)), "'coin' is discrete"),
        (lambda: pyro.sample("count", laws.Poisson(3.0)), "'count' is discrete.*cannot be listed"),
        (subsampled, "'rows' takes a random subsample"),
        (functools.partial(coins, torch.ones(5, 1)), r"'y' pairs each .* \(5, 1\)"),
        (functools.partial(coins, torch.ones(5).long()), r"'y' cannot take torch.int64"),
        (functools.partial(coins, None), "'y' is discrete.*pass its data"),
        (lambda: None, "no latent site"),
    ],
)
def test_a_faulty_site_is_refused_by_name(model, words):
    with pytest.raises(ValueError, match=words):
        lmc.from_pyro(model)


@pytest.mark.parametrize(
    "width",
    [
        lambda a: torch.where(a > 0, 3.0, 1.0),
        lambda a: torch.tensor([1.0, 3.0])[(a > 0).long()],
        lambda a: 3.0 if a > 0 else 1.0,
    ],
    ids=["comparison", "lookup", "if"],
)
def test_a_support_may_follow_a_site_without_a_gradient(width):
    def model():
        pyro.sample("b", laws.Uniform(0.0, width(pyro.sample("a", laws.Normal(0.3, 1.0)))))

    run = fit(model)
    assert_mean(run["a"], 0.3)
    assert_mean(run["b"], 0.5 + torch.special.ndtr(torch.tensor(0.3)))


@pytest.mark.parametrize("centre", [170.0, -3e3])
def test_a_plain_number_may_lie_far_from_its_start(centre):
    y = centre + torch.tensor([-9.0, 1, 2, 6])

    def model():
        pyro.sample("y", laws.Normal(pyro.sample("mean", laws.Normal(0.0, 1e4)), 7.0), obs=y)

    assert_mean(fit(model)["mean"], centre)


def test_float64_data_widen_a_prior_of_plain_numbers():
    y = 2459000.5 + torch.tensor([0.01, 0.02, 0.03, 0.06], dtype=torch.float64)  # Julian days

    def model():
        pyro.sample("y", laws.Normal(pyro.sample("day", laws.Normal(2459000.5, 9.0)), 0.01), obs=y)

    run = fit(model)
    assert_mean(run["day"], y.mean())
    assert float(run["day"].std) == pytest.approx(0.005, rel=0.1)


def test_an_angle_stays_in_its_turn_if_the_model_is_not_periodic():
    def model():
        angle = pyro.sample("angle", laws.VonMises(0.0, 0.5))
        pyro.sample("y", laws.Normal(angle.abs(), 0.5), obs=torch.tensor(2.8))

    grid, run = torch.linspace(-math.pi, math.pi, 2001), fit(model)
    exact = grid_mean(grid.abs(), 0.5 * grid.cos() - 2 * (grid.abs() - 2.8) ** 2)
    assert abs(run["angle"].draws.abs().mean() - exact) < 4 * 0.4 / 1000**0.5


def test_a_law_whose_shape_is_a_plain_tuple():
    y, gate = torch.tensor([0.0, 0, 3, 4]), torch.tensor(0.4)

    def model():
        rate = pyro.sample("rate", laws.Gamma(2.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", laws.ZeroInflatedPoisson(rate, gate=gate), obs=y)

    grid = torch.linspace(0.01, 15, 1500)
    terms = 8 * grid.log() - 3 * grid + 2 * (0.4 + 0.6 * (-grid).exp()).log()
    assert_mean(fit(model)["rate"], grid_mean(grid, terms))


def test_a_scale_on_a_summed_site_warns():
    def model():
        share = pyro.sample("share", laws.Beta(1.0, 1.0))
        with pyro.plate("rows", 2), pyro.poutine.scale(scale=torch.tensor([10.0, 3])):
            kind = pyro.sample("kind", laws.Bernoulli(share))
            pyro.sample("y", laws.Normal(2 * kind, 1.0), obs=torch.tensor([0.0, 2]))

    with pytest.warns(UserWarning, match="'kind'.* no count of repeated rows"):
        lmc.from_pyro(model)


def affine(loc, scale):
    return torch.distributions.AffineTransform(loc, scale)


@pytest.mark.parametrize(
    ("base", "transforms", "low", "high"),
    [
        (laws.HalfNormal(2.5), [affine(0.0, -1.0)], -3, 0),
        (laws.Normal(0.0, 1.0), [torch.distributions.ExpTransform(), affine(0.4, 1.0)], 0.4, 3),
        (laws.Beta(2.0, 1.0), [affine(torch.tensor(-1.0), torch.tensor(1.3))], -1, 0.3),
    ],
    ids=["mirrored", "shifted", "stretched"],
)
def test_a_prior_that_is_bounded_through_transforms_keeps_its_bounds(base, transforms, low, high):
    prior = laws.TransformedDistribution(base, transforms)

    def model():
        with pyro.plate("pair", 2):
            pyro.sample("y", laws.Normal(pyro.sample("slope", prior), 0.3), obs=torch.tensor(0.2))

    run, grid = fit(model), torch.linspace(low, high, 4001)[1:-1]
    assert not run.divergences.any()
    assert_mean(run["slope"], grid_mean(grid, prior.log_prob(grid) - (grid - 0.2) ** 2 / 0.18))


def test_a_transforms_bound_may_follow_another_site():
    def model():
        start = pyro.sample("start", laws.Normal(0.0, 1.0))
        later = laws.TransformedDistribution(laws.Exponential(2.0), affine(start, 1.0))
        pyro.sample("end", later)

    run = fit(model)
    assert (run["end"].draws >= run["start"].draws).all()
    assert_mean(run["end"], 0.5)


@pytest.mark.slow
def test_sparse_priors_have_their_conjugate_posteriors():
    counts, concentration = torch.tensor([12.0, 0, 5, 0, 0]), 0.1

    def model():
        shares = pyro.sample("shares", laws.Dirichlet(torch.full([5], concentration)))
        with pyro.plate("rows", 17):
            pyro.sample(
                "kinds", laws.Categorical(shares), obs=torch.repeat_interleave(counts.long())
            )
        chance = pyro.sample("chance", laws.Beta(2.0, concentration).expand([1]).to_event(1))
        pyro.sample("wins", laws.Binomial(3, chance[0]), obs=torch.tensor(3.0))
        rate = pyro.sample("rate", laws.Gamma(concentration, 1.0))
        pyro.sample("events", laws.Poisson(rate), obs=torch.tensor(0.0))

    run = lmc.infer(**lmc.from_pyro(model), ess=300, progress=False)
    total = 17 + 5 * concentration
    assert_mean(run["shares"], (counts + concentration) / total)
    # Means hardly feel the mass at the bounds, so compare the share of the draws that lie there.
    for draws, chance in (
        (run["shares"].draws[..., 4], stats.beta(concentration, total - concentration).cdf(1e-6)),
        (1 - run["chance"].draws[..., 0], stats.beta(concentration, 5).cdf(1e-6)),
        (run["rate"].draws, stats.gamma(concentration, scale=0.5).cdf(1e-6)),
    ):
        by_chain = (draws < 1e-6).double().mean(1)
        assert abs(by_chain.mean() - chance) < 4 * by_chain.std() / len(by_chain) ** 0.5


@pytest.mark.parametrize("kind", ["Dirichlet", "Beta", "Gamma"])
def test_a_sparse_density_is_torchs_own_and_goes_on_where_floats_end(kind):
    small = torch.tensor([0.02, 0.3, 2.0]).double()
    law = getattr(laws, kind)(*[small, small.flip(0)][: 1 + (kind != "Dirichlet")])
    bijection = torch.distributions.biject_to(law.support)
    free = torch.tensor([0.7, -1.9, 2.2]).double()[: bijection.inverse_shape((3,))[0]]
    value = bijection(free)
    expected = value, law.log_prob(value), bijection.log_abs_det_jacobian(free, value)
    torch.testing.assert_close(tuple(_sparse.placed(law, free)), expected)
    # Far out, the first entry's unconstrained density falls off at the rate of its concentration.
    far = [_sparse.placed(law, torch.cat((free[:1] - n, free[1:]))) for n in (1000, 1001)]
    near, further = ((one.log_prob + one.log_jacobian).sum() for one in far)
    assert float(near - further) == pytest.approx(0.02)
    assert (far[0].value > 0).all()


def test_a_param_is_held_and_the_run_says_so():
    def model():
        pyro.sample("x", laws.Normal(pyro.param("centre", torch.tensor(3.0)), 1.0))

    with pyro.get_param_store().scope(), pytest.warns(UserWarning, match=r"\['centre'\] are held"):
        run = fit(model)
    assert "['centre'] are held" in run.summary()
    assert_mean(run["x"], 3.0)

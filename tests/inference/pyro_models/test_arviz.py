"""What ArviZ makes of the run of a Pyro model, against exact leave-one-out densities."""

import pytest
import torch

import torchlmc as lmc
from tests.inference.counts import COUNTS, assert_complete, assert_exact_loo
from tests.inference.pyro_models.fitting import fit, laws, pyro


def model(counts, is_seen=True):
    rate = pyro.sample("rate", laws.Gamma(2.0, 1.0))
    with pyro.plate("days", len(counts)), pyro.poutine.mask(mask=is_seen):
        pyro.sample("y", laws.Poisson(rate), obs=counts)


def test_a_pyro_model_gives_every_group():
    assert_complete(fit(model, COUNTS).to_arviz())


def test_masked_data_are_left_out():
    padded = torch.cat((COUNTS, torch.tensor([99.0])))
    assert_complete(fit(model, padded, padded < 99).to_arviz())


def test_a_mask_on_the_law_is_as_one_on_the_site():
    padded = torch.cat((COUNTS, torch.tensor([torch.nan])))

    def masked():
        rate = pyro.sample("rate", laws.Gamma(2.0, 1.0))
        with pyro.plate("days", len(padded)):
            pyro.sample("y", laws.Poisson(rate).mask(~padded.isnan()), obs=padded)

    assert_complete(fit(masked).to_arviz())


def test_a_mask_that_follows_a_site_hides_no_datum():
    def switching():
        day = pyro.sample("day", laws.Normal(5.0, 2.0))
        with pyro.plate("days", 12), pyro.poutine.mask(mask=torch.arange(12) < day):
            pyro.sample("y", laws.Poisson(4.0), obs=COUNTS)

    terms = lmc.from_pyro(switching)["potential"].log_likelihood(day=torch.tensor(20.0))
    torch.testing.assert_close(terms["y"], laws.Poisson(4.0).log_prob(COUNTS))


def test_a_factor_is_in_the_log_likelihood_or_is_named():
    def factored(reduce):
        rate = pyro.sample("rate", laws.Gamma(2.0, 1.0))
        pyro.factor("y", reduce(laws.Poisson(rate).log_prob(COUNTS)))

    data = fit(factored, torch.clone).to_arviz()
    assert_exact_loo(data)
    with pytest.warns(UserWarning, match=r"leaves out the factors \['y'\]"):
        fit(factored, torch.sum).to_arviz()


def test_a_law_that_cannot_be_sampled_still_gives_loo():
    class Bare(laws.Poisson):
        def sample(self, _shape=()):
            raise NotImplementedError

    def bare():
        pyro.sample("y", Bare(pyro.sample("rate", laws.Gamma(2.0, 1.0))), obs=COUNTS)

    data = fit(bare).to_arviz()
    assert_exact_loo(data)


def test_data_that_have_changed_since_the_run_are_refused():
    run = fit(model, counts := COUNTS.clone())
    counts[0] += 1
    with pytest.raises(ValueError, match="have changed"):
        run.to_arviz()

"""A new kind of model needs a class, a proposer and one line. docs/architecture.md points here."""

import json

import oracles
import pytest
import torch
from fit_support import Steps

import qsclearn
from qsclearn.channels import registry
from qsclearn.channels.base import Channel
from qsclearn.channels.families import Family
from qsclearn.channels.transfer import Transfer
from qsclearn.cli import main
from qsclearn.records.coding import Coding


class Bursts(Channel):
    """Each of two states flips a bit with its own chance, and is left with its own chance."""

    family = Family("bursts", "bursts in {} states")

    def __init__(self, logits):
        super().__init__(Coding(2, 2), size=2)
        self.logits = torch.nn.Parameter(torch.tensor(logits, dtype=torch.float64))

    def distribution(self):
        flips, leaves = self.logits.sigmoid()
        same = torch.eye(2, dtype=torch.float64, device=flips.device)
        moves = same * (1 - leaves) + (1 - same) * leaves
        outputs = same[..., None] * (1 - flips) + (1 - same[..., None]) * flips
        ones = torch.ones_like(flips)
        return Transfer(outputs[:, :, None] * moves, ones / 2, ones)

    def arrays(self):
        return {"logits": self.logits.numpy(force=True)}

    @classmethod
    def from_arrays(cls, entries):
        return cls(entries["logits"])


def propose(contest):
    if contest.prepared.coding.sizes != (2, 2) or contest.settings.size not in (None, 2):
        return []
    return [contest.fitter.from_start(Bursts([[-3.0, -1.0], [-3.0, -3.0]]))]


@pytest.fixture(autouse=True)
def registered():
    registry.register(Bursts.family, Bursts, propose)
    yield
    del registry._KINDS["bursts"]
    registry.MODELS.remove("bursts")


TRUTH = qsclearn.example("gilbert-elliott", p_good=0.01, p_bad=0.3, good_to_bad=0.02, bad_to_good=0.05)
RECORD = qsclearn.simulate(TRUTH, 20_000, seed=0)


def test_it_is_proposed_chosen_saved_loaded_and_reported_under_its_own_name(here):
    result = qsclearn.fit(RECORD, out="run", progress=False)
    assert result.model == "bursts" and {"classical", "quantum"} < {each.model for each in result.candidates}
    assert json.loads((here / "run/result.json").read_text())["model"] == "bursts"
    assert "The model is one with bursts in 2 states" in (here / "run/report.html").read_text()
    loaded = qsclearn.load("run/model.npz")
    assert loaded.logits.sigmoid().flatten().tolist() == pytest.approx([0.01, 0.3, 0.02, 0.05], rel=0.4)
    assert qsclearn.score(loaded, RECORD).lower_bound.value == pytest.approx(result.lower_bound.value)
    stored = qsclearn.ChannelModule.load_from_checkpoint("run/checkpoints/model.ckpt").channel
    assert isinstance(stored, Bursts) and torch.equal(stored.logits, loaded.logits)
    rates = [qsclearn.rate(each, length=100_000).rate.value for each in (loaded, TRUTH)]
    assert rates[0] == pytest.approx(rates[1], abs=0.03)


def test_it_resumes_and_has_a_flag(here, capsys):
    class Stop(Steps):
        def on_train_batch_end(self, trainer, module, *_):
            if module.name == "bursts-2/lower-bound":
                raise KeyboardInterrupt

    options, steps = {"model": "bursts", "scoring": "rolling", "progress": False}, Steps()
    with pytest.raises(KeyboardInterrupt):
        qsclearn.fit(RECORD, out="run", callbacks=Stop(), **options)
    resumed = qsclearn.fit(RECORD, out="run", resume=True, callbacks=steps, **options)
    assert steps.stages[0] == "bursts-2/lower-bound"
    assert resumed.lower_bound == qsclearn.fit(RECORD, **options).lower_bound
    main(["simulate", "run/likelihood.npz", "--length", "2000", "--seed", "0", "--out", "new.csv"])
    assert main(["fit", "new.csv", "--model", "bursts", "--quiet"]) == 0
    assert "Bursts model of size 2" in capsys.readouterr().out


def test_a_record_that_it_does_not_suit_is_refused():
    with pytest.raises(qsclearn.InputError, match="No bursts model suits this record"):
        qsclearn.fit(qsclearn.Record(RECORD.x, RECORD.x + RECORD.y), model="bursts", progress=False)


def test_the_base_class_derives_the_rest_from_its_matrices():
    channel = Bursts([[-3.0, -1.0], [-2.0, -1.0]])
    stays = 1 - channel.logits[1].sigmoid().sum().item()
    found = qsclearn.forgetting(channel)
    assert found.eigenvalues == pytest.approx([stays]) and found.indecomposable
    assert channel.constraint_residual() < 1e-12 and channel.free_parameters == 4


def test_it_is_a_layer():
    channel, x = Bursts([[-3.0, -1.0], [-2.0, -1.0]]), torch.tensor([[0, 1, 1, 0]])
    y = channel.sample(x)
    assert channel.log_prob(x, y).exp().item() == pytest.approx(oracles.probability(channel, x[0], y[0]))
    assert channel.posteriors(y).shape == (1, 4, 2)

    def log_prob(logits):
        return torch.func.functional_call(channel, {"logits": logits}, (x, y))

    assert torch.autograd.gradgradcheck(log_prob, channel.logits)

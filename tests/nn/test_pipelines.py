"""A model that holds every layer, under the packages that people train and save with. Nothing is downloaded."""

import pytest
import torch

import torchbiq as tb
from tests.support import randn

pytestmark = pytest.mark.pipelines
INPUTS = randn(6, 32, 10).float()


class Network(torch.nn.Module):
    def __init__(self, with_layers=True):
        super().__init__()
        self.encoder = torch.nn.Linear(10, 16)
        if with_layers:
            self.mixer = tb.nn.spectral_norm(torch.nn.Bilinear(4, 4, 3))
            self.moments = tb.nn.StreamingCovariance(4, 4)
            self.window = tb.nn.StreamingCovariance(4, 4, window=48, shrinkage=0.1)
            self.penalty = tb.nn.DefinitenessPenalty(0.5)
            self.largest = tb.nn.MEigenvalue("largest")
            self.unused = torch.nn.ModuleList([tb.nn.MEigenvalue(), tb.nn.DefinitenessPenalty()])

    def forward(self, inputs):
        features = self.encoder(inputs).view(-1, 4, 4)
        mixed = self.mixer(*features[:, :2].float().unbind(1)).square().mean()  # the CPU's autocast skips Bilinear
        return mixed + self.penalty(self.moments(features)) + 0.1 * self.largest(self.window(features))


def assert_same_state(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


def assert_go_on_alike(first, second):
    assert_same_state(first, second)
    for inputs in INPUTS[1:]:
        assert torch.equal(first(inputs), second(inputs))


def test_safetensors(tmp_path):
    safetensors = pytest.importorskip("safetensors.torch")
    saved, loaded = Network(), Network()
    saved(INPUTS[0])
    safetensors.save_model(saved, tmp_path / "model.safetensors")
    safetensors.load_model(loaded, tmp_path / "model.safetensors")
    assert_go_on_alike(saved, loaded)


@pytest.fixture
def pretrained():
    """A Hugging Face model class, and its config's."""
    transformers = pytest.importorskip("transformers")

    class Config(transformers.PretrainedConfig):
        model_type = "tiny"

        def __init__(self, with_layers=True, **options):
            self.with_layers = with_layers
            super().__init__(**options)

    class Model(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.network = Network(config.with_layers)
            self.post_init()

    return Model, Config


def test_save_pretrained_and_from_pretrained(pretrained, tmp_path):
    Model, Config = pretrained
    saved = Model(Config())
    saved.network(INPUTS[0])
    saved.save_pretrained(tmp_path)

    halved = Model.from_pretrained(tmp_path, dtype=torch.bfloat16).network
    assert torch.equal(halved.moments.scatter, saved.network.moments.scatter)
    assert torch.equal(halved.largest.x, saved.network.largest.x)

    loaded, report = Model.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    assert_go_on_alike(saved.network, loaded.network.train())


def test_layers_that_a_pretrained_model_lacks_start_empty(pretrained, tmp_path):
    Model, Config = pretrained
    Model(Config(with_layers=False)).save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path, with_layers=True).network
    for name in ("moments", "window", "penalty", "largest"):
        assert_same_state(getattr(loaded, name), getattr(Network(), name))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_lightning_resumes_a_run_in_mixed_precision(dtype, tmp_path):
    lightning = pytest.importorskip("lightning.pytorch")
    batches = INPUTS.clone()
    if dtype == torch.float16:
        batches[2, 0] *= 1e6  # it overflows, once in each epoch

    class Job(lightning.LightningModule):
        def __init__(self, seed):
            super().__init__()
            torch.manual_seed(seed)
            self.network = Network()

        def training_step(self, batch):
            return self.network(batch)

        def validation_step(self, batch):
            self.log("loss", self.network(batch))

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), lr=0.02)

    def fit(job, epochs, checkpoint=None):
        if dtype == torch.float16:  # on a CPU, Lightning's "16-mixed" would silently take bfloat16
            precision = lightning.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 256.0))
        else:
            precision = lightning.plugins.MixedPrecision("bf16-mixed", "cpu")
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, plugins=precision, **quiet)
        loaders = [torch.utils.data.DataLoader(data, batch_size=None) for data in (batches, INPUTS[:1])]
        trainer.fit(job, *loaders, ckpt_path=checkpoint)
        return trainer

    unbroken, resumed = Job(seed=0), Job(seed=1)
    last_loss = fit(unbroken, 4).callback_metrics["loss"]
    interrupted = fit(Job(seed=0), 1)
    first_loss = interrupted.callback_metrics["loss"]
    interrupted.save_checkpoint(tmp_path / "last.ckpt")
    fit(resumed, 4, tmp_path / "last.ckpt")

    assert last_loss < first_loss
    assert_same_state(resumed, unbroken)
    steps = 4 * (5 if dtype == torch.float16 else 6)
    assert (resumed.network.largest.calls, resumed.network.moments.count) == (steps, 32 * steps)

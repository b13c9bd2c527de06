"""The optimizer inside the real Lightning and accelerate."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_eki import TEKIOptimizer

# Their advice on workers and hardware, and their own use of what torch has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:::accelerate")
X = torch.randn(96, 3, generator=torch.Generator().manual_seed(0))
Y = X @ torch.tensor([[1.0], [-2.0], [0.5]]) + 0.3
BATCHES = DataLoader(TensorDataset(X, Y), batch_size=32)


def lightning_module(automatic):
    lightning = pytest.importorskip("lightning")

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = automatic
            self.model = nn.Linear(3, 1)

        def training_step(self, batch, _):
            x, y = batch
            if automatic:
                loss = F.mse_loss(self.model(x), y)
            else:
                loss = self.optimizers().step(lambda: self.model(x) - y)
            self.log("loss", loss)
            return loss

        def configure_optimizers(self):
            return TEKIOptimizer(self.parameters(), seed=0)

    torch.manual_seed(0)
    return Regression()


def fit(module, epochs, checkpoint=None, **options):
    trainer = pytest.importorskip("lightning").Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, BATCHES, ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("automatic", [True, False])
def test_lightning_trains(automatic, precision):
    module = lightning_module(automatic)
    assert fit(module, 12, precision=precision).global_step == 36
    assert F.mse_loss(module.model(X), Y) < 1e-2


@pytest.mark.parametrize("automatic", [True, False])
def test_lightning_resumes_bit_for_bit(automatic, tmp_path):
    whole, resumed = lightning_module(automatic), lightning_module(automatic)
    fit(whole, 2)
    fit(lightning_module(automatic), 1).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, 2, tmp_path / "half.ckpt")
    assert torch.equal(resumed.model.weight, whole.model.weight)


@pytest.mark.parametrize("backward", [False, True])
def test_accelerate_trains_and_resumes(backward, tmp_path):
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True)
    torch.manual_seed(0)
    model = nn.Linear(3, 1)
    optimizer = TEKIOptimizer(model.parameters(), seed=0)
    model, optimizer, batches = accelerator.prepare(model, optimizer, BATCHES)

    def train(epochs):
        for x, y in [*batches] * epochs:

            def closure(x=x, y=y):
                if not backward:
                    return model(x) - y
                optimizer.zero_grad()
                accelerator.backward(loss := F.mse_loss(model(x), y))
                return loss

            optimizer.step(closure)
        return model.weight.detach().clone()

    train(1)
    accelerator.save_state(tmp_path)
    first = train(1)
    accelerator.load_state(tmp_path)
    assert torch.equal(train(1), first)
    train(10)
    assert F.mse_loss(model(X), Y) < 1e-3

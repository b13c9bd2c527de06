"""Why a run has ended, in words for the user. Evolution shares some of them."""

from torch_eki._methods.protocol import Verdict

MINIMUM = Verdict(True, "Converged: no direction lowers the loss any further.")
NOISE_LIMIT = Verdict(True, "Converged as far as the model's noise allows.")
HIDDEN = Verdict(False, "Stalled: the model's noise hides any further improvement.")
PLATEAU = Verdict(False, "Stalled on a plateau, where some parameters show no slope.")
HELD = Verdict(False, "Stalled: spread, lr or bounds hold every parameter still.")
NOT_SMOOTH = Verdict(
    False,
    "Stalled: steps no longer lower the loss, but this is not a smooth minimum. The model "
    "may have kinks or jumps here, or fail nearby.",
)
FLAT = Verdict(
    False,
    "Stalled: the model ignores its parameters, however far they are moved. Check that it "
    "uses the values that it is given.",
)

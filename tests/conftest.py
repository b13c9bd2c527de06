import torch

# The tests run in several processes, and their tensors are small.
torch.set_num_threads(1)

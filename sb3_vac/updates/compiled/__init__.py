"""The fused form of `VAC.losses`: the same steps, taken by compiled kernels on the same memory."""

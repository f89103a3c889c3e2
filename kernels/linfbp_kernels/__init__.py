"""The kernels behind linfbp_triton: tensors in, tensors out. Nothing here is public API."""

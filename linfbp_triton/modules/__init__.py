"""The learned reconstruction as `nn.Module`s. Import them from `linfbp_triton`."""

"""Prove the kernels on a device, and time them beside their peers, in one command."""

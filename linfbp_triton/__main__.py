"""`python -m linfbp_triton`, which is also how `torchrun -m` starts the command."""

from .cli import main

main()

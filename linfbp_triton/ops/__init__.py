"""The differentiable operators: public functions, over autograd, over registered ops."""

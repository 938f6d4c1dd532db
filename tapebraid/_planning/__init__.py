"""The choice of a method, and the speed-up to expect of it, from a model of cost."""

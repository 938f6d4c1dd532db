"""Train a small network inside a time step: it learns the force on a pendulum from its angles.

tapebraid differentiates the integration. The framework differentiates what lies around it, here
a penalty on the final state and on the weights, and runs the optimiser. It is JAX, or with
--torch PyTorch. The step is the same for both.
"""

import argparse

import numpy as np

import tapebraid as tb

T = np.linspace(0, 6, 61)
U0 = np.array([2.5, 0.0])
RATE = 0.03


def true_force(u, p):
    return -np.sin(u[0]) - 0.3 * u[1]


def network(u, p):
    return p["outer"] @ np.tanh(p["inner"] @ u + p["bias"])


def stepper(force):
    @tb.step
    def symplectic_euler(u, p, at):
        velocity = u[1] + at.dt * force(u, p)
        return np.array([u[0] + at.dt * velocity, velocity])

    return symplectic_euler


truth = tb.solve(tb.Problem(stepper(true_force), U0, T), None, tb.Sequential()).states()
misfit = tb.least_squares(T, T[::2], truth[::2, 0], observe=0, weights=2 / len(T))
problem = tb.Problem(stepper(network), U0, T, misfit)


def loss(solution, p):
    """For the arrays of either framework. The last velocity was measured too."""
    value, final = solution(p)
    return value + 0.1 * (final[1] - truth[-1, 1]) ** 2 + 1e-5 * (p["outer"] ** 2).sum()


def train_with_jax(p, epochs):
    import jax
    from jax.example_libraries.optimizers import adam

    solution = tb.as_jax(problem, method=tb.Sequential())
    start, update, weights = adam(RATE)

    @jax.jit
    def improve(epoch, state):
        value, grad = jax.value_and_grad(lambda p: loss(solution, p))(weights(state))
        return value, update(epoch, grad, state)

    state = start(p)
    for epoch in range(epochs):
        value, state = improve(epoch, state)
        yield float(value)


def train_with_torch(p, epochs):
    import torch

    solution = tb.as_torch(problem, method=tb.Sequential())
    p = {name: torch.tensor(array, requires_grad=True) for name, array in p.items()}
    adam = torch.optim.Adam(p.values(), RATE)
    for _ in range(epochs):
        adam.zero_grad()
        value = loss(solution, p)
        value.backward()
        adam.step()
        yield value.item()


def first_weights(width=8):
    rng = np.random.default_rng(0)
    inner = 0.5 * rng.normal(size=(width, 2))
    p = {"inner": inner, "bias": 0.1 * rng.normal(size=width), "outer": -0.2 * inner.sum(axis=1)}
    return {name: array.astype(np.float32) for name, array in p.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--torch", action="store_true", help="use PyTorch in place of JAX")
    parser.add_argument("--quick", action="store_true", help="40 epochs in place of 400")
    arguments = parser.parse_args()
    train = train_with_torch if arguments.torch else train_with_jax
    epochs = 40 if arguments.quick else 400
    for epoch, value in enumerate(train(first_weights(), epochs + 1)):
        if epoch % (epochs // 10) == 0:
            print(f"epoch {epoch:3}: loss {value:.3e}")

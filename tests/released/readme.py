import autograd.numpy as np
import tapebraid as tb

@tb.step
def euler(u, p, at):
    return u / (1 - p * at.dt)

@tb.objective
def energy(u, p, at):
    return at.dt * u**2

problem = tb.Problem(euler, u0=1.0, t=np.linspace(0, 25, 51), objective=energy)
result = tb.solve(problem, -1.0)
print(result.objective, result.grad)

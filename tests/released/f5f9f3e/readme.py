import numpy as np
import tapebraid as tb

def pendulum(u, p, at):  # one time step, from the state u to the next
    angle, speed = u
    speed = speed - at.dt * (p["gravity"] * np.sin(angle) + p["friction"] * speed)
    return np.array([angle + at.dt * speed, speed])

def swing(u, p, at):  # summed over all time points
    return at.dt * u[0] ** 2

problem = tb.Problem(pendulum, np.array([1.0, 0.0]), np.linspace(0, 10, 100_001), swing)
result = tb.solve(problem, {"gravity": 9.81, "friction": 0.5})
print(f"J = {result.objective:.6f}")
for name, slope in result.grad.items():
    print(f"dJ/d{name} = {slope:.6f}")

"""A program on the bare tape: ranks pass a state along, and the gradient comes back by itself.

Run it alone, or as: mpiexec -n 3 python examples/bare_tape.py
"""

import tapebraid as tb

STEPS, DT, RATE = 60, 0.05, -1.0


@tb.step
def euler(u, p, at):
    return u / (1 - p * at.dt)


@tb.objective
def energy(u, p, at):
    return at.dt * u**2


comm = tb.world()
rank, size = comm.rank, comm.size

with tb.Tape(comm) as tape:
    p = tape.parameter(RATE)
    u = u0 = tape.state(1.0)  # only rank 0's is used
    total = tape.state(0.0)
    if rank > 0:
        u = tape.recv(source=rank - 1)
    for i in range(STEPS * rank // size, STEPS * (rank + 1) // size):
        u = euler(u, p, tb.TimePoint(i * DT, DT, i))
        total += energy(u, p, tb.TimePoint((i + 1) * DT, DT, i + 1))
    if rank < size - 1:
        tape.send(u, dest=rank + 1)
    J = tape.allreduce(total)

du0, dp = tape.gradient(J, (u0, p))

if rank == 0:
    # u_i = q^i, so J = dt Σ q^2i and dJ/dp = dt² Σ 2i q^(2i+1).
    q = 1 / (1 - RATE * DT)
    exact = DT**2 * sum(2 * i * q ** (2 * i + 1) for i in range(1, STEPS + 1))
    print(f"J = {J.value:.12f}, dJ/du0 = {du0:.12f}")
    print(f"dJ/dp = {dp:.12f} from the tape, and {exact:.12f} from the formula")

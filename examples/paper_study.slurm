#!/bin/bash
# The paper's scaling study, measured on up to 256 ranks. From the clone's root, in an environment
# whose mpi4py is built for the cluster's MPI:  sbatch examples/paper_study.slurm
#SBATCH --job-name=paper-study
#SBATCH --ntasks=256
#SBATCH --cpus-per-task=1
#SBATCH --hint=nomultithread
#SBATCH --exclusive
#SBATCH --time=00:45:00

set -eu
# "-m mpi4py" ends all ranks if one of them fails outside a solve.
srun --cpu-bind=cores python -m mpi4py examples/paper_study.py "study-$SLURM_JOB_ID" \
    --only scaling --repeats 3

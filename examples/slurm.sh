#!/bin/bash
#SBATCH --job-name=hysteresis
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=1G
#SBATCH --time=01:00:00
#SBATCH --requeue

# One rank per z-shift. The environment needs the `mpi` extra, built on this cluster's MPI.
source .venv/bin/activate

# The output is a checkpoint: after a time limit or a preemption, submit the same script again.
# `srun --mpi=list` shows the types that this cluster has.
srun --mpi=pmix adanrg dmft examples/hysteresis.toml --output hysteresis.h5

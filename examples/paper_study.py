"""Redo the study of Günther, Gauger and Schroder, and write its tables and figures to a folder.

    mpiexec -n 2 python examples/paper_study.py docs/study --repeats 3

Scaling is measured on as many ranks as were started, so start no more than there are cores.
Beyond them it is simulated. paper_study.slurm measures all of it on a cluster.
"""

import argparse
import os
from pathlib import Path

for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")  # a rank is one core; BLAS reads this as NumPy loads

from paper import gradients, history, scaling  # noqa: E402
from paper.study import Study  # noqa: E402

PARTS = {"history": history.run, "gradients": gradients.run, "scaling": scaling.run}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default="study", help="default: study")
    parser.add_argument("--only", action="append", choices=PARTS, help="a part; may be repeated")
    parser.add_argument("--quick", action="store_true", help="a few cases, over a short time")
    parser.add_argument("--repeats", type=int, default=1, help="time each case this often")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {args.repeats}")
    try:
        args.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {args.folder}: {error.strerror}")
    study = Study(args.folder, args.quick, args.repeats)
    for name in args.only or PARTS:
        PARTS[name](study)
    if study.failures:
        raise SystemExit("\n".join(study.failures))

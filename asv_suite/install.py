"""Install a wheel of xnrg into asv's environment, with CuPy if the machine has a GPU for it."""

import subprocess
import sys

_QUERY = ["nvidia-smi", "--query-gpu=driver_version,compute_cap", "--format=csv,noheader"]


def cupy_for(report: str) -> list[str]:
    """The requirement for the GPUs that nvidia-smi lists, as lines like "580.65.06, 8.9"."""
    gpus = [line.split(",") for line in report.splitlines() if line.count(",") == 1]
    if not gpus:
        return []
    # CUDA 13 needs driver 580, and has dropped the cards before Turing.
    recent = all(int(driver.split(".")[0]) >= 580 and float(card) >= 7.5 for driver, card in gpus)
    return [f"cupy-cuda{13 if recent else 12}x[ctk]>=14"]


if __name__ == "__main__":
    try:
        found = subprocess.run(_QUERY, capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        found = ""
    pip = [sys.executable, "-m", "pip", "install", sys.argv[1], *cupy_for(found)]
    subprocess.run(pip, check=True)

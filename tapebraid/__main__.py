"""``python -m tapebraid``"""

from tapebraid._cli import run

if __name__ == "__main__":
    run()

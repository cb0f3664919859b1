import sys

from sweep_stim.cli import main

if __name__ == "__main__":
    sys.exit(main())

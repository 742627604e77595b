import sys

from qsclearn.cli import main

if __name__ == "__main__":
    sys.exit(main())

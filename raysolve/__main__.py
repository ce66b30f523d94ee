"""`python -m raysolve`"""

from raysolve.cli import main

if __name__ == "__main__":
    main()

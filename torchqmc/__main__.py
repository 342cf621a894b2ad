"""`python -m torchqmc`."""

from torchqmc.cli import main

if __name__ == "__main__":
    main()

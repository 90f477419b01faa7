"""``python -m torchscale``."""

from torchscale.cli.main import main

if __name__ == "__main__":
    main()

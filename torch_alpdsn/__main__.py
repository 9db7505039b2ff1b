"""``python -m torch_alpdsn``, which is also how ``torchrun -m`` starts the command."""

import sys

from .cli.main import main

sys.exit(main())

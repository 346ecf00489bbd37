import sys

from gammafs.cli import main

sys.exit(main())

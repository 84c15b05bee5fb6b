import sys

from evencell_host.cli import main

sys.exit(main())

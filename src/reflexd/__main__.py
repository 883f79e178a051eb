import sys

from reflexd.cli import main

sys.exit(main())

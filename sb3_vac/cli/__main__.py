import sys

from sb3_vac.cli import main

sys.exit(main())

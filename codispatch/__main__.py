import sys

from codispatch.cli.main import main

sys.exit(main())

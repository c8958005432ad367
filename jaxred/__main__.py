import sys

from jaxred.cli.main import main

sys.exit(main())

"""Everything that runs on Debian's Linux 6.1, which has only range classes."""
from vm.hint_cases import *  # noqa: F401, F403 (pytest collects what is imported)
from vm.postgres_cases import *  # noqa: F401, F403

KERNEL = "6.1"

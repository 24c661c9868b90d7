"""Everything that runs on Debian's Linux 6.12, which has per-request hints."""
from vm.hint_cases import *  # noqa: F401, F403 (pytest collects what is imported)
from vm.hint_setup_cases import *  # noqa: F401, F403
from vm.postgres_cases import *  # noqa: F401, F403
from vm.postgres_crash_cases import *  # noqa: F401, F403
from vm.postgres_wal_cases import *  # noqa: F401, F403
from vm.sd_cases import *  # noqa: F401, F403

KERNEL = "6.12"
